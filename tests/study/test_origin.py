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
from kbsi.tables.reading import from_memory
from tests.support.helpers import pick

pytestmark = pytest.mark.usefixtures("short_chains")
QUICK = {"kernels": ["quadratic"], "measures": []}
RNG = np.random.default_rng(0)


def understood(x, y=None, rows=None, **content):
    y = np.random.default_rng(0).random(len(x)) if y is None else y
    return study_of_tables(content, from_memory(x, "x"), from_memory(y, "y"), Model(data="x", rows=rows))


def origin(x):
    return origin_of(dict(enumerate(np.transpose(x))), np.random.default_rng(0).random((len(x), 1)), None)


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


ORIGINS = {
    "Metropolis": ("chain", lambda: metropolis(RNG, 150, 3)),
    "one input": ("chain", lambda: metropolis(RNG, 400, 1)),
    "rounded": ("chain", lambda: metropolis(RNG, 2000, 2).round(2)),
    "walkers": ("chain", lambda: np.hstack([metropolis(RNG, 60, 3) for _ in range(8)]).reshape(-1, 3)),
    "Morris": ("trajectories", lambda: morris.sample(problem(16), 8, seed=1)),
    "Morris, few inputs": ("trajectories", lambda: morris.sample(problem(3), 10, seed=1)),
    "Morris, shuffled": ("trajectories", lambda: RNG.permutation(morris.sample(problem(9), 8, 6, seed=1))),
    "Morris, a row lost": ("trajectories", lambda: np.delete(morris.sample(problem(9), 8, seed=1), 33, 0)),
    "Morris, groups": ("trajectories", lambda: morris.sample(problem(6, groups=[*"aabbcc"]), 12, seed=1)),
    "Saltelli": ("trajectories", lambda: sobol.sample(problem(4), 16, seed=1)),
    "Saltelli, first order": (
        "trajectories",
        lambda: sobol.sample(problem(2), 16, calc_second_order=False, seed=1),
    ),
    "plain Halton": ("sample", lambda: stats.qmc.Halton(14, scramble=False).random(90)),
    "plain Sobol'": ("sample", lambda: stats.qmc.Sobol(6, scramble=False).random(128)),
    "grid": ("sample", lambda: grid(RNG.random(20), np.sort(RNG.random(20)))),
    "sorted": ("sample", lambda: sorted_by_the_first(RNG.random((200, 1)) + 0.05 * RNG.random((200, 3)))),
    "clusters in turn": ("sample", lambda: np.repeat(5 * RNG.random((4, 3)), 50, 0) + RNG.random((200, 3))),
    "discrete draws": ("sample", lambda: RNG.choice(3, (200, 3), p=[0.7, 0.2, 0.1]).astype(float)),
    "two switches": ("sample", lambda: RNG.choice(2, (60, 2), p=[0.8, 0.2]).astype(float)),
    "a row for each agent": ("design", lambda: np.repeat(RNG.random((40, 3)), RNG.choice([1, 3, 5], 40), 0)),
}


@pytest.mark.parametrize("name", ORIGINS)
def test_the_rows_show_how_they_were_made(name):
    kind, make = ORIGINS[name]
    assert origin(make()).kind == kind


def test_the_curves_of_fast_show_no_dependence():
    assert understood(fast_sampler.sample(problem(4), 70, seed=1))[0].law.dependence is None


@given(st.integers(0, 10**6), st.integers(10, 200), st.integers(1, 8), st.sampled_from([5, 30, 10**9]))
def test_independent_draws_are_no_chain_and_no_design(seed, size, d, levels):
    x = np.random.default_rng(seed).integers(levels, size=(size, d)).astype(float)
    assert origin(x).share == 1


def test_a_chains_effective_rows_follow_its_autocorrelation():
    noise = np.random.default_rng(0).standard_normal((20_000, 2))
    x = np.array(list(itertools.accumulate(noise, lambda last, new: 0.8 * last + new)))
    assert origin(x).share == pytest.approx((1 - 0.8) / (1 + 0.8), rel=0.25)


def test_a_chain_invents_no_dependence_and_keeps_a_real_one():
    studies = [understood(metropolis(np.random.default_rng(seed), 150, 3))[0] for seed in range(10)]
    assert not any(study.law.dependence for study in studies)
    assert "effective rows" in studies[0].warnings[0]
    study = understood(metropolis(RNG, 3000, 2, correlation=0.7))[0]
    assert study.settings.dependence.correlation[0][2] == pytest.approx(0.7, abs=0.1)


def test_the_interval_from_a_chain_holds_the_truth():
    x = metropolis(np.random.default_rng(0), 150, 3)
    result = kbsi.analyze_runs(x, x @ [1, 2, 0], **QUICK)
    assert pick(result, "low")[0] < 0.2 < pick(result, "high")[0]
    assert "rejected steps, and count" in " ".join(result.manifest["notes"])


@pytest.mark.long
def test_morris_trajectories_have_independent_inputs():
    x, slopes = morris.sample(problem(16), 8, seed=3), np.r_[np.linspace(2, 0.5, 12), np.zeros(4)]
    result = kbsi.analyze_runs(x, x @ slopes, **QUICK)
    assert pick(result) == pytest.approx(slopes**2 / (slopes @ slopes), abs=0.002)
    assert not result.warnings


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("rows", "mean", "words"), [(None, 3, "count once"), ("sample", 35 / 9, "every copy")]
)
def test_copies_weigh_in_the_law_only_as_draws(shuffled, rows, mean, words):
    x = grid([1, 3, 5], np.linspace(0, 1, 5), [0, 1])
    x = np.repeat(x, x[:, 0].astype(int), axis=0)
    study = understood(RNG.permutation(x) if shuffled else x, rows=rows)[0]
    agents = study.law.marginals[0]
    assert agents.levels @ agents.probabilities == pytest.approx(mean)
    assert words in " ".join(study.notes)


@pytest.mark.parametrize(
    "holds",
    [lambda a, b, c: a < b + 1e-9, lambda a, b, c: a + b + c < 1.01, lambda a, b, c: (a < b) & (b < c)],
)
def test_the_law_keeps_within_a_constraint(holds):
    rng = np.random.default_rng(0)
    x = rng.random((3000, 3))
    law = Study.from_state(understood(x[holds(*x.T)][:200])[0].state()).law
    for subset in law.subsets({}):
        assert holds(*law.points(subset, rng.random((2000, 3)), rng.random((2000, 3))).T).mean() > 0.97


def between_limits():
    x = np.random.default_rng(0).random((400, 3))
    x = pd.DataFrame(x[x[:, 0] < x[:, 1]], columns=["lower", "upper", "c"])
    return x, 1 / (0.05 + x.upper - x.lower) + 3 * x.c


@pytest.mark.long
def test_an_output_that_is_steep_at_a_constraint():
    result = kbsi.analyze_runs(*between_limits(), **QUICK)
    width = stats.triang(0)  # of upper - lower
    variance = width.expect(lambda w: (0.05 + w) ** -2) - width.expect(lambda w: 1 / (0.05 + w)) ** 2 + 0.75
    assert pick(result, "low", input="c") < 0.75 / variance < pick(result, "high", input="c")
    assert result.manifest["fixable"]["inputs"] == []


@pytest.mark.long
def test_a_law_that_contradicts_the_runs_gives_no_verdict(monkeypatch):
    monkeypatch.setattr("kbsi.study.inference.edges._LEAST_LEAK", np.inf)
    x, y = between_limits()
    result = kbsi.analyze_runs(x, y, **QUICK)
    assert f"where the runs show {y.std(ddof=0):.3g}" in " ".join(result.warnings)
    assert result.manifest["fixable"]["inputs"] == []
    assert repr(result).startswith("These runs give no verdict on y")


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


def test_a_swept_integer_is_an_input_and_a_counter_is_none():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"n_agents": np.arange(1, 41), "a": rng.random(40), "b": rng.random(40)})
    assert understood(x, x.n_agents / 10 + x.a)[0].law.names == ("n_agents", "a", "b")
    for y in (np.sin(9 * x.a * x.b), rng.random(40), np.sort(rng.random(40))):
        assert understood(x, np.asarray(y))[0].law.names == ("a", "b")


def test_a_poor_fit_names_a_series_that_was_set_aside_and_tries_it():
    rng = np.random.default_rng(0)
    rain = rng.gamma(2, 1, (30, 24)) * rng.uniform(0.5, 2, (30, 1))
    x, y = pd.DataFrame({"a": rng.random(30), "rain": list(rain)}), rain.sum(axis=1)
    assert "--inputs 'a,mean(rain)'" in " ".join(kbsi.analyze_runs(x, y, **QUICK).warnings)
    assert understood(x, y, inputs=["a", "mean(rain)"])[1].x[:, 1] == pytest.approx(y / 24, rel=1e-14)
