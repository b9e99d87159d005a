"""Reading a command's outputs from the folder of a run."""

from __future__ import annotations

import json
import math
import re
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, field_validator, model_validator
from pydantic import Field as Key

from kbsi.errors import InputError, KbsiError
from kbsi.simulators.outcomes import Field, Layout, numbers_from
from kbsi.tables.numbers import numbers_on, parse_number
from kbsi.tables.reading import read_table

STDOUT, STDERR = "stdout.txt", "stderr.txt"


class Reader(BaseModel):
    """Where one output is: under a `json` key, after a `regex`, or in a table's `column`."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    file: str = Key(STDOUT, description="In the run's folder. The default is standard output.")
    json_key: str | None = Key(None, alias="json", description="A key, or a path such as results.peak.")
    regex: str | None = Key(None, description="Its one group is the number. The last match counts.")
    column: str | None = Key(None, description="A name, or a number from 1. The output is then a series.")
    along: str | None = Key(None, description="The column of times or frequencies.")

    @field_validator("regex")
    @classmethod
    def _compiles(cls, pattern: str | None) -> str | None:
        try:
            if pattern is not None and re.compile(pattern).groups != 1:
                raise ValueError("put exactly one pair of brackets around the number, as in 'peak = (\\S+)'")
        except re.error as error:
            raise ValueError(f"this is no regular expression ({error})") from None
        return pattern

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(way is not None for way in (self.json_key, self.regex, self.column)) != 1:
            raise ValueError("give exactly one of json, regex and column")
        if self.along and not self.column:
            raise ValueError("'along' goes with 'column'")
        return self

    def read(self, name: str, folder: Path) -> tuple[list[float], Field]:
        path = folder / self.file
        if not path.is_file():
            raise InputError(f"{self.file} was not written")
        if self.column:
            table = read_table(path, wanted=[self.column])
            values = table.column(self.column).numbers.tolist()
            axis = table.column(self.along) if self.along else None
            steps = tuple(np.nan_to_num(axis.numbers).tolist()) if axis else ()
            return values, Field(name, len(values), len(values) > 1, axis.name if axis else "", steps)
        text = path.read_text(encoding="utf-8-sig", errors="replace")
        values = self._by_pattern(text) if self.regex else self._by_key(text)
        return values, Field(name, len(values), len(values) > 1)

    def _by_pattern(self, text: str) -> list[float]:
        matches = re.findall(self.regex or "", text, re.MULTILINE)
        if not matches:
            raise InputError(f"nothing in {self.file} matches '{self.regex}'")
        number = parse_number(matches[-1])
        if number is None:
            raise InputError(f"'{matches[-1][:40]}' in {self.file} is no number")
        return [number]

    def _by_key(self, text: str) -> list[float]:
        key = self.json_key or ""
        try:
            found = _json_in(text)
            for part in [key] if key in found else key.split("."):
                found = found[int(part)] if isinstance(found, list) else found[part]
            values = numbers_from(parse_number(found) if isinstance(found, str) else found)
        except json.JSONDecodeError as error:
            raise InputError(f"{self.file} is no JSON ({error})") from None
        except (LookupError, ValueError, TypeError, RecursionError, OverflowError):
            raise InputError(f"{self.file} has no number under '{key}'") from None
        return values.ravel().tolist() or [math.nan]


def _json_in(text: str) -> Any:
    """The whole text or, after a log, its last line."""
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        return json.loads(_last_line(text))


def _last_line(text: str) -> str:
    return text.rstrip().rpartition("\n")[2]


def read_outputs(
    folder: Path, outputs: list[str] | None, readers: dict[str, Reader]
) -> tuple[list[float], Layout]:
    """Outputs without a reader are the numbers on the last line of standard output. Raises InputError."""
    values: list[float] = []
    layout: list[Field] = []
    plain = [name for name in outputs or [] if name not in readers]
    if plain or not readers:
        with (folder / STDOUT).open("rb") as stream:
            stream.seek(max(0, (folder / STDOUT).stat().st_size - 2**22))
            line = _last_line(stream.read().decode(errors="replace"))
        values = numbers_on(line)
        if not values or (plain and len(values) != len(plain)):
            raise InputError(
                f"the last line printed, '{line[:80]}', has {len(values)} numbers for {len(plain) or 1} "
                "outputs"
            )
        layout = [Field(name, 1) for name in plain] or [Field(None, len(values))]
    for name, reader in readers.items():
        try:
            numbers, field = reader.read(name, folder)
        except KbsiError as error:
            raise InputError(f"{name} cannot be read: {error}") from None
        values += numbers
        layout.append(field)
    return values, tuple(layout)
