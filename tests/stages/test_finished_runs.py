"""The library pays for no run that a typo would waste, and loses none to an exception."""

import numpy as np
import pytest

import kbsi
from tests.support.helpers import THREE, base

QUICK = {"kernels": ["quadratic"], "measures": []}


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize(
    "keys",
    [
        {"derived": {"big": "flwo > 2"}},
        {"observations": {"flwo": {"value": 1, "std": 0.1}}},
        {"derived": {"late": "level[4]"}},
        {"gradients": {"flow": {"x1": "dflow"}}},
    ],
)
def test_a_typo_is_refused_after_the_first_run(keys, vectorised):
    made = []

    def one(x1, x2, x3):
        made.append(x1)
        return {"flow": x1 + x2, "level": [x1, x2, x3]}

    with pytest.raises(kbsi.InputError) as raised:
        kbsi.analyze((lambda x: [one(*row) for row in x]) if vectorised else one, THREE, **keys)
    assert list(raised.value.runs.x1) == made and len(made) == 1


@pytest.mark.parametrize("options", [{}, {"rounds": 2}, {"method": "direct", "runs": 2000}])
def test_ctrl_c_carries_the_finished_runs(options, short_chains):
    made = []

    def interrupted(x1, x2, x3):
        if len(set(made)) == 35:
            raise KeyboardInterrupt
        made.append((x1, x2, x3))
        return {"y": x1 + 2 * x2, "picture": np.full((2, 3), x3)}

    with pytest.raises(KeyboardInterrupt) as raised:
        kbsi.analyze(interrupted, THREE, **QUICK, **options)
    runs = raised.value.runs
    assert set(zip(runs.x1, runs.x2, runs.x3, strict=True)) == set(made)
    assert runs.y.to_numpy() == pytest.approx(runs.x1 + 2 * runs.x2)
    assert np.stack(runs.picture)[:, 1, 2] == pytest.approx(runs.x3)


def test_an_error_in_the_analysis_carries_them_too():
    def faulty_kernel(r, s):
        if len(r) > 100:
            raise MemoryError
        return (r * s).sum(axis=1) ** 2

    with pytest.raises(MemoryError) as raised:
        kbsi.analyze(base, THREE, "nw", 30, kernels=[faulty_kernel], cores=1)
    runs = raised.value.runs
    assert len(runs) == 30 and runs.y.to_numpy() == pytest.approx(runs.x1 + 2 * runs.x2)
