"""The keys that say where a command's output is, and the reading of one output."""

from __future__ import annotations

import codecs
import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, field_validator, model_validator
from pydantic import Field as Key

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted
from kbsi.simulators.notation import Notation, NumberReader
from kbsi.simulators.outcomes import Field, numbers_from
from kbsi.simulators.run_folder import STDOUT, RunFolder
from kbsi.simulators.series import MATCH, interpolated, short_series
from kbsi.tables.embedded import first_table
from kbsi.tables.numbers import marks_overflow, spice_number
from kbsi.tables.reading import Dialect, read_table
from kbsi.tables.table import Column, Table
from kbsi.tables.times import Axis, clock_seconds, holds_times, time_axis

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
    all: bool | None = Key(None, description="Every match of the regex, as a series.")
    after: str | None = Key(
        None, min_length=1, description="Text below which the table, or the first match, is."
    )
    column: str | None = Key(None, description="A name, or a number from 1. The output is then a series.")
    along: str | None = Key(None, description="The column of the steps: numbers, clock times or dates.")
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
            found = [spice_number(value), clock_seconds(value)] if isinstance(value, str) else []
            return next((each for each in found if each is not None), value)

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
        if self.all and not self.regex:
            raise ValueError("'all' goes with 'regex'")
        if self.after and self.json_key is not None:
            raise ValueError("'after' goes with 'regex' or 'column'")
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

    def keys(self, *optional: str) -> dict[str, Any]:
        """Returns them for a digest, without those of `optional` and of the newest that are not given."""
        return self.model_dump(exclude={key for key in (*optional, "all", "after") if not getattr(self, key)})

    def read(self, name: str, folder: RunFolder, notation: Notation) -> Reading:
        path, reader = folder.only(self.file), NumberReader(notation, name, self.file)
        if self.column:
            values, field = self._by_column(name, self._table(path, reader), reader)
        elif self.all:
            values = self._by_pattern(_text_of(path), reader)
            field = Field(name, len(values), True, MATCH, tuple(map(float, range(1, len(values) + 1))))
        else:
            values = (self._by_pattern if self.regex else self._by_key)(_text_of(path), reader)
            field = Field(name, len(values), len(values) > 1)
        return values, field, reader.remarks

    def _start(self, text: str, reader: NumberReader) -> int:
        """Returns where `after` ends. It is plain text if the file has that, and otherwise a regex."""
        if not self.after:
            return 0
        # "Node 1" is not the start of "Node 18".
        plain = r"\s+".join(map(re.escape, self.after.split()))
        found = list(re.finditer(rf"(?!(?<=\w)\w){plain}(?!(?<=\w)\w|(?<=\d)\.\d)", text))
        if not found and re.search(r"[\\^$*+?\[(|]", self.after):
            with suppress(re.error):
                found = list(re.finditer(self.after, text, re.MULTILINE))
        if not found:
            raise InputError(f"{self.file} does not hold '{self.after}' (after)")
        if "\n" in text[found[0].end() : found[-1].end()] and not self.all:
            reader.remark(f"'{self.after}' stands more than once in {self.file}, and the first was taken")
        return found[0].end()

    def _table(self, path: Path, reader: NumberReader) -> Table:
        wanted, decimal = [name for name in (self.column, self.along) if name], reader.notation.decimal
        if not self.after:
            return read_table(path, Dialect(decimal), wanted[:1])
        text = _text_of(path)
        above = text.count("\n", 0, max(self._start(text, reader) - 1, 0))
        return first_table(list(enumerate(text.split("\n"), 1))[above:], path.name, decimal, wanted)

    def _by_column(self, name: str, table: Table, reader: NumberReader) -> tuple[list[float], Field]:
        values = _numbers_in(table.column(str(self.column)), reader)
        if self.row:
            if abs(self.row) > len(values):
                raise InputError(f"{self.file} has {counted(len(values), 'row')}, and no row {self.row}")
            return [float(values[self.row - (self.row > 0)])], Field(name, 1)
        if not self.along:
            return values.tolist(), Field(name, len(values), len(values) > 1)
        axis, steps, remark = _axis(table, table.column(self.along), reader)
        reader.remark(remark)
        if self.at:
            reader.remark(short_series(name, steps, self._at))
            values, steps = interpolated(steps, values, self._at), self._at
        return values.tolist(), Field(name, len(values), len(values) > 1, axis, tuple(steps.tolist()))

    def _by_pattern(self, text: str, reader: NumberReader) -> list[float]:
        matches = list(re.compile(self.regex or "", re.MULTILINE).finditer(text, self._start(text, reader)))
        if not matches:
            where = f" after '{self.after}'" if self.after else ""
            raise InputError(f"nothing in {self.file} matches '{self.regex}'{where}")
        if len(matches) > MOST_STEPS and self.all:
            raise InputError(f"'{self.regex}' has over {MOST_STEPS:,} matches in {self.file}. Narrow it")
        if not self.all:
            matches = [matches[0 if self.after else -1]]
        if any(_cuts_a_number(match) for match in matches):
            reader.remark(
                f"'{self.regex}' takes only a part of a longer number, such as its digits without a sign or "
                r"an exponent. To take all of it, write (\S+)"
            )
        texts = [match[1] or "" for match in matches]
        found = iter(reader.required([text for text in texts if not marks_overflow(text)]))
        return [math.nan if marks_overflow(text) else next(found) for text in texts]

    def _by_key(self, text: str, reader: NumberReader) -> list[float]:
        key = self.json_key or ""
        try:
            found = _json_in(text)
            for part in [key] if key in found else key.split("."):
                found = found[int(part)] if isinstance(found, list) else found[part]
            values = numbers_from(reader.required([found]) if isinstance(found, str) else found)
        except InputError:
            raise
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
        return json.loads(last_line(text))


def last_line(text: str) -> str:
    return text.rstrip().rpartition("\n")[2]


def _text_of(path: Path) -> str:
    with path.open("rb") as stream:
        wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return path.read_text(encoding="utf-16" if wide else "utf-8-sig", errors="replace")


def _cuts_a_number(match: re.Match[str]) -> bool:
    start, end = match.span(1)
    before, following = match.string[max(start - 2, 0) : start], match.string[end : end + 3]
    return bool(
        re.match(r"\d[.,]?\d|\d[eEdD][-+]?\d", match.string[max(end - 1, 0) : end] + following)
        or (match.string[start : start + 1].isdigit() and re.search(r"(?<!\w)-$|\d\.?$", before))
    )


def _numbers_in(column: Column, reader: NumberReader) -> Array:
    numbers = column.numbers.copy()
    rows = np.flatnonzero(np.isnan(numbers)).tolist() if column.texts else []
    numbers[rows] = reader.numbers([column.text(row) for row in rows])  # None becomes NaN
    return numbers


def _axis(table: Table, column: Column, reader: NumberReader) -> Axis:
    if holds_times(column):
        return time_axis(table, column, one_run=True)
    steps = _numbers_in(column, reader)
    if not np.isfinite(steps).all():
        raise InputError(f"{table.place(int(np.isfinite(steps).argmin()))} has no number for {column.name}")
    return Axis(column.name, steps)
