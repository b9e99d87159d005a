"""Outputs that share a process or a basis, and integrals that follow the emulator's error."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kbsi
from kbsi.emulators import sampler
from kbsi.emulators.components import decompose
from kbsi.emulators.gp.regressor import GaussianProcess
from tests.support.helpers import THREE, base, pick, units

SLOPES = np.linspace(0.5, 3, 6)


def related(x):
    """Six outputs that move together, in units far apart; one of other inputs; and one with a floor."""
    together = (x[:, :1] + SLOPES * x[:, 1:2] ** 2) * 10.0 ** np.arange(6)
    return np.column_stack([together, np.sin(6 * x[:, 2]), np.maximum(x[:, 0] + x[:, 1] - 0.8, 0)])


@given(st.integers(0, 99), st.integers(1, 60), st.booleans())
def test_the_components_give_the_outputs_back(seed, count, share):
    rng = np.random.default_rng(seed)
    y = np.tanh(rng.normal(size=(30, 2)) @ rng.normal(size=(2, count))) * 10 ** rng.uniform(-3, 3, count) + 5
    y = np.column_stack([y, y[:, 0], np.ones(30)])
    found = decompose(y, [], [], [count], lambda _: share)
    rebuilt = found.centre + sum(group.scores @ group.loadings for group in found.groups)
    assert (abs(rebuilt - y).mean(axis=0) <= 0.04 * y.std(axis=0) + 1e-12).all()
    assert found.truncation(y) == pytest.approx((rebuilt - y).std(axis=0), abs=1e-9)
    # An event's quantity that is an output too is fitted once, and alone.
    (own,) = (group for group in found.groups if group.loadings[:, count].any())
    assert np.flatnonzero(own.loadings).tolist() == [0, count]
    assert share or all(group.scores.shape[1] == 1 for group in found.groups)


@pytest.mark.long
def test_only_outputs_that_move_together_share_and_each_gets_its_own_indices():
    groups = decompose(
        related(np.random.default_rng(0).random((60, 3))), [], [], [], GaussianProcess.can_share
    ).groups
    assert [np.flatnonzero(group.loadings.any(axis=0)).tolist() for group in groups] == [
        [*range(6)],
        [6],
        [7],
    ]

    result = kbsi.analyze(lambda x: related(x)[:, :6], THREE, "gp", 30, kernels=["quadratic"])
    assert "that 6 outputs share" in result.manifest["emulators"]["gp"]["y1"]["form"]
    truth = (1 / 12) / (1 / 12 + SLOPES**2 * 4 / 45)
    assert pick(result, input="x1")[:6] == pytest.approx(truth, abs=0.003)
    new = np.random.default_rng(1).random((200, 3))
    low, high = np.quantile(result.emulator.sample(new), [0.025, 0.975], axis=0)
    assert ((low <= related(new)[:, :6]) & (related(new)[:, :6] <= high)).mean(axis=0).min() > 0.85


@pytest.mark.long
def test_every_number_of_cores_gives_the_same_numbers():
    options = {"derived": {"high": "y1 > 1"}, "kernels": ["quadratic", "laplacian"], "measures": ["shapley"]}
    one, three = (
        kbsi.analyze(lambda x: related(x)[:, [0, 6]], THREE, "gp", 16, cores=cores, **options)
        for cores in (1, 3)
    )
    for table in ("indices", "tests", "shapley", "convergence", "outputs"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(three, table), check_exact=True)
    with pytest.raises(kbsi.InputError, match=r"cores is 0\. Give a whole number"):
        kbsi.analyze(base, THREE, cores=0)


def test_an_event_that_every_run_shows_is_named_at_once_and_costs_nothing(monkeypatch, capsys):
    widths, replicates = set(), sampler.OnGrids.replicates

    def counted(self, columns, *arguments):
        assert "floods occurs in 16 of 16 runs" in capsys.readouterr().err or widths
        widths.add(len(columns))
        return replicates(self, columns, *arguments)

    monkeypatch.setattr(sampler.OnGrids, "replicates", counted)
    result = kbsi.analyze(base, THREE, "gp", 16, derived={"floods": "y > 0"}, kernels=["quadratic"], cores=1)
    assert (widths, len(result.emulator.regressors)) == ({1}, 1)
    assert np.isnan(pick(result, output="floods")).all()
    assert "floods" not in set(result.tests.output)
    assert pick(result, output="joint") == pytest.approx([0.2, 0.8, 0], abs=0.005)
    assert any(re.search(r"floods occurs in (\d+) of \1 runs", warning) for warning in result.warnings)


@pytest.mark.long
def test_a_rare_event_leaves_the_other_outputs_numbers_as_they_are():
    def model(x):
        return np.sin(4 * x[:, 0] * x[:, 1]) + x[:, 2]

    def study(limit):
        return kbsi.analyze(
            model, THREE, "gp", 40, rounds=1, derived={"top": f"y > {limit}"}, kernels=["l1"], measures=[]
        )

    usual, rare = study(1), study(1.85)
    assert 0 < pick(rare.outputs, output="top", statistic="mean") < 0.05
    assert (
        rare.indices[usual.indices.columns]
        .query("output == 'y'")
        .equals(usual.indices.query("output == 'y'"))
    )


def test_an_exact_emulator_gets_narrow_intervals_that_hold_for_every_kernel():
    """A linear model's AFs are normal, and so each kernel's D has a closed form."""
    shares = np.array([0.64, 0.35, 0.01])
    result = kbsi.analyze(lambda x: x @ np.sqrt(shares), dict.fromkeys(units(3), stats.norm()), "gp", 30)
    discrepancies = {
        "quadratic": lambda v: v**2,
        "l1": lambda v: v,
        "gaussian": lambda v: 1 - 1 / np.sqrt(1 + v),  # with α = 1 / 4
        "laplacian": lambda v: 1 - 2 * np.exp(v / 2) * stats.norm.sf(np.sqrt(v)),  # with α = 1 / √2
    }
    for kernel, discrepancy in discrepancies.items():
        truth = np.sqrt(discrepancy(shares) / discrepancy(1))
        for order in ("first", "total"):
            low, high = (pick(result, end, kernel=kernel, order=order) for end in ("low", "high"))
            assert ((low <= truth) & (truth <= high)).all(), (kernel, order)
            assert (high - low).max() < 0.008
