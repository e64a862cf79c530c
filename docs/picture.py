"""Draw the README's picture from the bundled data: ``python docs/picture.py``."""

from pathlib import Path

from matplotlib.figure import Figure

import protovar_jax as pv

SERIES = ["NBERREC", "FEDFUNDS", "TS10G1", "UNRATE", "PAYEMS", "CPIAUCSL"]


def draw(posterior: pv.Posterior) -> Figure:
    """The two latent paths, and forecasts with and without 7% unemployment in a year."""
    slump = pv.Scenario().fix("UNRATE", {posterior.data.index[-1] + 12: 7.0})
    baseline, scenario = (pv.forecast(posterior, 24, scenario=each) for each in (None, slump))

    figure = Figure(figsize=(11, 5.4), layout="constrained")
    above, below = figure.subfigures(2)
    cycle, shadow = above.subplots(1, 2, width_ratios=[3, 2])
    pv.plots.latent(posterior, "NBERREC", ax=cycle)
    cycle.set_title("Business-cycle indicator: above zero in a recession", loc="left", size=11)
    pv.plots.latent(posterior, "FEDFUNDS", start="2006", ax=shadow)
    shadow.set_title("Shadow federal funds rate", loc="left", size=11)
    titles = {
        "UNRATE": "Unemployment, and a scenario of 7%",
        "NBERREC": "Probability of a recession",
        "FEDFUNDS": "Funds rate, with its lower bound",
    }
    for ax, (name, title) in zip(below.subplots(1, 3), titles.items(), strict=True):
        pv.plots.forecast(scenario, name, baseline=baseline, history=36, ax=ax)
        ax.set_title(title, loc="left", size=11)
    return figure


if __name__ == "__main__":
    data = pv.datasets.us_macro("large").loc["1985":, SERIES]
    measured = pv.datasets.us_measures(data)
    model = pv.Model(6, binary="NBERREC", censored={"FEDFUNDS": 0.25}, measured=measured)
    draw(pv.fit(model, data)).savefig(Path(__file__).with_suffix(".png"), dpi=130)
