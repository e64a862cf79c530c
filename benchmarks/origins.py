"""The expanding-window exercise: padding, two cores, memory, and warm against cold starts."""

import tempfile
from typing import Any

import numpy as np

import protovar_jax as pv
from benchmarks import measure, problems


def _backtest(size: str, origins: Any, **options: Any) -> pv.Backtest:
    calendar = pv.datasets.us_calendar()
    return pv.backtest(*problems.paper(size), origins, calendar=calendar, progress=False, **options)


def exercise() -> dict[str, Any]:
    figures = {}
    for function, cores in (("padding", 1), ("growth", 2), ("starts", 2)):
        figures |= measure.in_fresh_process(f"origins.{function}", cores)["figures"]
        print(figures, flush=True)
    return {"figures": figures}


def padding() -> dict[str, Any]:
    """Padded sweeps and plain ones in turns, on the large set."""
    lengths, ratios = {"draws": 20, "warmup": 60, "thin": 1}, {}
    for size, rounds in ((1, 5), (2, 2)):
        name, origins = f"large set: a sweep in a batch of {size}", ["2023-11", "2023-12"][-size:]
        for _ in range(rounds):
            plain = pv.fit(*problems.paper("large"), chains=1, progress=False, **lengths)
            result = _backtest("large", origins, batch_size=size, warm_start=False, **lengths)
            ratio = result.origins["seconds"].iloc[0] / plain.settings["sampling_seconds"]
            ratios.setdefault(f"{name}, over a plain one", []).append(ratio)
    return {"figures": {name: np.median(values) for name, values in ratios.items()}}


def growth() -> dict[str, Any]:
    """Memory with more origins, and time with more workers, on the core set."""
    index, figures = problems.paper("core")[1].index, {}
    for count in (24, 240):
        with tempfile.TemporaryDirectory() as folder:
            _backtest("core", index[-count:], draws=20, warmup=0, out=folder)
        figures[f"core set: peak GB after {count} origins"] = measure.peak_gigabytes()
    few = {"origins": index[-4:], "draws": 500, "warmup": 100, "run_length": 2}
    pairs = [
        [measure.seconds(lambda n=n: _backtest("core", workers=n, **few)) for n in (1, 2)]
        for _ in range(3)
    ]
    figures["core set: two workers over one"] = np.median([one / two for one, two in pairs])
    return {"figures": figures}


def starts() -> dict[str, Any]:
    """Errors of the core set's recession probabilities against long chains, from 2007-09."""
    index = problems.paper("core")[1].index
    origins = index[index >= "2007-09"][:20]

    def probabilities(**options: Any) -> np.ndarray:
        result = _backtest("core", origins, run_length=10, **options)
        # The first origin of a run is cold in every case.
        return np.delete(result.probability("NBERREC").to_numpy(), [0, 10], axis=0)

    reference = probabilities(draws=2000, warmup=500, rewarm=200, seed=1)
    figures = {}
    for name, options in {
        "cold, 300 + 300 sweeps": {"warmup": 300, "draws": 300, "warm_start": False},
        "warm, 30 + 300 sweeps": {"warmup": 300, "draws": 300},
        "cold, 100 + 100 sweeps": {"warmup": 100, "draws": 100, "warm_start": False},
        "warm, 10 + 190 sweeps": {"warmup": 300, "draws": 190, "rewarm": 10},
    }.items():
        error = probabilities(**options) - reference
        figures[f"core set: RMS error, {name}"] = np.sqrt(np.nanmean(error**2))
    return {"figures": figures}
