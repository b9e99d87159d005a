"""Variance that lies beyond the range of the runs."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

import kbsi
from benchmarks.mechanistic import MODELS
from kbsi.emulators.extrapolation import Tails


@dataclass
class Line:
    """The least-squares line, as far as `Tails` needs a regressor."""

    x: np.ndarray
    y: np.ndarray

    def restricted(self, rows):
        return replace(self, x=self.x[rows], y=self.y[rows])

    def predict(self, x):
        return np.polyval(np.polyfit(self.x, self.y, 1), x)


def test_a_tail_is_stretched_by_the_error_of_predicting_its_runs():
    x = np.arange(24.0)
    assert [(tails := Tails.of(Line(x, x))).below, tails.above] == pytest.approx([0, 0], abs=1e-9)
    # Beyond 21 the slope doubles, so the line predicts half of the last two runs' excess.
    tails = Tails.of(Line(x, x + np.maximum(x - 21, 0)))
    assert tails.above == pytest.approx(10 / 2)
    assert tails.stretched(np.array([3.0, 25, 26])) == pytest.approx([3, 25, 31])


@pytest.mark.long
def test_a_regime_just_beyond_the_runs_brings_a_warning_and_wide_intervals():
    model = MODELS["runaway"]
    truth = stats.sobol_indices(func=lambda x: model.function(x.T), n=2**15, dists=model.laws, rng=0)
    result = kbsi.analyze(model.function, model.inputs, "gp", 120, kernels=["quadratic"], measures=[], seed=1)
    assert any("beyond the range of the runs" in warning for warning in result.warnings)
    rows = result.indices.query("order == 'total'").set_index("input").loc[list(model.inputs)]
    assert ((rows.low < truth.total_order) & (truth.total_order < rows.high)).sum() >= 4
