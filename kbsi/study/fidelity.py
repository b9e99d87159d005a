"""A simulator's levels of fidelity, as a study declares them and as a table shows them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing, nearest
from kbsi.base.options import Count, Section
from kbsi.inputs.marginals import Level, Value
from kbsi.study.sections import Seconds

FEWEST_COSTLY, FEWEST_CHEAP, MOST_LEVELS = 5, 10, 3


class FidelityLevel(Section):
    value: Any
    """What the simulator gets."""
    runs: Count | None = Field(default=None, ge=FEWEST_COSTLY)
    """A table's levels need none."""
    time: Seconds | None = None
    """For one run: seconds, or 20m."""

    @field_validator("value")
    @classmethod
    def _number_or_label(cls, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, str | int | float) or value != value:
            raise ValueError("give a number or a label")
        return value


class Fidelity(Section):
    name: str
    """Under which the simulator gets the level."""
    levels: list[FidelityLevel] = Field(min_length=1, max_length=MOST_LEVELS)
    """The cheapest first. All results are those of the last."""
    default: SkipJsonSchema[Any] = None  # that of the function's parameter

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({level.value for level in self.levels}) < len(self.levels):
            raise ValueError("give each level a value of its own")
        return self

    def marginal(self) -> Level:
        values, runs = zip(*((level.value, level.runs or 0) for level in self.levels), strict=True)
        return Level(values, np.eye(len(values))[-1], runs, self.default)

    def in_a_table(self, columns: Mapping[str, Array], source: str) -> tuple[Fidelity, Array]:
        """Returns this section with the table's levels and their runs, and the level of each row.

        If only the last level is named, the more runs another has, the cheaper it is taken to be.
        """
        if self.name not in columns:
            raise InputError(
                f"fidelity: {source} has no column '{self.name}' among its inputs. "
                f"{nearest(self.name, columns)}"
            )
        texts = list(map(_text, columns[self.name].tolist()))
        runs = Counter(sorted(texts))
        named = {_text(level.value): level for level in self.levels}
        if absent := named.keys() - runs:
            raise InputError(
                f"fidelity: no run of {source} has {self.name} = {min(absent)}. It has {listing(runs)}."
            )
        others = {
            text: FidelityLevel(value=level_value(text))
            for text, _ in runs.most_common()
            if text not in named
        }
        if (others and len(named) > 1) or len(runs) > MOST_LEVELS:
            raise InputError(
                f"fidelity: {self.name} has the values {listing(runs)} in {source}. Keep the runs of at "
                f"most {MOST_LEVELS} levels, and name either all of them or only the last."
            )
        named = others | named
        levels = [level.model_copy(update={"runs": runs[text]}) for text, level in named.items()]
        fidelity = self.model_copy(update={"levels": levels})
        fidelity.check_runs()
        return fidelity, fidelity.marginal().levels[[list(named).index(text) for text in texts]]

    def check_runs(self) -> None:
        *cheap, costly = self.levels
        for level in self.levels:
            fewest = FEWEST_COSTLY if cheap and level is costly else max(FEWEST_CHEAP, costly.runs or 0)
            if (level.runs or 0) < fewest:
                raise InputError(
                    f"fidelity.levels: give {self.name} = {level.value} at least {fewest} runs. List the "
                    "cheapest level first: none may have fewer runs than the last."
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
