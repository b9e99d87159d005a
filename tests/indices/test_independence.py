import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbsi.indices.discrepancy import compress
from kbsi.indices.independence import RandomisationTest, holm


def test_holm_matches_a_worked_example():
    assert holm(np.array([0.01, 0.04, 0.03, 0.005])) == pytest.approx([0.03, 0.06, 0.06, 0.02])


def test_the_randomisation_test_holds_its_level_and_finds_a_gain():
    rng = np.random.default_rng(0)
    losses, randomisation = rng.exponential(size=(30, 16, 2000)) ** 2, RandomisationTest(30, 16, 999, rng)
    assert np.mean(randomisation.test(losses, 0.95).p_value <= 0.05) == pytest.approx(0.05, abs=0.015)
    losses[:, 0] /= 20
    assert np.mean(randomisation.test(losses, 0.95).p_value <= 0.05) > 0.95


@given(st.integers(0, 1000), st.integers(1, 3000), st.booleans())
def test_condensing_keeps_three_moments(seed, size, weighted):
    rng = np.random.default_rng(seed)
    values, weights = (
        rng.standard_t(3, (1, 1, size)).round(1),
        rng.dirichlet(np.ones(size))[None] if weighted else None,
    )
    nodes, mass = compress(values, weights, 12)
    for power in range(4):
        expected = np.average(values.ravel() ** power, weights=weights.ravel() if weighted else None)
        assert (mass * nodes**power).sum() == pytest.approx(expected, abs=1e-8)
