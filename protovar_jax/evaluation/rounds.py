"""An origin's summaries, one for each round of draws, as its result."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from protovar_jax.evaluation import predictions
from protovar_jax.evaluation.origin_inputs import Job, Task
from protovar_jax.evaluation.outlooks import Layout, Scoring
from protovar_jax.evaluation.predictions import STATISTICS, Finished
from protovar_jax.evaluation.progress import Progress
from protovar_jax.evaluation.scores import brier_with_error
from protovar_jax.evaluation.summaries import Summary, summarise
from protovar_jax.evaluation.tallies import Tally
from protovar_jax.fitting.states import without_padding

_WITH_ERRORS = [STATISTICS.index("mean"), STATISTICS.index("crps")]


def ended(job: Job, task: Task, progress: Progress) -> Finished | Progress:
    """At the end of a round: the result, or the start of another if the precision needs one."""
    layout, scoring = job.layout, task.scoring
    summary = summarise(layout, scoring, Tally(**progress.tally), job.schedule.draws)
    rounds = {
        name: np.stack([*progress.rounds.get(name, ()), part])
        for name, part in summary._asdict().items()
    }
    pooled, may_go_on = (
        _pooled(Summary(**rounds), layout, scoring),
        len(rounds["unit"]) < job.rounds,
    )
    if (
        may_go_on
        and pooled.finite
        and not _largest_error(pooled, layout, scoring) <= (job.precision or 0)
    ):
        return progress._replace(tally={}, rounds=rounds)
    result = _finished(pooled, layout, scoring, progress.record, task.bounds_bind)
    return (
        result
        if "error" in result.record
        else result._replace(state=without_padding(progress.state))
    )


def _pooled(every: Summary, layout: Layout, scoring: Scoring) -> Summary:
    """The mean of the rounds. Its error is the larger of those from within them and between them."""
    count = len(every.unit)
    if count == 1:
        return jax.tree.map(itemgetter(0), every)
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


def _largest_error(summary: Summary, layout: Layout, scoring: Scoring) -> float:
    """Of any predictive mean in its own deviations, or of any probability."""
    wanted = np.hstack([scoring.wanted, scoring.wanted[:, list(layout.censored)]])
    error, unit = summary.errors[..., 0][wanted], summary.unit[wanted]
    return float((error / np.where(unit > 0, unit, 1)).max())


def _finished(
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
    record["prediction_error"] = _largest_error(summary, layout, scoring)
    shown = np.hstack([wanted, wanted[:, list(layout.censored)]])[..., None]
    numbers = np.where(
        shown, np.dstack([summary.statistics, summary.errors, summary.distribution]), np.nan
    )
    owners = [column for column, levels in layout.ordinal for _ in levels]
    levels = np.where(wanted[:, owners], summary.levels, np.nan) if owners else None
    unbounded = numbers[:, n:] if layout.censored and not bounds_bind else None
    return predictions.from_numbers(numbers[:, :n], record)._replace(
        levels=levels, unbounded=unbounded
    )
