"""What a measure is, and what it is computed from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from kbsi.anova.functionals import Af, Functionals, Need, Sample
from kbsi.base.workers import Workers
from kbsi.fields.vectors import Vector
from kbsi.indices.intervals import Interval
from kbsi.indices.summaries import IndexSettings
from kbsi.indices.targets import Targets
from kbsi.inputs.law import InputLaw, InputSubset

if TYPE_CHECKING:
    import pandas as pd

Kind = TypeVar("Kind")
INTERVAL_COLUMNS = ["estimate", "low", "high"]


@dataclass(frozen=True)
class Evidence:
    """Everything that a measure can be computed from."""

    law: InputLaw
    outputs: Sequence[str]  # the columns
    vectors: Mapping[str, Vector]
    settings: IndexSettings
    functionals: Functionals
    target_sets: list[Targets]
    intervals: dict[tuple[InputSubset, Af, str, int], Interval]  # by subset, AF, kernel and set of targets
    others: list[Sample]  # the samples that belong to no one subset
    workers: Workers

    def samples(self, kind: type[Kind], role: str | None = None) -> list[Kind]:
        return [
            each for each in self.others if isinstance(each, kind) and getattr(each, "role", None) == role
        ]

    def rows(self, subset: InputSubset, af: Af) -> Iterator[tuple[str, str, list[float]]]:
        """Yields the output, the kernel and the interval of each of this AF's indices."""
        for number, targets in enumerate(self.target_sets):
            for label in self.settings.kernels:
                found = self.intervals[subset, af, label, number]
                for name, *values in zip(targets.names, found.estimate, found.low, found.high, strict=True):
                    yield name, label, values


class Measure(ABC):
    name: ClassVar[str]  # in a study's `measures`, and of its result file
    columns: ClassVar[list[str]]  # they include `output`, and `method` is added
    need: ClassVar[Need]
    sentence: ClassVar[str] = ""  # for the methods paragraph
    # With a heading, the report gets a section that holds this explanation and the measure's first rows.
    heading: ClassVar[str] = ""
    explanation: ClassVar[str] = ""

    def is_default(self, law: InputLaw, emulated: bool) -> bool:
        return False

    @abstractmethod
    def rows(self, evidence: Evidence) -> Iterator[tuple[Any, ...]]: ...

    def combined(self, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """Returns the table of the result file, from that of each method that has the measure."""
        import pandas as pd  # slow to import, and a simulator's job does without

        own = [table.assign(method=method) for method, table in tables.items() if len(table)]
        columns = ["method", *self.columns]
        return pd.concat(own, ignore_index=True)[columns] if own else pd.DataFrame(columns=columns)
