"""The library's entry points: the same stages as the pipeline, in memory."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from threadpoolctl import threadpool_limits

from kbsi import archive
from kbsi.emulators.emulator import Emulator
from kbsi.errors import InputError, nearest
from kbsi.inputs.design import Design
from kbsi.machine import available_cores
from kbsi.result import Result
from kbsi.simulators.hosts import InProcess
from kbsi.simulators.python import KeywordModel, VectorisedModel, calling_style
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store
from kbsi.stages import sampling
from kbsi.stages.aggregating import aggregate
from kbsi.stages.estimating import Estimated, estimate, functionals, precise_enough
from kbsi.stages.fitting import fit
from kbsi.study.from_table import study_of
from kbsi.study.loading import checked, with_salib
from kbsi.study.sections import Methods, Model, validated
from kbsi.study.study import Settings, Study
from kbsi.tables import salib
from kbsi.tables.dataset import dataset_from
from kbsi.tables.reading import from_memory
from kbsi.tables.text import check_file

_REMEDY = (
    "Mend the model, or pass on_failure='drop' to go on without these runs. This error's `runs` holds them."
)


def analyze(
    model: Callable[..., Any],
    inputs: Mapping[str, Any],
    method: str = "gp",
    runs: int | None = None,
    *,
    outputs: Sequence[str] | None = None,
    derived: Mapping[str, str] | None = None,
    dependence: Mapping[str, Any] | Callable[..., Any] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    kernels: Sequence[Any] | None = None,
    q: float = 0.5,
    level: float = 0.95,
    seed: int = 0,
    on_failure: str = "stop",
    tolerance: float | None = None,
    standardise: bool = False,
    vectorised: bool | None = None,
    **options: Any,
) -> Result:
    """Run `model` on a design, and return its sensitivity indices and independence tests.

    `model` takes a (runs, inputs) array, or one keyword for each input. `inputs` maps each name to a frozen
    SciPy distribution or to a mapping as in a study file, or is a SALib problem. `method` is "gp", "nw" or
    "direct". The keywords take what the study file's keys take, and `options` are the method's own:
    `local` for nw, and `estimator`, `m1`, `m` and `M` for direct.
    """
    if not callable(model):
        raise InputError("model: give a function. For runs that are already made, use kbsi.analyze_runs.")
    content = _content(
        method,
        {"runs": runs, **options},
        inputs=inputs,
        outputs=outputs,
        derived=derived,
        dependence=dependence,
        groups=groups,
        kernels=kernels,
        q=q,
        level=level,
        seed=seed,
        on_failure=on_failure,
        tolerance=tolerance,
        standardise=standardise,
    )
    settings, custom = validated(Settings, content), dependence if callable(dependence) else None
    Study(settings, dependency_model=custom).check()
    host = InProcess(model)
    vectorised, seeded = calling_style(host, list(settings.inputs), vectorised)
    study = checked(Study(settings, seeded, dependency_model=custom))
    simulator = (VectorisedModel if vectorised else KeywordModel)(host)

    rounds, made, emulator = study.rounds(method), None, None
    with _store_for(rounds) as store:
        for size in rounds:
            with threadpool_limits(1):
                design = sampling.design_for(study, method, size, made, emulator)
            pieces = (
                piece
                for piece, _ in sampling.simulate(study, simulator, design, slice(0, design.size), store)
            )
            made = sampling.gather(study, design, pieces)
            found, emulator = _estimated(study, method, made, design)
            if precise_enough(study, found):
                break
    return Result(aggregate(study, [found]), emulator)


def analyze_runs(
    x: Any,
    y: Any,
    inputs: Mapping[str, Any] | Sequence[str] | None = None,
    method: str = "gp",
    *,
    outputs: Sequence[str] | None = None,
    derived: Mapping[str, str] | None = None,
    dependence: Mapping[str, Any] | Callable[..., Any] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    kernels: Sequence[Any] | None = None,
    q: float = 0.5,
    level: float = 0.95,
    seed: int = 0,
    on_failure: str = "stop",
    tolerance: float | None = None,
    standardise: bool = False,
    failed_value: float | Sequence[float] | None = None,
    **options: Any,
) -> Result:
    """The same for runs that are already made: `x` and `y` are arrays or DataFrames, one row a run.

    `inputs` gives laws as for `analyze`, or only names. An input without a law takes it from `x`.
    """
    if inputs is not None and not isinstance(inputs, Mapping):
        inputs = dict.fromkeys([inputs] if isinstance(inputs, str) else map(str, inputs))
    content = _content(
        method,
        options,
        inputs=inputs or {},
        outputs=outputs,
        derived=derived,
        dependence=dependence,
        groups=groups,
        kernels=kernels,
        q=q,
        level=level,
        seed=seed,
        on_failure=on_failure,
        tolerance=tolerance,
        standardise=standardise,
    )
    settings = validated(Settings, content)
    markers = validated(
        Model, {"data": "x", "failed_value": [] if failed_value is None else failed_value}
    ).failed_value
    data = dataset_from(
        from_memory(x, "x"), from_memory(y, "y"), list(settings.inputs) or None, settings.outputs, markers
    )
    study, made = study_of(data, content, dependence if callable(dependence) else None)
    study = checked(study)
    found, emulator = _estimated(study, method, made, None)
    return Result(aggregate(study, [found]), emulator)


def load_emulator(path: str | os.PathLike[str]) -> Emulator:
    """An emulator that `kbsi run` or `Result.save` wrote, such as results/well/emulator-gp.zip."""
    check_file(Path(path), 2**40)
    try:
        return Emulator.from_state(archive.load(Path(path)))
    except InputError:
        raise
    except (*archive.DAMAGE, TypeError, ValueError):
        raise InputError(
            f"{path} is no kbsi emulator, or is damaged. Run its study again to write it anew."
        ) from None


def _content(method: str, options: dict[str, Any], **keys: Any) -> dict[str, Any]:
    if method not in Methods.model_fields:
        raise InputError(f"method: '{method}' is unknown. {nearest(method, Methods.model_fields)}")
    own = {"gp": [], "nw": ["local"], "direct": ["estimator", "m1", "m", "M"]}[method]
    if unknown := set(options) - {"runs", *own}:
        raise InputError(
            f"'{min(unknown)}' is no keyword for the {method} method. "
            f"{nearest(min(unknown), [*keys, 'runs', *own])}"
        )
    content = {
        key: value
        for key, value in keys.items()
        if value is not None and not (key == "dependence" and callable(value))
    }
    if salib.is_problem(keys["inputs"]):
        named = {"outputs": keys["inputs"]["outputs"]} if keys["inputs"].get("outputs") else {}
        content = named | with_salib(content, salib.from_problem(keys["inputs"]))
    return content | {"methods": {method: options}}


@contextmanager
def _store_for(rounds: list[int]) -> Iterator[Store | None]:
    """Each round's design holds the one before, and a store keeps those runs from being made again."""
    if len(rounds) == 1:
        yield None
        return
    with TemporaryDirectory(prefix="kbsi-") as folder:
        yield Store(Path(folder), {})


def _estimated(
    study: Study, method: str, runs: Runs, design: Design | None
) -> tuple[Estimated, Emulator | None]:
    with threadpool_limits(1):  # sums then have one order, so the numbers do not depend on the cores
        warnings = sampling.judge_failures(study, runs, design, _REMEDY)
        fitted = None if method == "direct" else fit(study, method, runs, min(available_cores(), 4))
        found = estimate(study, method, runs, fitted, functionals(study, runs, fitted), warnings)
    return found, fitted.steps[-1] if fitted else None
