"""Tables whose rows are no independent draws, or whose columns are not what they seem."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from SALib.sample import fast_sampler, morris, sobol
from scipy import stats

import kbsi
from kbsi.study.from_table import study_of_tables
from kbsi.study.inference.origin import origin_of
from kbsi.study.sections import Model
from kbsi.study.study import Study
from kbsi.tables.frames import from_memory
from tests.support.helpers import pick, units

pytestmark = pytest.mark.usefixtures("short_chains")
QUICK = {"kernels": ["quadratic"], "measures": []}
RNG = np.random.default_rng(0)


def understood(x, y=None, rows=None, **content):
    y = np.random.default_rng(0).random(len(x)) if y is None else y
    return study_of_tables(content, from_memory(x, "x"), from_memory(y, "y"), Model(data="x", rows=rows))


def origin(x, rows=None):
    return origin_of(
        list(np.transpose(x)), np.random.default_rng(0).random((len(x), 1)), rows, has_inferred=True
    )


def metropolis(rng, size, d, correlation=0.0):
    precision = np.linalg.inv(correlation + (1 - correlation) * np.eye(d))
    x = [rng.standard_normal(d)]
    for _ in range(size - 1):
        new = x[-1] + 0.8 * rng.standard_normal(d)
        accepted = 2 * np.log(rng.random()) < x[-1] @ precision @ x[-1] - new @ precision @ new
        x.append(new if accepted else x[-1])
    return np.array(x)


def problem(d, **more):
    return {"num_vars": d, "names": [f"x{j}" for j in range(d)], "bounds": [[0, 1]] * d, **more}


def grid(*levels):
    return np.array(list(itertools.product(*levels)), float)


def sorted_by_the_first(x):
    return x[np.argsort(x[:, 0])]


# Each comes with the range in which its effective number of rows must lie.
ORIGINS = {
    "Metropolis": ("chain", 60, 400, lambda: metropolis(RNG, 3000, 3)),
    "one input": ("chain", 80, 600, lambda: metropolis(RNG, 3000, 1)),
    "rounded": ("chain", 50, 400, lambda: metropolis(RNG, 2000, 2).round(2)),
    "walkers": (
        "chain",
        60,
        600,
        lambda: np.hstack([metropolis(RNG, 400, 3) for _ in range(8)]).reshape(-1, 3),
    ),
    "Morris, few inputs": ("chain", 50, 250, lambda: morris.sample(problem(3), 100, seed=1)),
    "Saltelli": ("design", 32, 32, lambda: sobol.sample(problem(4), 16, seed=1)),
    "Saltelli, shuffled": ("design", 64, 64, lambda: RNG.permutation(sobol.sample(problem(3), 32, seed=1))),
    "rounded draws": ("sample", 500, 500, lambda: RNG.lognormal(size=(500, 2)).round(1)),
    "Halton": ("sample", 90, 90, lambda: stats.qmc.Halton(14, rng=RNG).random(90)),
    "plain Sobol'": ("sample", 128, 128, lambda: stats.qmc.Sobol(6, scramble=False).random(128)),
    "grid": ("design", 400, 400, lambda: grid(np.linspace(0, 1, 20), np.linspace(2, 5, 20))),
    "sorted": ("sample", 200, 200, lambda: sorted_by_the_first(RNG.random((200, 1)) + RNG.random((200, 3)))),
    "a row for each agent": (
        "design",
        40,
        40,
        lambda: np.repeat(RNG.random((40, 3)), RNG.choice([1, 5], 40), 0),
    ),
}


@pytest.mark.parametrize("name", ORIGINS)
def test_the_rows_show_how_they_were_made(name):
    kind, fewest, most, make = ORIGINS[name]
    found = origin(make())
    assert found.kind == kind
    assert fewest <= len(found.apart) <= most


@pytest.mark.parametrize(
    "make",
    [
        lambda: metropolis(RNG, 150, 3),
        lambda: morris.sample(problem(16), 8, seed=1),
        lambda: np.repeat(5 * RNG.random((4, 3)), 50, 0) + RNG.random((200, 3)),
    ],
)
def test_rows_that_wander_but_are_too_few_for_a_chain_are_asked_about(make):
    with pytest.raises(kbsi.InputError, match=r"'rows: design'.*'rows: sample'.*'rows: chain'"):
        origin(make())


def test_discrete_draws_keep_their_frequencies():
    x = RNG.choice(3, (400, 3), p=[0.7, 0.2, 0.1]).astype(float)
    law = understood(x, x @ [1, 2, 3])[0].law
    assert law.marginals[0].probabilities == pytest.approx([0.7, 0.2, 0.1], abs=0.07)


def test_the_curves_of_fast_show_no_dependence():
    assert understood(fast_sampler.sample(problem(4), 70, seed=1), rows="design")[0].law.tied == []


@given(st.integers(0, 10**6), st.integers(10, 200), st.integers(1, 8), st.sampled_from([5, 30, 10**9]))
def test_independent_draws_are_no_chain_and_no_design(seed, size, d, levels):
    x = np.random.default_rng(seed).integers(levels, size=(size, d)).astype(float)
    assert (
        origin_of(list(x.T), x @ np.random.default_rng(0).random((d, 1)), None, has_inferred=True).share == 1
    )


def test_a_chains_effective_rows_follow_its_autocorrelation():
    noise = np.random.default_rng(0).standard_normal((20_000, 2))
    x = np.array(list(itertools.accumulate(noise, lambda last, new: 0.8 * last + new)))
    assert origin(x).share == pytest.approx((1 - 0.8) / (1 + 0.8), rel=0.25)


def test_a_chain_invents_no_dependence_and_keeps_a_real_one():
    chains = (metropolis(np.random.default_rng(seed), 1200, 3) for seed in range(6))
    assert not any(understood(x)[0].law.tied for x in chains)
    study = understood(metropolis(RNG, 3000, 2, correlation=0.7))[0]
    assert study.described()["dependence"]["correlation"][0][2] == pytest.approx(0.7, abs=0.1)


def test_a_short_chain_gives_no_numbers():
    study = understood(metropolis(np.random.default_rng(0), 150, 3), rows="chain")[0]
    assert "effective rows are too few" in study.doubts[0].reason


def test_the_interval_from_a_chain_holds_the_truth():
    x = metropolis(np.random.default_rng(0), 800, 3)
    result = kbsi.analyze_runs(x, x @ [1, 2, 0], **QUICK)
    assert pick(result, "low")[0] < 0.2 < pick(result, "high")[0]
    assert "taken as a chain" in " ".join(result.manifest["notes"])


@pytest.mark.long
def test_morris_trajectories_have_independent_inputs():
    x, slopes = morris.sample(problem(16), 8, seed=3), np.r_[np.linspace(2, 0.5, 12), np.zeros(4)]
    result = kbsi.analyze_runs(x, x @ slopes, rows="design", **QUICK)
    truth = slopes**2 / (slopes @ slopes)
    assert (pick(result, "low") - 1e-6 <= truth).all() and (truth <= pick(result, "high") + 1e-6).all()
    levels = {"distribution": "categorical", "values": np.unique(x).tolist()}
    result = kbsi.analyze_runs(x, x @ slopes, dict.fromkeys(units(16), levels), **QUICK)
    assert pick(result) == pytest.approx(truth, abs=0.002)
    assert not result.warnings


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("rows", "mean"), [("design", 3), ("sample", 35 / 9)])
def test_copies_weigh_in_the_law_only_as_draws(shuffled, rows, mean):
    x = grid([1, 3, 5], np.linspace(0, 1, 5), [0, 1])
    x = np.repeat(x, x[:, 0].astype(int), axis=0)
    x = RNG.permutation(x) if shuffled else x
    with pytest.raises(kbsi.InputError, match="If every copy is a draw, add 'rows: sample'"):
        understood(x)
    agents = understood(x, rows=rows)[0].law.marginals[0]
    assert agents.levels @ agents.probabilities == pytest.approx(mean)


@pytest.mark.parametrize(
    "holds", [lambda a, b, c: a < b, lambda a, b, c: a + b + c < 1, lambda a, b, c: (a < b) & (b < c)]
)
def test_the_law_follows_a_constraint(holds):
    """The room that each input has, once the others are known, decides the independent indices."""
    rng = np.random.default_rng(0)
    x = rng.random((200_000, 3))
    x = x[holds(*x.T)]
    law = Study.from_state(understood(x[:400])[0].state()).law
    for j in range(3):
        fresh = np.where(np.arange(3) == j, rng.random((len(x), 1)), x)
        for _ in range(200):  # by rejection
            outside = ~holds(*fresh.T)
            fresh[outside, j] = rng.random(outside.sum())
        for_u, other, for_z = rng.random((3, 5000, 3))
        one, two = (law.points(law.subset("", [j], True), u, for_z)[:, j] for u in (for_u, other))
        room = np.mean((fresh - x)[holds(*fresh.T), j] ** 2)
        assert np.mean((one - two) ** 2) == pytest.approx(room, rel=0.2)


def between_limits():
    x = np.random.default_rng(0).random((400, 3))
    x = pd.DataFrame(x[x[:, 0] < x[:, 1]], columns=["lower", "upper", "c"])
    return x, 1 / (0.05 + x.upper - x.lower) + 3 * x.c


@pytest.mark.long
def test_an_output_that_is_steep_at_a_constraint_is_right_or_withheld():
    result = kbsi.analyze_runs(*between_limits(), **QUICK)
    width = stats.triang(0)  # of upper - lower
    variance = width.expect(lambda w: (0.05 + w) ** -2) - width.expect(lambda w: 1 / (0.05 + w)) ** 2 + 0.75
    low, high = (pick(result, end, input="c") for end in ("low", "high"))
    assert "disagrees with the runs" in " ".join(result.warnings) or low < 0.75 / variance < high
    assert result.manifest["fixable"]["inputs"] == []


def schemes(size):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "scheme": rng.choice(["explicit", "implicit"], size),
            "theta": rng.random(size),
            "a": rng.random(size),
        }
    )


def test_an_input_that_another_switches_off():
    x = schemes(80)
    on = x.scheme == "implicit"
    result = kbsi.analyze_runs(x.assign(theta=x.theta.where(on)), x.a + on * x.theta, **QUICK)
    truth = np.array([1 / 12, 1 / 24, 1 / 12]) / (1 / 12 + 1 / 6 - 1 / 16)
    assert (pick(result, "low") < truth).all() and (truth < pick(result, "high")).all()
    assert (result.runs.status == "ok").all()
    assert result.runs.theta.isna().tolist() == (~on).tolist()


@pytest.mark.parametrize(
    ("is_on", "switched"),
    [
        (lambda x: x.a > 0.4, True),
        (lambda x: (x.scheme == "implicit") & (x.a > 0.3), True),
        (lambda x: x.index % 7 > 0, False),
        (lambda x: x.a < x.a.max(), False),
    ],
)
@pytest.mark.parametrize("labelled", [False, True])
def test_only_blanks_that_follow_a_rule_are_no_failures(is_on, switched, labelled):
    x = schemes(90)
    theta = x.theta.map(lambda value: "low" if value < 0.5 else "high") if labelled else x.theta
    runs = understood(x.assign(theta=theta.where(is_on(x))))[1]
    assert runs.failed.sum() == (0 if switched else np.sum(~is_on(x)))
