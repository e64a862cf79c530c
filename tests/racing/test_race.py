"""The race of variants, its check of agreement, and its command."""

from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

import protovar_jax as pv
from protovar_jax.cli import app
from protovar_jax.racing.agreement import disagreement
from protovar_jax.spec.stated_moves import build_moves
from tests.support import simulated_table

TABLE = simulated_table(60)[0][["GROWTH", "JOBS"]].dropna().iloc[:30]
MODEL = pv.Model(1, volatility="constant")
PLAIN = {"moves": False}
RUN = {"seeds": 2, "draws": 200, "warmup": 50, "progress": False}


class Inflating(pv.gibbs.Move):
    def step(self, key, sweep, panel, state, tuning):
        return replace(state, covariance=1.3 * state.covariance)


@pytest.fixture(scope="module")
def race():
    wrong = {"moves": pv.Moves(*[False] * 5, extra=[Inflating()])}
    other = PLAIN | {"model": replace(MODEL, prior=pv.Prior(global_scale=1e-4))}
    variants = {"plain": PLAIN, "thinned": PLAIN | {"thin": 3}, "_$wrong": wrong, "other": other}
    with pytest.warns(pv.ConvergenceWarning, match=r"wrong and plain disagree .* covariance \["):
        return pv.compare_samplers(MODEL, TABLE, variants, **RUN)


def test_a_biased_variant_alone_disagrees(race):
    assert race.table["agrees"].tolist() == [True, True, False, True]
    assert list(race.disagreements) == ["_$wrong"]
    assert race.disagreements["_$wrong"] in repr(race)


@pytest.mark.filterwarnings("ignore::protovar_jax.ConvergenceWarning")
def test_a_speed_is_the_effective_draws_of_those_seeds_over_their_time(race):
    options = {"draws": 200, "warmup": 50, "thin": 3, "chains": 1, "progress": False} | PLAIN
    fits = [pv.fit(MODEL, TABLE, seed=seed, **options) for seed in (0, 1)]
    draws = np.concatenate([each.global_scale for each in fits])
    row = race.table.loc["thinned"]
    seconds = 2 * 650 * row["ms per sweep"] / 1e3
    assert row["hyperparameters"] * seconds == pytest.approx(float(arviz.ess(draws)), rel=0.02)
    assert row["slowest"] == row[race.by_seed.columns].min()
    assert 0 < row["slowest, lowest seed"] < row["slowest, highest seed"]
    assert row["compile seconds"] == race.table.loc["plain", "compile seconds"] > 0.1


def test_the_plot_names_every_variant_and_group(race):
    ax = race.plot()
    ax.figure.canvas.draw()
    names = [text.get_text().strip() for text in ax.get_legend().get_texts()]
    assert names == ["plain", "thinned", "_$wrong (disagrees)", "other"]
    assert [text.get_text() for text in ax.get_yticklabels()] == list(race.by_seed)


def chains(seed, persistence, count=300):
    noise = np.random.default_rng(seed).normal(size=(4, 1500, count)) * (1 - persistence**2) ** 0.5
    return lfilter([1], [1, -persistence], noise, axis=1)[:, 1000:], [f"x{i}" for i in range(count)]


@pytest.mark.parametrize("persistence", [0, 0.9, 0.995])
def test_a_slow_chain_is_not_taken_for_a_wrong_one(persistence):
    assert disagreement({"all": chains(0, 0.3)}, {"all": chains(1, persistence)}) == ""


@pytest.mark.parametrize(("what", "shift", "factor"), [("level", 0.4, 1), ("spread", 0, 1.4)])
def test_one_wrong_quantity_is_found(what, shift, factor):
    values, labels = chains(1, 0.3)
    values[..., 207] = shift + factor * values[..., 207]
    found = disagreement({"all": chains(0, 0.3)}, {"all": (values, labels)})
    assert found.startswith(f"the {what} of all [x207] differs by")


@pytest.mark.parametrize(
    ("variants", "message"),
    [
        ({}, "give each a name"),
        ({"a": "zigzag"}, "The variant 'a' is 'zigzag'"),
        ({"a": {"move": False}}, "option of the variant 'a'.*moves"),
        ({"a": PLAIN, "b": {"latent_sampler": "zigzg"}}, "zigzag"),
        ({"a": {"draws": 2}}, "draws"),
    ],
)
def test_bad_variants_are_refused(variants, message):
    with pytest.raises(ValueError, match=message):
        pv.compare_samplers(MODEL, TABLE, variants)


def test_the_command_races_a_spec(tmp_path):
    TABLE.to_csv(tmp_path / "data.csv")
    spec = tmp_path / "model.toml"
    lines = ['[data]\nfiles = "data.csv"', '[model]\nlags = 1\nvolatility = "constant"']
    spec.write_text("\n".join([*lines, '[fit]\nmoves = ["no-pairs"]']))
    assert pv.read_spec(spec).options == {"moves": pv.Moves(pairs=False)}
    call = ["race", str(spec), "--out", str(tmp_path / "out"), "--draws", "20", "--seeds", "2"]
    wrong = CliRunner().invoke(app, [*call, "--variant", "a=zigzag,gibbs"])
    assert "both zigzag and gibbs" in wrong.output
    done = CliRunner().invoke(app, [*call, "--variant", "plain=conjugate,no-moves"])
    assert done.exit_code == 0, done.output
    assert pd.read_csv(tmp_path / "out" / "race.csv")["variant"].tolist() == ["plain"]
    assert pd.read_csv(tmp_path / "out" / "seeds.csv")["seed"].tolist() == [0, 1]
    assert (tmp_path / "out" / "race.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("stated", "moves"),
    [
        (True, True),
        ("none", False),
        ("all", pv.Moves()),
        ("pairs, blocks", pv.Moves(False, False, False)),
        (["no-binary_equation", "no-blocks"], pv.Moves(binary_equation=False, blocks=False)),
    ],
)
def test_moves_as_a_spec_or_a_flag_states_them(stated, moves):
    assert build_moves(stated) == moves


@pytest.mark.parametrize(
    ("stated", "message"),
    [("pair", "pairs"), ("pairs,no-blocks", "two ways"), ("blocks", "only with")],
)
def test_moves_that_make_no_sense_are_refused(stated, message):
    with pytest.raises(ValueError, match=message):
        build_moves(stated)
