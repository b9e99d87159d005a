import numpy as np
import pytest

import kbsi
from kbsi.emulators.nw.smoother import Smoother
from tests.support.helpers import THREE, base, units


def test_the_weights_are_those_of_weighted_least_squares():
    rng = np.random.default_rng(0)
    runs, point, metric, y = (
        rng.normal(size=(50, 2)),
        rng.normal(size=(1, 2)),
        rng.normal(size=(2, 2)),
        rng.normal(size=50),
    )
    kernel = np.exp(-(((runs - point) @ metric.T) ** 2).sum(axis=1) / 2)
    assert Smoother(runs, metric, np.zeros((0, 2))).weights(point) @ y == pytest.approx(
        np.average(y, weights=kernel)
    )
    line = np.linalg.lstsq(np.c_[np.ones(50), runs - point] * kernel[:, None] ** 0.5, y * kernel**0.5)[0]
    assert Smoother(runs, metric, 1e3 * np.eye(2)).weights(point) @ y == pytest.approx(line[0], abs=1e-6)


@pytest.mark.long
def test_one_oblique_direction_among_ten_inputs_is_found():
    result = kbsi.analyze(
        lambda x: np.cos(x @ np.linspace(2, 0.5, 10)), units(10), "nw", 400, kernels=["quadratic"]
    )
    score = result.manifest["emulators"]["nw"]["y"]
    assert score["q2"] > 0.95
    assert "rank-" in score["form"]


@pytest.mark.parametrize("local", ["constant", "linear"])
def test_the_local_fit_can_be_chosen(local):
    result = kbsi.analyze(base, THREE, "nw", 40, local=local, kernels=["quadratic"])
    assert result.manifest["emulators"]["nw"]["y"]["form"].startswith(f"locally {local}")
