"""Fan charts: several forecasts in one, and the user's own look."""

import matplotlib.style
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import protovar_jax as pv
from tests import rounds
from tests.support import flat, made_posterior


def chart(result, name="RATE", **options):
    return pv.plots.forecast(result, name, **options, ax=Figure().subplots())


def legend(ax):
    drawn = ax.get_legend()
    pairs = zip(drawn.get_texts(), drawn.get_lines(), strict=True)
    return {text.get_text(): to_hex(line.get_color()) for text, line in pairs}


def test_two_rounds_show_the_new_data_and_are_named_for_their_samples():
    named = rounds.forecasts()
    ax = chart(named["baseline"], baseline=named["August"], history=6)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), rounds.RATE[-6:])
    assert list(legend(ax)) == ["data to 2024-08", "data to 2024-11"]
    assert ax.get_title("left") == "Policy rate"


def test_many_forecasts_have_a_colour_each_and_only_one_a_fan():
    named = {f"_{i}$": rounds.forecasts()["dear" if i else "baseline"] for i in range(11)}
    ax = chart(named, colors={"_3$": "#1f5fa8"}, bands=0.5)
    colors = legend(ax)
    assert list(colors) == list(named)
    assert len(set(colors.values())) == 11 and colors["_3$"] == "#1f5fa8"
    _, fan = ax.collections
    quartiles = np.quantile(flat(named["_0$"].draws("RATE")), [0.25, 0.75], axis=0)
    heights = fan.get_paths()[0].vertices[:, 1]
    assert np.isclose(quartiles[..., None], heights).any(axis=-1).all()


def test_a_wild_month_runs_off_the_scale_and_is_written_there():
    assert not chart(rounds.forecasts()["baseline"]).texts
    posterior = rounds.fit()
    posterior.data.loc["2022-04", "RATE"] = -80
    result = pv.forecast(posterior, 12)
    ax = chart(result)
    bottom, top = ax.get_ylim()
    ordinary = rounds.RATE[-48:]
    assert -3 < bottom < ordinary.min() and ordinary.max() < top
    assert [text.get_text() for text in ax.texts] == ["↓ −80 in 2022-04"]
    assert chart(result, ylim=(None, None)).get_ylim()[0] < -80
    assert chart(result, ylim=(0, 9)).get_ylim() == (0, 9)


def test_a_style_sets_the_colours_and_the_sizes():
    style = {"axes.prop_cycle": matplotlib.cycler(color=["#112233", "#445566"])}
    with matplotlib.style.context(["dark_background", style | {"axes.titlesize": 20}]):
        ax = chart({name: rounds.forecasts()[name] for name in ("baseline", "dear")})
    assert list(legend(ax).values()) == ["#112233", "#445566"]
    assert to_hex(ax.lines[0].get_color()) == "#ffffff"
    assert 20 in [x.get_fontsize() for x in ax.get_children() if "Policy rate" in repr(x)]


def test_the_user_picks_the_series_that_shades():
    months = pd.period_range("2020-01", periods=30, freq="M")
    table = pd.DataFrame({"X": np.arange(30.0) % 5, "A": 0.0, "B": 0.0}, months)
    table.loc["2020-05", "A"] = table.loc[["2021-01", "2021-06"], "B"] = 1
    model = pv.Model(1, ["A", "B"], volatility="constant")
    fit = made_posterior(model, table, (np.zeros((1, 3, 3)), np.zeros(3)), np.eye(3), draws=5)
    result = pv.forecast(fit, 2)
    assert [len(chart(result, "X", shade=x).patches) for x in (True, "B", False)] == [1, 2, 0]
    assert len(pv.plots.latent(fit, "A", shade="B", ax=Figure().subplots()).patches) == 2
    with pytest.raises(ValueError, match="Unknown binary series to shade: 'X'"):
        chart(result, "X", shade="X")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colors": "bleu"}, "colour of 'baseline' is 'bleu'"),
        ({"colors": {"deer": "red"}}, "Did you mean 'dear'"),
        ({"ylim": (5, 1)}, "the bottom and then the top"),
        ({"bands": [68]}, "between 0 and 1"),
        ({"history": -1}, "history=-1"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        chart(rounds.forecasts(), **options)
