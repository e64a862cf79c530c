"""Linear pools of backtests, with weights from the scores that each origin could know."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float

from protovar_jax.alerts import names_of, series_position, unknown
from protovar_jax.evaluation import predictions
from protovar_jax.evaluation.predictions import KNOTS, NUMBERS, QUANTILES
from protovar_jax.evaluation.results import Backtest, first_unknown, numbers_of
from protovar_jax.evaluation.scores import brier_with_error
from protovar_jax.evaluation.stores import Store
from protovar_jax.model.model import restricted

# Weights are equal until so many targets have been published.
_LEAST_TARGETS = 12
_DESIGN = ("index", "calendar", "window")

Weights = Float[np.ndarray, "members origins horizons"]


class Pool(Backtest):
    """The backtest of a mixture. ``pool`` makes one."""

    _weights: dict[str, Weights]

    def weights(self, name: str, horizon: int) -> pd.DataFrame:
        """Origin by member."""
        horizons = self.prediction(name).columns
        if horizon not in horizons:
            raise ValueError(
                f"horizon={horizon!r}: choose one from {horizons[0]} to {horizons[-1]}."
            )
        own = self._weights[str(name)][..., horizons.get_loc(horizon)]
        return pd.DataFrame(own.T, self.origins.index, self.settings["pooled"])


def fixed_weights(members: Sequence[str], weights: Any) -> Float[np.ndarray, " members"]:
    """From ``"equal"``, or a number for each member."""
    if isinstance(weights, str):
        if weights != "equal":
            raise unknown("weights", weights, ["past", "equal"])
        weights = dict.fromkeys(members, 1)
    try:
        shares = np.array([weights[name] for name in members], float)
        if len(weights) == len(members) and shares.min() >= 0 and 0 < shares.sum() < np.inf:
            return shares / shares.sum()
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"weights={weights!r}: give each of {list(members)} a number, none negative.")


def by_inverse_loss(totals: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Weights along the first axis, from each member's loss on the same number of targets."""
    inverse = np.where(targets >= _LEAST_TARGETS, 1 / np.maximum(totals, 1e-300), 1)
    return np.asarray(inverse / inverse.sum(axis=0))


def pool_backtests(results: Mapping[str, Backtest], weights: Any, series: Any) -> Pool:
    """On the series, origins and horizons that all have."""
    first = next(iter(results.values()))
    names = _shared_series(results, series)
    rows = sorted(set.intersection(*(set(each.settings["origins"]) for each in results.values())))
    if not rows:
        raise ValueError("The backtests share no origin. Run them on the same origins.")
    spans = np.array([each.settings["horizons"] for each in results.values()])
    horizons = np.arange(spans[:, 0].max(), spans[:, 1].min() + 1)
    fixed = (
        None
        if isinstance(weights, str) and weights == "past"
        else fixed_weights([*results], weights)
    )

    pooled, chosen = {}, {}
    for name in names:
        numbers = np.stack([numbers_of(each, name, rows, horizons) for each in results.values()])
        if fixed is None:
            known = np.min(
                [first_unknown(each, name).loc[rows] for each in results.values()], axis=0
            )
            chosen[name] = _past_weights(numbers[..., NUMBERS.index("crps")], rows, horizons, known)
        else:
            chosen[name] = np.broadcast_to(fixed[:, None, None], numbers.shape[:3])
        targets = (
            first.outcomes[name]
            .reset_index(drop=True)
            .reindex(np.add.outer(rows, horizons).ravel())
        )
        outcomes = targets.to_numpy().reshape(len(rows), -1) if name in first.model.binary else None
        pooled[name] = _mixed(_with_knots(results, name, numbers), chosen[name], outcomes)

    store, stacked = Store(), np.stack([*pooled.values()], axis=2)
    levels = _pooled_levels(results, chosen, rows, horizons)
    for i, row in enumerate(rows):
        store.write(row, predictions.from_numbers(stacked[i], {})._replace(levels=levels[i]))
    settings = {key: first.settings[key] for key in _DESIGN} | {
        "model": restricted(first.model, names).to_dict(),
        "series": names,
        "origins": rows,
        "horizons": horizons[[0, -1]].tolist(),
        "pooled": list(results),
    }
    result = Pool(settings, first.outcomes[names], store)
    result._weights = chosen
    return result


def _shared_series(results: Mapping[str, Backtest], series: Any) -> list[str]:
    (first_label, first), *others = results.items()
    names = list(names_of(series)) or [
        name
        for name in first.outcomes
        if all(
            name in each.outcomes and each.prediction(name).notna().any(axis=None)
            for each in results.values()
        )
    ]
    if not names:
        raise ValueError("The backtests predict no series in common.")
    for label, other in others:
        for name in names:
            for each in (first, other):
                series_position(name, list(each.outcomes))
            kinds = [(name in x.model.binary, x.model.ordinal.get(name)) for x in (first, other)]
            if not first.outcomes[name].equals(other.outcomes[name]) or kinds[0] != kinds[1]:
                raise ValueError(
                    f"{first_label} and {label} score {name!r} against different outcomes. Run both on "
                    "the same table, with the same kind of series and the same outcome_bounds."
                )
    return names


def _past_weights(
    losses: Weights, rows: list[int], horizons: np.ndarray, first_unknown: np.ndarray
) -> Weights:
    scored = np.isfinite(losses).all(axis=0)
    totals = np.pad(np.where(scored, losses, 0).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    counts = np.pad(scored.cumsum(axis=0), ((1, 0), (0, 0)))
    # The earlier origins whose target had been published.
    usable = np.searchsorted(rows, first_unknown[:, None] - horizons)
    usable, columns = np.minimum(usable, np.arange(len(rows))[:, None]), np.arange(len(horizons))
    return by_inverse_loss(totals[:, usable, columns], counts[usable, columns])


def _with_knots(results: Mapping[str, Backtest], name: str, numbers: np.ndarray) -> np.ndarray:
    """A point forecast has all its quantiles at that point."""
    for (label, result), own in zip(results.items(), numbers, strict=True):
        lacking = np.isnan(own[..., -1]) & ~np.isnan(own[..., 0])
        if lacking.any() and "rival" not in result.settings and name not in result.model.binary:
            raise ValueError(
                f"{label} was run by a release that kept too little of the distribution of {name!r} "
                "to pool it. Run it again, or pool only its binary series, with series=."
            )
        own[lacking, -len(KNOTS) :] = own[lacking, :1]
    return numbers


def _mixed(numbers: np.ndarray, weights: Weights, binary_outcomes: np.ndarray | None) -> np.ndarray:
    """From (members, origins, horizons, numbers). Means, errors and probabilities are exact."""
    at, result = NUMBERS.index, (weights[..., None] * numbers).sum(axis=0)
    errors = [at("mean_error"), at("crps_error")]
    result[..., errors] = np.linalg.norm(weights[..., None] * numbers[..., errors], axis=0)
    result[..., at("log_score")] = scipy.special.logsumexp(
        numbers[..., at("log_score")], 0, weights
    )

    members, count = len(numbers), len(KNOTS)
    knots = np.concatenate(numbers[..., -count:], axis=-1)
    order = np.argsort(knots, axis=-1)
    knots, owner = np.take_along_axis(knots, order, -1), order // count
    own = (owner == np.arange(members)[:, None, None, None]).cumsum(axis=-1) / count
    mixture = (weights[..., None] * own).sum(axis=0)
    # The CRPS of a mixture is the mean of its members', less their spread about it.
    spread = (weights[..., None] * (own - mixture) ** 2).sum(axis=0)[..., :-1]
    result[..., at("crps")] -= (spread * np.diff(knots)).sum(axis=-1)
    mass = np.diff(mixture, prepend=0)
    shares, places = (
        np.r_[list(QUANTILES.values()), KNOTS],
        [*map(at, QUANTILES), *range(-count, 0)],
    )
    for i in zip(*np.nonzero(np.isfinite(result[..., 0])), strict=True):
        held = mass[i] > 0
        result[i][places] = np.interp(shares, (mixture[i] - mass[i] / 2)[held], knots[i][held])
    if binary_outcomes is not None:
        result[..., at("crps")], result[..., errors[1]] = brier_with_error(
            result[..., 0], result[..., errors[0]], binary_outcomes
        )
    return np.asarray(result)


def _pooled_levels(
    results: Mapping[str, Backtest], weights: Mapping[str, Weights], rows: list[int], horizons: Any
) -> list[Any]:
    first = next(iter(results.values()))
    dates = first.outcomes.index[rows]
    chances = [
        (
            weights[name]
            * [x.probability(name, level).loc[dates, horizons] for x in results.values()]
        ).sum(0)
        for name, levels in first.model.ordinal.items()
        if name in weights
        for level in levels or ()
    ]
    return list(np.stack(chances, axis=-1)) if chances else [None] * len(rows)
