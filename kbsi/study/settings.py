"""The top-level keys of a study file, each with its type and default."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from kbsi.base.errors import InputError, listing, nearest
from kbsi.base.options import Count, OneOrMore, Real, Section
from kbsi.conditions.observations import Observation
from kbsi.indices.measures import MEASURES
from kbsi.methods import DEFAULT_METHOD, METHODS
from kbsi.methods.gradients import scaled
from kbsi.study.declarations import with_labels_apart
from kbsi.study.fidelity import Fidelity
from kbsi.study.sections import Dependence, Label, Model, Resources, Structure, validated
from kbsi.version import FORMAT


class Settings(Section):
    """The keys of a study file."""

    format: Count = Field(FORMAT, description="The version of this file format.")
    name: str = Field("study", min_length=1, max_length=100, description="The default is the file's stem.")
    seed: Count = Field(0, ge=0, description="The same seed gives the same runs and numbers.")
    inputs: dict[str, Any] = Field(description="Each input's law, or the path of a SALib parameter file.")
    vary: OneOrMore[str] | None = Field(
        None, min_length=1, description="The inputs that vary. The others are fixed at their medians."
    )
    dependence: Dependence | None = Field(None, description="Without it, declared inputs are independent.")
    groups: dict[str, OneOrMore[str]] = Field({}, description="Analysed beside the single inputs.")
    model: Model | None = None
    fidelity: Fidelity | None = Field(
        None, description="Cheaper levels of the simulator, such as coarser meshes."
    )
    outputs: OneOrMore[str] | None = Field(None, min_length=1, description="The default is y, or y1, y2, ...")
    derived: dict[str, str] = Field({}, description="Further outputs, as expressions. They cost no run.")
    observations: dict[str, Observation] = Field(
        {}, description="Measured outputs, to find which inputs fit."
    )
    methods: dict[str, dict[str, Any]] = Field(
        {DEFAULT_METHOD: {}}, description="Emulators share their runs."
    )
    measures: OneOrMore[str] | None = Field(
        None, description="Further ones: interactions, shapley, hsic. An empty list turns the defaults off."
    )
    gradients: dict[str, dict[str, str] | str] = Field(
        {}, description="For an output, the outputs that are its derivatives: by input, or as one series."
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
    as_is: OneOrMore[str] = Field(
        [], description="Outputs, or a table's inputs, whose values only look like markers or angles."
    )
    on_failure: Literal["stop", "drop"] = "stop"
    resources: Resources = Resources.model_validate({})
    sweep: dict[str, list[Any]] | None = Field(
        None, description='{name: [values]}: a study for each value of "{{name}}".'
    )

    labels: dict[str, Label] = Field({}, description="Each input's and output's unit and description.")
    structures: dict[str, Structure] = Field({}, description="Each field's axes, and each angle's period.")

    @property
    def passed(self) -> list[str]:
        """Returns the names under which the simulator gets values, but for a seed."""
        return [*self.inputs, *([self.fidelity.name] if self.fidelity else [])]

    @property
    def with_axes(self) -> list[str | None]:
        """Returns the outputs that are declared as fields. If the only output is one, None follows it."""
        names: list[str | None] = [name for name, each in self.structures.items() if each.axes]
        return [*names, None] if names and self.outputs == names[:1] else names

    @model_validator(mode="before")
    @classmethod
    def _labels_apart(cls, content: Any) -> Any:
        """Moves the labels apart: they change no number, so only the report may depend on them."""
        return with_labels_apart(content) if isinstance(content, dict) else content

    @field_validator("methods", mode="before")
    @classmethod
    def _bare_names(cls, value: Any) -> Any:
        if isinstance(value, str | list):
            value = dict.fromkeys([value] if isinstance(value, str) else map(str, value))
        if not isinstance(value, dict):
            return value
        if not value:
            raise ValueError(f"name at least one of {listing(METHODS)}")
        return {name: {} if given is None else given for name, given in value.items()}

    @field_validator("measures")
    @classmethod
    def _known_measures(cls, names: list[str] | None) -> list[str] | None:
        if unknown := [name for name in names or [] if name not in MEASURES]:
            raise ValueError(f"'{unknown[0]}' is no measure. {nearest(unknown[0], MEASURES).rstrip('.')}")
        return names

    @model_validator(mode="after")
    def _with_gradients(self) -> Settings:
        """Adds the gradients to the outputs, since they are read and stored like outputs."""
        for own in self.gradients.values() if self.outputs else ():
            assert self.outputs
            names = [scaled(text)[1] for text in ([own] if isinstance(own, str) else own.values())]
            self.outputs.extend(
                name for name in names if name not in self.outputs and name not in self.derived
            )
        return self

    @field_validator("format")
    @classmethod
    def _known(cls, value: int) -> int:
        if value != FORMAT:
            raise ValueError(f"this kbsi reads format {FORMAT}. Upgrade kbsi")
        return value


def method_options(settings: Settings) -> dict[str, Section]:
    """Returns each method's validated options, in the order of the registry."""
    if unknown := [name for name in settings.methods if name not in METHODS]:
        raise InputError(f"methods.{unknown[0]}: unknown key. {nearest(unknown[0], METHODS)}")
    return {
        name: validated(method.Options, settings.methods[name], f"methods.{name}")
        for name, method in METHODS.items()
        if name in settings.methods
    }
