"""The library's entry points: the same stages as the pipeline, in memory."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from kbsi.base.errors import InputError, nearest
from kbsi.emulators.emulator import Emulator
from kbsi.methods import DEFAULT_METHOD, METHODS
from kbsi.result import Result
from kbsi.simulators.base import Simulator
from kbsi.simulators.hosts import InProcess
from kbsi.simulators.python import KeywordModel, VectorisedModel, calling_style
from kbsi.simulators.runs import Runs
from kbsi.stages.aggregating import aggregate
from kbsi.stages.in_memory import analyse
from kbsi.study.from_table import study_of_tables
from kbsi.study.loading import with_salib
from kbsi.study.sections import Model, validated
from kbsi.study.study import Settings, Study
from kbsi.system import archive
from kbsi.tables import salib
from kbsi.tables.reading import from_memory
from kbsi.tables.text import check_file


def analyze(
    model: Callable[..., Any],
    inputs: Mapping[str, Any],
    method: str = DEFAULT_METHOD,
    runs: int | None = None,
    *,
    outputs: Sequence[str] | None = None,
    derived: Mapping[str, str] | None = None,
    measures: Sequence[str] | None = None,
    gradients: Mapping[str, Mapping[str, str] | str] | None = None,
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
    `rounds` for gp, `local` for nw, and `estimator`, `m1`, `m` and `M` for direct.
    """
    if not callable(model):
        raise InputError("model: give a function. For runs that are already made, use kbsi.analyze_runs.")
    content = _content(
        method,
        {"runs": runs, **options},
        inputs=inputs,
        outputs=outputs,
        derived=derived,
        measures=measures,
        gradients=gradients,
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
    study = Study(settings, seeded, dependency_model=custom).checked()
    return _result(study, (VectorisedModel if vectorised else KeywordModel)(host))


def analyze_runs(
    x: Any,
    y: Any,
    inputs: Mapping[str, Any] | Sequence[str] | None = None,
    method: str = DEFAULT_METHOD,
    *,
    outputs: Sequence[str] | None = None,
    derived: Mapping[str, str] | None = None,
    measures: Sequence[str] | None = None,
    gradients: Mapping[str, Mapping[str, str] | str] | None = None,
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
    content = _content(
        method,
        options,
        inputs=inputs,
        outputs=outputs,
        derived=derived,
        measures=measures,
        gradients=gradients,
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
    given = {"data": "x", "failed_value": [] if failed_value is None else failed_value}
    model, custom = validated(Model, given), dependence if callable(dependence) else None
    return _result(*study_of_tables(content, from_memory(x, "x"), from_memory(y, "y"), model, custom))


def load_emulator(path: str | os.PathLike[str]) -> Emulator:
    """An emulator that `kbsi run` or `Result.save` wrote, such as results/well/emulator-gp.zip."""
    check_file(Path(path), 2**40)
    try:
        state = archive.load(Path(path))
        return Emulator.from_state(state, METHODS[state["method"]].regressor)  # type: ignore[arg-type]
    except InputError:
        raise
    except (*archive.DAMAGE, TypeError, ValueError):
        raise InputError(
            f"{path} is no kbsi emulator, or is damaged. Run its study again to write it anew."
        ) from None


def _content(method: str, options: dict[str, Any], **keys: Any) -> dict[str, Any]:
    if method not in METHODS:
        raise InputError(f"method: '{method}' is unknown. {nearest(method, METHODS)}")
    own = list(METHODS[method].Options.model_fields)
    if unknown := set(options) - set(own):
        raise InputError(
            f"'{min(unknown)}' is no keyword for the {method} method. {nearest(min(unknown), [*keys, *own])}"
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


def _result(study: Study, source: Simulator | Runs) -> Result:
    found, emulator = analyse(study, source)
    return Result(aggregate(study, [found]), emulator)
