"""Reading a command's outputs, and whether it succeeded, from the folder of a run."""

from __future__ import annotations

import codecs
import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, field_validator, model_validator
from pydantic import Field as Key

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, KbsiError, counted
from kbsi.simulators.logs import error_line, tail
from kbsi.simulators.outcomes import Field, Outcome, numbers_from
from kbsi.simulators.run_folder import STDOUT, RunFolder
from kbsi.simulators.series import interpolated, short_series
from kbsi.simulators.store import digest
from kbsi.tables.numbers import numbers_on, spice_number
from kbsi.tables.reading import read_table
from kbsi.tables.table import Column

MOST_STEPS = 20_000
Reading = tuple[list[float], Field, str]  # the values, their layout, and a remark, such as why any is missing


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"this is no regular expression ({error})") from None
    return pattern


def _valid_glob(pattern: str) -> str:
    if not Path(pattern).parts or any("**" in part and part != "**" for part in Path(pattern).parts):
        raise ValueError("give a file's name, or a pattern such as post/*/out.csv or **/out.csv")
    return pattern


Regex = Annotated[str, AfterValidator(_compiles)]
Glob = Annotated[str, AfterValidator(_valid_glob)]


class _NumberParser:
    """Reads SPICE's suffixes, and remembers any that could also be a unit."""

    def __init__(self) -> None:
        self._unclear = ""

    def __call__(self, text: str) -> float | None:
        number = spice_number(text)
        if number is not None and text.strip()[-1] in "mKNPTgt":
            self._unclear = text.strip()[-1]
        return number

    def remark(self, name: str) -> str:
        return self._unclear and (
            f"{name} has the suffix {self._unclear}, which was read as SPICE's factor "
            f"{spice_number('1' + self._unclear):g}. If it is a unit, use a regex that leaves it out"
        )


class _Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)


class Condition(_Keys):
    """Text that marks a run as failed, or as good."""

    regex: Regex = Key(min_length=1)
    file: Glob = Key(STDOUT, description="In the run's folder. The default is standard output.")

    def found(self, folder: RunFolder) -> str | None:
        """The line of the first match."""
        for path in folder.written(self.file):
            text = _text_of(path)
            if match := re.search(self.regex, text, re.MULTILINE):
                line = text[text.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0]
                return " ".join(line.split())[:200]
        return None


class Range(_Keys):
    start: float = Key(alias="from")
    to: float
    steps: int = Key(ge=2, le=MOST_STEPS, description="How many, with both ends.")


class Reader(_Keys):
    """Where one output is: under a `json` key, after a `regex`, or in a table's `column`."""

    file: Glob = Key(STDOUT, description="In the run's folder; * matches any name. Default: standard output.")
    json_key: str | None = Key(None, alias="json", description="A key, or a path such as results.peak.")
    regex: Regex | None = Key(None, description="Its one group is the number. The last match counts.")
    column: str | None = Key(None, description="A name, or a number from 1. The output is then a series.")
    along: str | None = Key(None, description="The column of times or frequencies.")
    row: int | None = Key(None, description="One row of the column: 1 is the first, and -1 the last.")
    at: Range | list[float] | None = Key(None, description="The steps to interpolate the series to.")

    @field_validator("regex")
    @classmethod
    def _one_group(cls, pattern: str | None) -> str | None:
        if pattern is not None and re.compile(pattern).groups != 1:
            raise ValueError("put exactly one pair of brackets around the number, as in 'peak = (\\S+)'")
        return pattern

    @field_validator("at", mode="before")
    @classmethod
    def _steps(cls, at: Any) -> Any:
        def number(value: Any) -> Any:
            found = spice_number(value) if isinstance(value, str) else None
            return value if found is None else found

        if at is None or isinstance(at, Range):
            return at
        if isinstance(at, dict):
            with suppress(ValueError):
                return Range.model_validate({key: number(value) for key, value in at.items()})
        else:
            steps = [number(step) for step in (at if isinstance(at, list) else [at])]
            if 0 < len(steps) <= MOST_STEPS and all(type(step) in (int, float) for step in steps):
                return steps
        raise ValueError(f"give a list of steps, or {{from: 0, to: 2, steps: 50}}, with up to {MOST_STEPS:,}")

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(way is not None for way in (self.json_key, self.regex, self.column)) != 1:
            raise ValueError("give exactly one of json, regex and column")
        if (self.along or self.row is not None) and not self.column:
            raise ValueError(f"'{'along' if self.along else 'row'}' goes with 'column'")
        if self.row == 0:
            raise ValueError(
                "rows are counted from 1, as columns are. Write 1 for the first, -1 for the last"
            )
        if self.at and (not self.along or self.row):
            raise ValueError("'at' needs 'along', the column that holds the steps, and takes no 'row'")
        if self.at and len(set(self._at)) < len(self._at):
            raise ValueError("the steps of 'at' must differ from one another")
        return self

    @property
    def _at(self) -> Array:
        if isinstance(self.at, Range):
            return np.linspace(self.at.start, self.at.to, self.at.steps)
        return np.array(self.at, float)

    def read(self, name: str, folder: RunFolder) -> Reading:
        path, parse = folder.only(self.file), _NumberParser()
        if self.column:
            values, field, gap = self._by_column(name, path, parse)
            return values, field, gap or parse.remark(name)
        values = (self._by_pattern if self.regex else self._by_key)(_text_of(path), parse)
        return values, Field(name, len(values), len(values) > 1), parse.remark(name)

    def _by_column(self, name: str, path: Path, parse: _NumberParser) -> Reading:
        table = read_table(path, wanted=[str(self.column)])
        values = _numbers_in(table.column(str(self.column)), parse)
        if self.row:
            if abs(self.row) > len(values):
                raise InputError(f"{self.file} has {counted(len(values), 'row')}, and no row {self.row}")
            return [float(values[self.row - (self.row > 0)])], Field(name, 1), ""
        if not self.along:
            return values.tolist(), Field(name, len(values), len(values) > 1), ""
        axis = table.column(self.along)
        steps, gap = _numbers_in(axis, parse), ""
        if not np.isfinite(steps).all():
            raise InputError(
                f"{table.place(int(np.isfinite(steps).argmin()))} has no number for {self.along}"
            )
        if self.at:
            gap = short_series(name, steps, self._at)
            values, steps = interpolated(steps, values, self._at), self._at
        return (
            values.tolist(),
            Field(name, len(values), len(values) > 1, axis.name, tuple(steps.tolist())),
            gap,
        )

    def _by_pattern(self, text: str, parse: _NumberParser) -> list[float]:
        matches = re.findall(self.regex or "", text, re.MULTILINE)
        if not matches:
            raise InputError(f"nothing in {self.file} matches '{self.regex}'")
        number = parse(matches[-1])
        if number is None:
            unclear = ": M can mean milli or mega" * bool(re.fullmatch(r"[\d.+-]+M\w*", matches[-1].strip()))
            raise InputError(f"'{matches[-1][:40]}' in {self.file} is no number{unclear}")
        return [number]

    def _by_key(self, text: str, parse: _NumberParser) -> list[float]:
        key = self.json_key or ""
        try:
            found = _json_in(text)
            for part in [key] if key in found else key.split("."):
                found = found[int(part)] if isinstance(found, list) else found[part]
            values = numbers_from(parse(found) if isinstance(found, str) else found)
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


def _text_of(path: Path) -> str:
    with path.open("rb") as stream:
        wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return path.read_text(encoding="utf-16" if wide else "utf-8-sig", errors="replace")


def _numbers_in(column: Column, parse: _NumberParser) -> Array:
    numbers = column.numbers.copy()
    for row in np.flatnonzero(np.isnan(numbers)).tolist() if column.texts else ():
        numbers[row] = parse(column.text(row))  # None becomes NaN
    return numbers


@dataclass(frozen=True)
class OutputReader:
    """All that judges a finished run. None of it is part of the simulator's identity."""

    outputs: list[str] | None
    readers: dict[str, Reader]
    fail_if: list[Condition]
    succeed_if: list[Condition]

    @cached_property
    def digest(self) -> str:
        """Keys that release 0.1 lacked count only where they are used, so its stored readings still hold."""
        readers = {
            name: reader.model_dump(exclude={key for key in ("row", "at") if getattr(reader, key) is None})
            for name, reader in self.readers.items()
        }
        return digest([self.outputs, readers, *self._conditions[: 2 * any(self._conditions)]])

    @cached_property
    def _conditions(self) -> list[list[dict[str, Any]]]:
        return [[each.model_dump() for each in listed] for listed in (self.fail_if, self.succeed_if)]

    @cached_property
    def _parts(self) -> dict[str, str]:
        """A digest of how each output is read and, under no name, of the conditions."""
        ways = {name: [self._printed, name] for name in self._printed} | {
            name: [reader.model_dump()] for name, reader in self.readers.items()
        }
        return {name: digest(way) for name, way in ways.items()} | {"": digest(self._conditions)}

    @cached_property
    def _printed(self) -> list[str]:
        """The outputs on the last line of standard output."""
        return [name for name in self.outputs or [] if name not in self.readers]

    def outcome(self, folder: RunFolder, log: str, stored: Outcome | None = None) -> Outcome:
        """What is read as it was for the `stored` outcome needs no file. Raises NotKeptError for the rest."""
        outcome = Outcome(log=log, reader=self.digest, readers=self._parts)
        before = stored.readers if stored and not stored.error else {}
        same = {name for name, part in self._parts.items() if before.get(name) == part}
        if "" not in same and (verdict := self._verdict(folder)):
            return replace(outcome, error=verdict)
        readings = {name: stored.part(name) for name in same - {""} if stored}
        if not readings.keys() >= set(self._printed) or not (self.readers or self._printed):
            try:
                readings |= {str(reading[1].name): reading for reading in self._from_last_line(folder)}
            except InputError as error:
                if not self.readers:
                    return replace(outcome, error=str(error))
                readings |= {name: ([math.nan], Field(name, 1), str(error)) for name in self._printed}
        for name in self.readers.keys() - readings.keys():
            readings[name] = self._read(name, folder)
        ordered = [readings[name] for name in (*self._printed, *self.readers)] or list(readings.values())
        return replace(
            outcome,
            values=[value for values, _, _ in ordered for value in values],
            layout=tuple(field for _, field, _ in ordered),
            remarks={field.name or "y": gap for _, field, gap in ordered if gap}
            | self._unwritten(folder, stored if "" in same else None),
        )

    def _verdict(self, folder: RunFolder) -> str:
        for condition in self.fail_if:
            if (line := condition.found(folder)) is not None:
                return f"{condition.file} says '{line}' (fail_if)"
        for condition in self.succeed_if:
            if condition.found(folder) is None:
                line = error_line(folder.path, about="")
                return f"nothing in {condition.file} matches '{condition.regex}' (succeed_if)" + _quoted(line)
        return ""

    def _unwritten(self, folder: RunFolder, stored: Outcome | None) -> dict[str, str]:
        """A remark under no output's name, since a misspelt file would let every run pass."""
        if stored:
            return {name: text for name, text in stored.remarks.items() if not name}
        absent = [each.file for each in self.fail_if if not folder.written(each.file)]
        return {"": f"fail_if had nothing to search, since no {absent[0]} was written"} if absent else {}

    def _read(self, name: str, folder: RunFolder) -> Reading:
        try:
            return self.readers[name].read(name, folder)
        except KbsiError as error:
            line = error_line(folder.path, about=name) or error_line(folder.path, about="")
            return [math.nan], Field(name, 1), f"{name} cannot be read: {error}{_quoted(line)}"

    def _from_last_line(self, folder: RunFolder) -> list[Reading]:
        line, names = _last_line(tail(folder.only(STDOUT))), self._printed
        values, parse = numbers_on(line), _NumberParser()
        # Only where plain numbers are too few, since '3m' beside them may well be minutes.
        if len(values) < max(len(names), 1):
            values = numbers_on(line, parse)
        if not values or (names and len(values) != len(names)):
            raise InputError(
                f"the last line printed, '{line[:80]}', "
                f"has {len(values)} numbers for {len(names) or 1} outputs"
            )
        if not names:
            return [(values, Field(None, len(values)), parse.remark("the output"))]
        return [
            ([value], Field(name, 1), parse.remark("an output"))
            for name, value in zip(names, values, strict=True)
        ]


def _quoted(line: str) -> str:
    return f"; the log says '{line}'" if line else ""
