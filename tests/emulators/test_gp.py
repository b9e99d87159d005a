"""The process with a learned metric, the average of the kinds, and the choice of runs."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import kbsi
from kbsi.emulators.base import Task
from kbsi.emulators.gp.metric import model, process
from kbsi.emulators.gp.metric.process import MetricProcess
from kbsi.study.declarations import law_from
from tests.support.helpers import ROOT, THREE

LAW = law_from(THREE, None, False)
NEW = np.random.default_rng(1).random((200, 3))


def oblique(x):
    return np.tanh(x @ [5, 4, -3] - 3) + 0.1 * np.sin(5 * x[:, 0] * x[:, 2])


@cache
def fit(form="plain"):
    x = stats.qmc.Halton(3, rng=0).random(40)
    return MetricProcess.fit(
        x,
        oblique(x),
        Task(LAW, oblique(x).min(), oblique(x).max(), {}),
        None,
        form,
        fit() if form == "ridge" else None,
    )


def peer(gp, rows=slice(None)):
    """scikit-learn's GP with the same hyperparameters."""
    term = np.concatenate([np.full(len(metric), k) for k, metric in enumerate(gp.metrics)])
    kernel = kernels.ConstantKernel(1)
    for k, scale in enumerate(gp.scales):
        kernel += scale * kernels.Matern(np.where(term == k, 1, 1e12), nu=2.5)
    return GaussianProcessRegressor(kernel, alpha=gp.nugget, optimizer=None).fit(
        gp._placed(gp.x[rows]), gp.warp(gp.y[rows])
    )


@pytest.mark.parametrize("form", ["plain", "warped", "ridge"])
def test_the_mean_and_the_log_posterior_agree_with_scikit_learn(form):
    gp = fit(form)
    assert gp.converged
    assert gp.warp(gp.predict(NEW)) == pytest.approx(peer(gp).predict(gp._placed(NEW)), abs=1e-5)

    learned, span = model.Model(torch.from_numpy(gp.encoding(gp.x)), form), np.ptp(gp.y)
    torch.nn.utils.vector_to_parameters(torch.tensor(gp.scores), learned.parameters())
    slopes = (gp.warp(gp.y + 1e-8 * span) - gp.warp(gp.y - 1e-8 * span)) / 2e-8
    expected = peer(gp).log_marginal_likelihood() + np.log(slopes).sum() + stats.norm.logpdf(gp.scores).sum()
    found = learned.log_posterior(torch.from_numpy((gp.y - gp.y.min()) / span))
    assert found.item() == pytest.approx(expected, abs=1e-3)


def test_the_metric_finds_the_direction():
    gp, direction = fit(), np.array([5, 4, -3]) / 50**0.5
    assert abs(np.linalg.svd(gp.metrics[0] / gp.encoding.std)[2][0] @ direction) > 0.99


@pytest.mark.parametrize("form", ["plain", "ridge"])
def test_paths_have_the_posteriors_variance(form):
    gp, rng = fit(form), np.random.default_rng(0)
    drawn = np.hstack([gp.sample_paths(LAW, 50, 1.0, rng)(NEW)[:, 1:] for _ in range(40)])
    std = peer(gp).predict(gp._placed(NEW), return_std=True)[1] * gp.warp.std * gp.warp.span
    assert drawn.std(axis=1) == pytest.approx(std, rel=0.25)


@pytest.mark.parametrize(("most", "run"), [(1000, 3), (30, 35)])
def test_leave_one_out_is_what_refitting_gives(monkeypatch, most, run):
    monkeypatch.setattr(process, "MOST_RUNS", most)
    gp = fit().conditioned(fit().x, fit().y)
    others = peer(gp, [k for k in range(min(most, 40)) if k != run])
    mean, std = others.predict(gp._placed(gp.x[[run]]), return_std=True)
    predicted, standardised = (values[[run]] for values in gp.leave_one_out())
    assert gp.warp(predicted) == pytest.approx(mean, abs=1e-5)
    assert standardised == pytest.approx((gp.warp(gp.y[run]) - mean) / np.sqrt(std**2 + gp.nugget), rel=1e-3)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(model, "_MOST_STEPS", 2)
    assert "did not converge" in fit.__wrapped__().describe()


def test_the_runs_decide_between_the_kinds():
    def form(function):
        return kbsi.analyze(function, THREE, "gp", 50, kernels=["quadratic"]).manifest["emulators"]["gp"][
            "y"
        ]["form"]

    assert "ANOVA" not in form(oblique)
    assert "metric" not in form(lambda x: np.prod(abs(4 * x - 2) + 1, axis=1))


@pytest.mark.slow
def test_intervals_hold_across_a_slanted_jump():
    """A learned direction can turn until the jump falls between the runs, which then fit exactly."""
    truth = np.array([1, 2, 1, 2, 1, 1]) / 4  # the jump has variance 1/4, its main effects 1/12 each
    held = []
    for seed in range(3):
        rows = kbsi.analyze(
            lambda x: (x[:, 0] + x[:, 1] > 1) + x[:, 2], THREE, "gp", 80, kernels=["quadratic"], seed=seed
        ).indices
        held.append((rows.low <= truth) & (truth <= rows.high))
        assert (rows.high - rows.low).max() < 0.5
    assert np.mean(held) >= 0.75  # the least that any single model may have


def test_rounds_spend_the_budget_near_a_front():
    def front(x):
        return np.tanh(20 * (x[:, 0] + x[:, 1] - 1))

    runs = kbsi.analyze(front, THREE, "gp", 48, kernels=["quadratic"], rounds=3).runs
    assert runs.id.nunique() == len(runs) == 48
    assert (abs(runs.x1 + runs.x2 - 1)[16:] < 0.15).mean() > 0.5  # that band holds 28% of the input law


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tolerance": 0.1}, "a tolerance sets its own rounds"),
        ({"dependence": {"correlation": [["x1", "x2", 0.5]]}}, "only for independent inputs"),
        ({"runs": 15}, "15 runs are too few for 4 rounds"),
    ],
)
def test_rounds_are_refused_where_no_runs_can_be_chosen(keys, words):
    with pytest.raises(kbsi.InputError, match=words):
        kbsi.analyze(oblique, THREE, rounds=4, **keys)


@pytest.mark.parametrize("name", ["ridge", "logarithm"])
def test_an_emulator_of_format_1_predicts_the_same(name):
    """Release 0.1.0 wrote the emulators, and its predictions at NEW[:5]."""
    folder = ROOT / "tests/support/emulators-format-1"
    expected = np.loadtxt(folder / f"{name}.txt")
    assert kbsi.load_emulator(folder / f"{name}.zip").predict(NEW[:5])[:, 0] == pytest.approx(
        expected, rel=1e-7
    )
