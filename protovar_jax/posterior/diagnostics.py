"""Rank-normalised split R-hat and bulk ESS (Vehtari et al., 2021), and a verdict in words."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import xarray as xr

from protovar_jax.dates.frequencies import label
from protovar_jax.model.model import Model, probit_series, volatility_names
from protovar_jax.posterior.estimators import rhat_and_ess

LARGEST_RHAT = 1.05
SMALLEST_ESS = 100
# Near-identical regressors can trade places for a long time without moving any fitted value.
_LAGGING_COEFFICIENTS = 0.01


@dataclasses.dataclass(frozen=True, repr=False)
class Convergence:
    """``table`` has the R-hat and ESS of every quantity that is not fixed, by group and name."""

    table: pd.DataFrame

    @property
    def lagging(self) -> pd.DataFrame:
        """The quantities with an R-hat above 1.05 or an ESS below 100, the worst first."""
        fine = (self.table["rhat"] <= LARGEST_RHAT) & (self.table["ess"] >= SMALLEST_ESS)
        return self.table[~fine].sort_values("ess")

    @property
    def converged(self) -> bool:
        """Nothing lags, but for at most 1% of the coefficients."""
        groups = self.lagging.index.get_level_values("group")
        allowed = _LAGGING_COEFFICIENTS * len(self.table.loc["coefficients"])
        return bool((groups == "coefficients").all() and len(groups) <= allowed)

    def summary(self) -> pd.DataFrame:
        """One row for each group of quantities."""
        groups = self.table.groupby("group", sort=False)
        summary = pd.DataFrame(
            {
                "quantities": groups.size(),
                "largest_rhat": groups["rhat"].max(),
                "smallest_ess": groups["ess"].min(),
                "ess_5th_percentile": groups["ess"].quantile(0.05),
                "median_ess": groups["ess"].median(),
            }
        )
        counts = self.lagging.groupby("group").size()
        return summary.assign(lagging=counts.reindex(summary.index, fill_value=0))

    @property
    def message(self) -> str:
        if self.table["ess"].isna().all():
            return "Not converged: there are too few draws to tell. Run more draws."
        lagging = self.lagging
        rule = f"an R-hat of at most {LARGEST_RHAT} and {SMALLEST_ESS} effective draws"
        if lagging.empty:
            return f"Converged: every quantity has {rule}."
        (group, name), (rhat, ess) = lagging.index[0], lagging.iloc[0]
        worst = (
            f"the worst is {group} [{name}], with R-hat {rhat:.2f} and {ess:.0f} effective draws"
        )
        if self.converged:
            return (
                f"Converged: every quantity has {rule}, but for {len(lagging)} of the "
                f"{len(self.table.loc['coefficients'])} coefficients; {worst}. Run longer before "
                "reading those one by one."
            )
        return (
            f"Not converged: {len(lagging)} of {len(self.table)} quantities lack {rule}; {worst}. "
            "Do not rely on the results yet: extend the fit, or raise warmup and thin."
        )

    def __repr__(self) -> str:
        return f"{self.message}\n{self.summary().round(2).to_string()}"


def assess(model: Model, names: list[str], draws: xr.Dataset) -> Convergence:
    """Diagnose all but the fixed cells: recorded values, unit variances and mirrored covariances."""
    groups: dict[str, tuple[np.ndarray, list[str]]] = {}
    for column, name in enumerate(names):
        cells = draws["latent"].isel(cell=draws["cell_column"].to_numpy() == column)
        dates = [cell.removeprefix(f"{name} ") for cell in cells["cell"].to_numpy()]
        groups[f"latent {name}"] = cells.to_numpy(), dates
    groups["coefficients"] = (
        draws["coefficients"].to_numpy(),
        [f"{i} on {j} lag {lag}" for lag in draws["lag"].to_numpy() for i in names for j in names],
    )
    groups["intercept"] = draws["intercept"].to_numpy(), names
    pairs = zip(*np.triu_indices(len(names)), strict=True)
    free = [(i, j) for i, j in pairs if i != j or names[i] not in probit_series(model)]
    groups["covariance"] = (
        draws["covariance"].to_numpy()[..., [i for i, _ in free], [j for _, j in free]],
        [f"{names[i]}, {names[j]}" for i, j in free],
    )
    scalars = ["global_scale", "outlier_probability"][: 1 + model.volatility.has_outliers]
    groups["hyperparameters"] = np.stack([draws[name] for name in scalars], axis=-1), scalars
    for name in ("exogenous_coefficients", "cut_points", *volatility_names(model)):
        if name in draws:
            axes = itertools.product(*(draws.get_index(axis) for axis in draws[name].dims[2:]))
            labels = [" on ".join(map(label, each)) or name for each in axes]
            values = draws[name].to_numpy()
            groups[name.replace("_", " ")] = values.reshape(*values.shape[:2], -1), labels

    tables = {
        group: pd.DataFrame(rhat_and_ess(values), index=labels, columns=["rhat", "ess"])
        for group, (values, labels) in groups.items()
        if labels
    }
    return Convergence(pd.concat(tables, names=["group", "quantity"]))
