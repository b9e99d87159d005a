"""A validated study."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

from pydantic import Field, field_validator

from kbsi.anova.direct import ladder
from kbsi.anova.paired import paired_cost
from kbsi.emulators.training import fewest_runs
from kbsi.errors import InputError
from kbsi.indices.tally import Request
from kbsi.indices.targets import JOINT
from kbsi.inputs.law import InputLaw, Split
from kbsi.study.declarations import check_known, kernels_from, law_from
from kbsi.study.derived import check_derived
from kbsi.study.sections import (
    MOST_DIRECT,
    Count,
    Dependence,
    Direct,
    Methods,
    Model,
    OneOrMore,
    Real,
    Resources,
    Section,
    validated,
)
from kbsi.version import FORMAT

MOST_INPUTS = 1000
_GROWTH = 1.4  # of the runs, from one round to the next


class Settings(Section):
    """The keys of a study file."""

    format: Count = Field(FORMAT, description="The version of this file format.")
    name: str = Field("study", min_length=1, max_length=100, description="The default is the file's stem.")
    seed: Count = Field(0, ge=0, description="The same seed gives the same runs and numbers.")
    inputs: dict[str, Any] = Field(description="Each input's law, or the path of a SALib parameter file.")
    dependence: Dependence | None = Field(None, description="Without it, declared inputs are independent.")
    groups: dict[str, OneOrMore[str]] = Field({}, description="Analysed beside the single inputs.")
    model: Model | None = None
    outputs: OneOrMore[str] | None = Field(None, min_length=1, description="The default is y, or y1, y2, ...")
    derived: dict[str, str] = Field({}, description="Further outputs, as expressions. They cost no run.")
    methods: Methods = Field(
        Methods.model_validate("gp"), description="gp and nw share their simulator runs."
    )
    kernels: OneOrMore[Any] = Field(["quadratic", "l1", "gaussian", "laplacian"], min_length=1)
    q: Real = Field(
        0.5, gt=0, description="The exponent. With 0.5 the quadratic kernel gives Sobol' indices."
    )
    level: Real = Field(0.95, ge=0.5, lt=1, description="Of intervals. Tests use 1 - level.")
    standardise: bool = Field(False, description="Give every output the same weight in the joint index.")
    tolerance: Real | None = Field(
        None, gt=0, lt=1, description="Run in rounds until every half-width is within it."
    )
    on_failure: Literal["stop", "drop"] = "stop"
    resources: Resources = Resources.model_validate({})
    sweep: dict[str, list[Any]] | None = Field(
        None, description='{name: [values]}: a study for each value of "{{name}}".'
    )

    @field_validator("format")
    @classmethod
    def _known(cls, value: int) -> int:
        if value != FORMAT:
            raise ValueError(f"this kbsi reads format {FORMAT}. Upgrade kbsi")
        return value


@dataclass(frozen=True)
class Study:
    settings: Settings
    seeded: bool = False  # the simulator takes a seed
    table_runs: int = 0  # of a study whose runs come from a table
    notes: Sequence[str] = ()  # what was understood and assumed
    warnings: Sequence[str] = ()
    dependency_model: Callable[..., Any] | None = None
    rescrambled: bool = False  # the emulators' design has a scrambling of its own, so as to reuse other runs

    def check(self) -> None:
        settings, names = self.settings, list(self.settings.inputs)
        if not 0 < len(names) <= MOST_INPUTS:
            raise InputError(f"inputs: declare from 1 to {MOST_INPUTS:,} inputs.")
        _check_names(names, settings.groups, settings.outputs or [], self.law.names)
        _check_names([], {}, [*(settings.outputs or []), *settings.derived], self.law.names, "derived")
        check_derived(settings.derived, self.law.names, settings.outputs)
        for method in self.methods:
            self.rounds(method)
        if self.reuses and not (settings.model and settings.model.launched):
            raise InputError(
                f"methods.{self.reuses[0]}.reuse: only a simulator that kbsi launches has stored runs. "
                f"Remove this key."
            )
        self.request  # noqa: B018 (validates the kernels)

    def check_outputs(self, outputs: Sequence[str]) -> None:
        """What can be checked only once the runs have shown the outputs."""
        _check_names([], {}, outputs, ())
        for label, kernel in self.request.kernels.items():
            if any(isinstance(each, list) and len(each) != len(outputs) for each in kernel.diagonals()):
                raise InputError(
                    f"kernels: the weights of '{label}' need one number for each of the {len(outputs)} "
                    "outputs."
                )

    @cached_property
    def law(self) -> InputLaw:
        return law_from(self.settings.inputs, self.dependency_model or self.settings.dependence, self.seeded)

    @cached_property
    def splits(self) -> list[Split]:
        return self.law.splits(self.settings.groups)

    @cached_property
    def request(self) -> Request:
        settings = self.settings
        return Request(kernels_from(settings.kernels), settings.q, settings.level, settings.standardise)

    @property
    def methods(self) -> list[str]:
        return [name for name, options in self.settings.methods if options is not None]

    @property
    def emulators(self) -> list[str]:
        return [method for method in self.methods if method != "direct"]

    @property
    def reuses(self) -> list[str]:
        """The methods that also fit to stored runs from outside their design."""
        return [method for method in self.emulators if self.options(method)["reuse"]]

    def options(self, method: str) -> dict[str, Any]:
        """With the defaults filled in."""
        given = getattr(self.settings.methods, method)
        options: dict[str, Any] = given.model_dump(exclude_none=True)
        if method == "direct" and given.estimator == "paired":
            return options | self._paired_sizes(given)
        usual = {"gp": max(60, 12 * self.law.d), "nw": 1000, "direct": 100_000 * max(1, self.law.d // 5)}[
            method
        ]
        return {"runs": self.table_runs or usual * (5 if self.settings.tolerance else 1)} | options

    def rounds(self, method: str) -> list[int]:
        """The runs made by the end of each round.

        They do not depend on the tolerance, so a tighter one goes on.
        """
        options, model = self.options(method), self.settings.model
        ceiling = options["runs"]
        in_rounds = self.settings.tolerance and not self.table_runs and not (model and model.results)
        if method == "direct":
            if options["estimator"] == "paired":
                return [ceiling]
            steps = ladder(self.law, self.splits, ceiling)
            earlier = [cost for sizes, cost in steps[:-1] if sizes.cells >= 256] if in_rounds else []
            sizes: list[int] = []
            for cost in earlier:
                sizes += [cost] if not sizes or cost >= 1.9 * sizes[-1] else []
            return [*sizes, steps[-1][1]]
        d = self.law.d - self.seeded
        if ceiling < fewest_runs(d) and not self.table_runs:
            raise InputError(
                f"methods.{method}.runs: {ceiling} runs are too few for {d} inputs. Allow at least "
                f"{fewest_runs(d)}; {10 * d} or more are usual."
            )
        if self.law.without_seed().combinations < 4:
            raise InputError(
                f"methods.{method}: the inputs have too few combinations for an emulator. Use direct."
            )
        sizes = [max(24, 3 * d)]
        while sizes[-1] < ceiling:
            sizes.append(4 * round(_GROWTH * sizes[-1] / 4))
        return [*(sizes[:-1] if in_rounds else []), ceiling]

    def described(self) -> dict[str, Any]:
        """For the manifest: plain data, with the defaults filled in."""
        settings = self.settings.model_dump(exclude_none=True, by_alias=True, exclude={"inputs", "kernels"})
        inputs = {name: _described_law(law) for name, law in self.settings.inputs.items()}
        kernels = [kernel.settings() for kernel in self.request.kernels.values()]
        methods = {method: self.options(method) for method in self.methods}
        custom = {"dependence": {"copula": "a Python function"}} if self.dependency_model else {}
        return settings | {"inputs": inputs, "kernels": kernels, "methods": methods} | custom

    def state(self) -> dict[str, Any]:
        state = {
            name: getattr(self, name) for name in ("seeded", "table_runs", "notes", "warnings", "rescrambled")
        }
        return state | {"settings": self.settings.model_dump(exclude_none=True, by_alias=True)}

    @staticmethod
    def from_state(state: dict[str, Any]) -> Study:
        return replace(Study(**state), settings=validated(Settings, state["settings"]))

    def _paired_sizes(self, given: Direct) -> dict[str, int]:
        if self.settings.tolerance:
            raise InputError(
                "tolerance: the paired estimator has fixed sizes. Remove the tolerance, or use the default "
                "estimator."
            )
        m = given.m or 2000

        def sizes() -> dict[str, int]:
            return {"m1": given.m1 or (1000 if given.m else max(16, m // 2)), "m": m, "M": given.M or m}

        ceiling = given.runs or MOST_DIRECT
        while not given.m and m > 20 and paired_cost(len(self.splits), **sizes()) > ceiling:
            m = m * 9 // 10
        cost = paired_cost(len(self.splits), **sizes())
        if cost > ceiling:
            raise InputError(
                f"methods.direct.runs: these sizes need {cost:,} runs. Allow that many, or lower m1 and m."
            )
        return sizes() | {"runs": cost}


def _described_law(law: Any) -> dict[str, Any]:
    if isinstance(law, Mapping):
        return dict(law)
    if not hasattr(law, "kwds"):
        return {"distribution": str(law)}
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return {"distribution": f"scipy.{law.dist.name}", **dict(zip(names, law.args, strict=False)), **law.kwds}


def _check_names(
    inputs: list[str],
    groups: Mapping[str, list[str]],
    outputs: Sequence[str],
    taken: Sequence[str],
    kind: str = "outputs",
) -> None:
    for key, names in (("inputs", inputs), ("groups", list(groups)), (kind, outputs)):
        seen = set() if key == "inputs" else set(taken)
        for name in names:
            if not name.strip() or not name.isprintable() or len(name) > 200:
                raise InputError(f"{key}: {name!r:.60} is no usable name. Use 1 to 200 printable characters.")
            if name in seen or (key == kind and name == JOINT and len(names) > 1):
                raise InputError(f"{key}: the name '{name}' is already taken. Choose another.")
            seen.add(name)
    for name, members in groups.items():
        if not members:
            raise InputError(f"groups.{name}: list at least one input.")
        check_known(f"groups.{name}", members, inputs)
