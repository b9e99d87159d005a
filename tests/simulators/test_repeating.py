"""A run's result must depend on its own inputs alone, which one repeated run checks."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kbsi import InputError, StudyError, analyze
from kbsi.pipeline.plan import Repeats
from kbsi.pipeline.stored_runs import StoredRuns
from kbsi.simulators.hosts import InProcess
from kbsi.simulators.python import KeywordModel, VectorisedModel, calling_style
from kbsi.simulators.store import Store
from kbsi.stages import sampling
from kbsi.study.loading import load_content
from kbsi.study.sections import validated
from kbsi.study.settings import Settings
from kbsi.study.study import Study
from tests.support.helpers import THREE, UNIT, count_lines
from tests.support.simulating import shell


def runs_of(function, size=64, inputs=3, method="gp", store=None, outputs=None):
    content = {"inputs": {f"x{j + 1}": UNIT for j in range(inputs)}, "methods": method, "outputs": outputs}
    settings, host = validated(Settings, content), InProcess(function)
    vectorised, seeded = calling_style(host.signature, settings.passed, None)
    study = Study(settings, seeded)
    simulator = (VectorisedModel if vectorised else KeywordModel)(host, (), outputs)
    design = study.methods[method].design(size)
    made = sampling.simulate(study, simulator, design, slice(0, design.size), store)
    return sampling.gather(study, design, [chunk for chunk, _ in made])


COUPLED = {
    "norm": lambda x: x[:, 0] * np.linalg.norm(x),
    "running sum": lambda x: np.cumsum(x)[:: x.shape[1]],
    "scaled to its peak": lambda x: x[:, 0] / x[:, 0].max(),
    "bounded": lambda x: np.maximum(x[:, 0], np.max(x[:, 1])),
    "first row": lambda x: x[:, 0] + x[0][1],
    "by name": lambda x: {"a": x[:, 0], "b": 1e-9 * x[:, 1] * x.mean()},
    "field": lambda x: x[:, :1, None] * np.ones((3, 4)) / x.sum(),
    "listed": lambda x: [{"y": a * x.sum()} for a in x[:, 0]],
    "seeded": lambda x, seed: x[:, 0] * np.linalg.norm(x) + [np.random.default_rng(s).random() for s in seed],
}


@pytest.mark.parametrize("case", COUPLED)
def test_a_function_whose_rows_depend_on_one_another_is_refused_at_every_start(tmp_path, case):
    for store in (None, Store(tmp_path), Store(tmp_path)):
        with pytest.raises(InputError, match="`axis=1`"):
            runs_of(COUPLED[case], store=store)


def unpacking(p):
    a, b, c, d = p
    return a + 2 * b + c * d


@pytest.mark.parametrize("size", [4, 12, 64])
@pytest.mark.parametrize(("function", "inputs"), [(unpacking, 4), (lambda p: p[0] * np.exp(p[11]), 12)])
def test_a_function_of_one_run_is_not_analysed_transposed(function, inputs, size):
    with pytest.raises(InputError, match=r"`x1, x2, .* = x\.T`"):
        runs_of(function, size, inputs)


def test_the_check_costs_a_few_runs_and_none_on_a_rerun(tmp_path):
    sizes = []

    def function(x):
        sizes.append(len(x))
        return x[:, 0]

    runs = runs_of(function, store=Store(tmp_path))
    assert runs.y[:, 0].tolist() == runs.x[:, 0].tolist()
    assert 64 < sum(sizes) <= 68
    assert sum(len(x) for x, _ in Store(tmp_path).calls_with_inputs()) == 64
    sizes.clear()
    runs_of(function, store=Store(tmp_path))
    assert not sizes


def in_one_system(x):
    return solve_ivp(lambda t, y: -(1 + 3 * x[:, 0]) * y, (0, 1), 1 + x[:, 1]).y[:, -1]


def in_place(x):
    x *= 2
    return x.astype(np.float32) @ np.float32([1, 2, 3])


@pytest.mark.parametrize("method", ["gp", "direct"])
@pytest.mark.parametrize(
    "function",
    [
        in_one_system,
        in_place,
        lambda x: {"y": x[:, 0], "imbalance": (x / 7) @ [7, 7, 7] - x.sum(axis=1)},
        lambda x: np.where(x[:, 0] < 0.9, np.nan, x[:, 1]),
        lambda x, seed: x[:, 0] + [np.random.default_rng(s).normal() for s in seed],
    ],
)
def test_a_sound_function_passes(function, method):
    assert np.isfinite(runs_of(function, 3000, method=method).y).any()


@pytest.mark.parametrize("steps", [1, 3, 8, 55])
def test_an_entry_that_all_runs_share_is_no_output(steps):
    runs = runs_of(lambda x: {"y": x[:, 0], "t": np.arange(steps), "dt": 0.1})
    assert (runs.outputs, runs.y[:, 0].tolist()) == (["y"], runs.x[:, 0].tolist())


def noisy_functions():
    rng = np.random.default_rng(0)
    return [
        lambda x: x[:, 0] + 1e-3 * rng.normal(size=len(x)),
        lambda x: x[:, 0] + (x[:, 1] > 0.85) * 0.3 * rng.random(len(x)),
        lambda x: rng.poisson(1 + 5 * x[:, 0]),
        lambda x, seed: x[:, 0] + np.random.default_rng(seed).normal(size=len(x)),
        lambda x1, x2, x3: x1 + 1e-3 * rng.normal(),
        lambda x1, x2, x3: x1 + (x2 > 0.8) * rng.normal(),
        lambda x1, x2, x3: x1 + (x3 < 0.15) * rng.random(),
        lambda x1, x2, x3: float(rng.random() < 0.2 + 0.6 * x1),
    ]


@pytest.mark.parametrize("function", noisy_functions())
def test_noise_suits_an_emulator_and_stops_the_direct_method(tmp_path, function):
    assert not runs_of(function).failed.any()
    with pytest.raises(InputError, match=r"is random.*`seed`"):
        runs_of(function, 3000, method="direct")


def test_a_function_that_remembers_earlier_runs_stops_the_direct_method():
    peak = 0

    def never_reset(x1, x2, x3):
        nonlocal peak
        peak = max(peak, x1 * x2)
        return peak + x3

    with pytest.raises(InputError, match="remembers earlier runs"):
        runs_of(never_reset, 3000, method="direct")


def test_repeating_costs_a_hundredth_and_nothing_on_a_rerun_and_allows_for_rounding(tmp_path):
    rng, calls = np.random.default_rng(0), []

    def function(x1, x2, x3):
        calls.append(x1)
        return max(x1 - 0.05, 0) + (len(calls) > 2) * 1e-12 * rng.random()

    size = len(runs_of(function, 1500, method="direct", store=Store(tmp_path)).y)
    made = len(calls)
    assert size < made < 1.015 * size
    runs_of(function, 1500, method="direct", store=Store(tmp_path))
    assert len(calls) == made


def test_a_question_about_direct_runs_carries_them():
    with pytest.raises(StudyError, match="-999") as raised:
        analyze(lambda x: np.where(x[:, 2] > 0.9, -999, x[:, 0]), THREE, "direct", 3000)
    runs = raised.value.runs
    assert len(runs) > 1500
    assert (runs.y == runs.x1.where(runs.x3 <= 0.9, -999)).all()


def test_an_output_that_is_not_analysed_may_be_random():
    rng = np.random.default_rng(0)
    runs = runs_of(lambda x1, x2, x3: {"y": x1, "took": rng.random()}, 3000, method="direct", outputs=["y"])
    assert runs.outputs == ["y"]


def test_a_command_is_repeated_once_for_the_direct_method(tmp_path):
    def start(printed):
        model = shell(f"echo >> {tmp_path}/calls; echo {printed}", "{{x1}}", "{{x2}}", "{{x3}}")
        loaded = load_content({"inputs": THREE, "model": model, "methods": "direct"}, tmp_path)
        study, stored = loaded.study, StoredRuns(loaded, tmp_path / "out", Repeats(changed="new"))
        simulator, store = stored.simulator, stored.store
        made = sampling.simulate(study, simulator, study.methods["direct"].design(3000), slice(0, 5), store)
        return sum(is_new for _, is_new in made)

    assert start("$1") + start("$1") + 1 == count_lines(tmp_path / "calls")
    for _ in range(2):
        with pytest.raises(InputError, match=r"write \{\{seed\}\}"):
            start(f"$(wc -l < {tmp_path}/calls)")
