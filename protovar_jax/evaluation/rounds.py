"""An origin's summaries, one for each round of draws, as its result."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from protovar_jax.evaluation import predictions
from protovar_jax.evaluation.outlooks import Layout, Scoring
from protovar_jax.evaluation.predictions import STATISTICS, Finished
from protovar_jax.evaluation.scores import brier_with_error
from protovar_jax.evaluation.summaries import Summary

_WITH_ERRORS = [STATISTICS.index("mean"), STATISTICS.index("crps")]


def pooled(rounds: Sequence[Summary], layout: Layout, scoring: Scoring) -> Summary:
    """The mean of the rounds. Its error is the larger of those from within them and between them."""
    count = len(rounds)
    if count == 1:
        return rounds[0]
    every = jax.tree.map(lambda *parts: np.stack(parts), *rounds)
    statistics, between = every.statistics.mean(axis=0), every.statistics.var(axis=0, ddof=1)
    variance = np.maximum((every.errors**2).mean(axis=0), between[..., _WITH_ERRORS])
    errors, binary = np.sqrt(variance / count), list(layout.binary)
    statistics[:, binary, -1], errors[:, binary, 1] = brier_with_error(
        statistics[:, binary, 0], errors[:, binary, 0], scoring.targets[:, binary]
    )
    rhat, ess = every.diagnostics[..., 0].max(axis=0), every.diagnostics[..., 1].sum(axis=0)
    mean = jax.tree.map(lambda part: part.mean(axis=0), every)
    mean.distribution[..., 0] = logsumexp(every.distribution[..., 0], axis=0) - np.log(count)
    return mean._replace(
        statistics=statistics,
        errors=errors,
        diagnostics=np.c_[rhat, ess],
        finite=every.finite.all(),
    )


def largest_error(summary: Summary, layout: Layout, scoring: Scoring) -> float:
    """Of any predictive mean in its own deviations, or of any probability."""
    wanted = np.hstack([scoring.wanted, scoring.wanted[:, list(layout.censored)]])
    error, unit = summary.errors[..., 0][wanted], summary.unit[wanted]
    return float((error / np.where(unit > 0, unit, 1)).max())


def finished(
    summary: Summary, layout: Layout, scoring: Scoring, record: dict[str, Any], bounds_bind: bool
) -> Finished:
    """Without its state."""
    n, wanted = scoring.wanted.shape[1], np.asarray(scoring.wanted)
    trouble = ""
    if record["sweep_failed"] == record["sweeps"]:
        trouble = "every sweep failed. Look for wild values, or with stable=True for a trend."
    elif not summary.finite:
        trouble = "some forecast paths are not finite. Shorten the horizon."
    if trouble:
        return predictions.failed(range(len(wanted)), n, f"Numerical failure: {trouble}")

    for group, (rhat, ess) in zip(("prediction", "state"), summary.diagnostics, strict=True):
        record = record | {f"{group}_rhat": float(rhat), f"{group}_ess": float(ess)}
    record["prediction_error"] = largest_error(summary, layout, scoring)
    shown = np.hstack([wanted, wanted[:, list(layout.censored)]])[..., None]
    numbers = np.where(
        shown, np.dstack([summary.statistics, summary.errors, summary.distribution]), np.nan
    )
    owners = [column for column, levels in layout.ordinal for _ in levels]
    levels = None if summary.levels is None else np.where(wanted[:, owners], summary.levels, np.nan)
    unbounded = numbers[:, n:] if layout.censored and not bounds_bind else None
    return predictions.from_numbers(numbers[:, :n], record)._replace(
        levels=levels, unbounded=unbounded
    )
