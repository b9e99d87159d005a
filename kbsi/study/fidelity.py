"""A simulator's levels of fidelity, as a study declares them and as a table shows them."""

from __future__ import annotations

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.base.options import Count, Real, Section
from kbsi.inputs.marginals import Level, Value
from kbsi.study.sections import in_seconds

FEWEST_COSTLY, FEWEST_CHEAP, MOST_LEVELS = 5, 10, 3


class FidelityLevel(Section):
    value: Any = Field(description="What the simulator gets.")
    runs: Count | None = Field(None, ge=FEWEST_COSTLY, description="A table's levels need none.")
    time: Annotated[Real, BeforeValidator(in_seconds)] | None = Field(
        None, gt=0, description="For one run: seconds, or 20m."
    )

    @field_validator("value")
    @classmethod
    def _number_or_label(cls, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, str | int | float) or value != value:
            raise ValueError("give a number or a label")
        return value


class Fidelity(Section):
    name: str = Field(description="Under which the simulator gets the level.")
    levels: list[FidelityLevel] = Field(
        min_length=1,
        max_length=MOST_LEVELS,
        description="The cheapest first. All results are those of the last.",
    )
    default: Any = Field(None, description="That of the function's parameter.")

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({each.value for each in self.levels}) < len(self.levels):
            raise ValueError("give each level a value of its own")
        return self

    def marginal(self) -> Level:
        values, runs = zip(*((each.value, each.runs or 0) for each in self.levels), strict=True)
        return Level(values, np.eye(len(values))[-1], runs, self.default)

    def in_a_table(self, column: Array, source: str) -> tuple[Fidelity, Array]:
        """Returns this section with the table's levels and their runs, and the level of each row.

        If only the last level is named, the more runs another has, the cheaper it is taken to be.
        """
        texts = np.array([_text(each) for each in column.tolist()])
        named = {_text(each.value): each for each in self.levels}
        found, counts = np.unique(texts, return_counts=True)
        if absent := set(named) - set(found):
            raise InputError(
                f"fidelity: no run of {source} has {self.name} = {min(absent)}. It has {listing(found)}."
            )
        others = [text for text in found[np.argsort(-counts, kind="stable")].tolist() if text not in named]
        if (others and len(named) > 1) or len(found) > MOST_LEVELS:
            raise InputError(
                f"fidelity: {self.name} has the values {listing(found)} in {source}. Keep the runs of at "
                f"most {MOST_LEVELS} levels, and name either all of them or only the last."
            )
        named = {
            text: FidelityLevel(value=level_value(text), runs=None, time=None) for text in others
        } | named
        levels = [
            each.model_copy(update={"runs": int(np.sum(texts == text))}) for text, each in named.items()
        ]
        fidelity = self.model_copy(update={"levels": levels})
        fidelity.check_runs()
        return fidelity, fidelity.marginal().levels[[list(named).index(text) for text in texts]]

    def check_runs(self) -> None:
        for each in self.levels:
            fewest = FEWEST_COSTLY if each is self.levels[-1] and self.levels[1:] else FEWEST_CHEAP
            if (each.runs or 0) < fewest:
                raise InputError(f"fidelity.levels: give {self.name} = {each.value} at least {fewest} runs.")
            if (each.runs or 0) < (self.levels[-1].runs or 0):
                raise InputError(
                    f"fidelity.levels: {self.name} = {each.value} has fewer runs than the last level. List "
                    "the cheapest level first."
                )


def level_value(text: str) -> Value:
    """Returns the level that a text stands for: an integer, another number, or a label."""
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number


def _text(value: Any) -> str:
    """Returns one spelling for each level, so that 400, 400.0 and "400" are the same."""
    if value is None:
        return "nothing"
    value = level_value(value) if isinstance(value, str) else value
    return value if isinstance(value, str) else f"{float(value):.12g}"
