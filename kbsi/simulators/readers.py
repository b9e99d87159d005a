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
from kbsi.fields.geometry import Field
from kbsi.simulators import field_readers
from kbsi.simulators.field_readers import MOST_STEPS, as_a_reading
from kbsi.simulators.notation import Notation, NumberReader
from kbsi.simulators.outcomes import Part, Reading
from kbsi.simulators.returned import numbers_from
from kbsi.simulators.run_folder import STDOUT, RunFolder
from kbsi.simulators.series import MATCH, interpolated, short_series
from kbsi.tables.embedded import first_table
from kbsi.tables.numbers import marks_overflow, spice_number
from kbsi.tables.reading import Dialect, read_table
from kbsi.tables.table import Table
from kbsi.tables.times import clock_seconds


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
        """Returns the line of the first match, or None if nothing matches."""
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
    """Where one output is: under a `json` key, after a `regex`, in a table, or in a `variable`."""

    file: Glob = Key(STDOUT, description="In the run's folder; * matches any name. Default: standard output.")
    json_key: str | None = Key(None, alias="json", description="A key, or a path such as results.peak.")
    regex: Regex | None = Key(None, description="Its one group is the number. The last match counts.")
    all: bool | None = Key(None, description="Every match of the regex, as a series.")
    after: str | None = Key(
        None, min_length=1, description="Text below which the table, or the first match, is."
    )
    column: str | None = Key(None, description="A name, or a number from 1. The output is then a series.")
    columns: Regex | None = Key(
        None, description="A field's columns. Its named groups are their coordinates."
    )
    variable: str | None = Key(None, description="Of a NetCDF, HDF5, MATLAB or mesh file.")
    along: str | list[str] | None = Key(
        None,
        min_length=1,
        description="The column of the steps, or a list of the columns of a field's coordinates.",
    )
    row: int | None = Key(None, description="One row of the table: 1 is the first, and -1 the last.")
    at: Range | list[float] | None = Key(None, description="The steps to interpolate the series to.")

    @field_validator("regex")
    @classmethod
    def _one_group(cls, pattern: str | None) -> str | None:
        if pattern is not None and re.compile(pattern).groups != 1:
            raise ValueError("put exactly one pair of brackets around the number, as in 'peak = (\\S+)'")
        return pattern

    @field_validator("columns")
    @classmethod
    def _named_groups(cls, pattern: str | None) -> str | None:
        if pattern is not None and not re.compile(pattern).groupindex:
            raise ValueError("name a group for each axis, as in 'H_(?P<row>\\d+)_(?P<col>\\d+)'")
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
    def _keys_agree(self) -> Self:
        ways = (self.json_key, self.regex, self.column, self.columns, self.variable)
        if sum(way is not None for way in ways) != 1:
            raise ValueError("give exactly one of json, regex, column, columns and variable")
        self._check_table_keys()
        self._check_text_keys()
        self._check_row_and_steps()
        return self

    def _check_table_keys(self) -> None:
        if (self.along or self.row is not None) and not (self.column or self.columns):
            raise ValueError(f"'{'along' if self.along else 'row'}' goes with 'column' or 'columns'")
        if isinstance(self.along, list) and (
            self.columns or self.row or len(set(self.along)) < len(self.along)
        ):
            raise ValueError(
                "a list for 'along' names each coordinate once, and goes with 'column' and no 'row'"
            )
        if self.at and (self.columns or isinstance(self.along, list)):
            raise ValueError("'at' is for a series, and a field is not interpolated")

    def _check_text_keys(self) -> None:
        if self.all and not self.regex:
            raise ValueError("'all' goes with 'regex'")
        if self.after and (self.json_key is not None or self.variable):
            raise ValueError("'after' goes with 'regex', 'column' or 'columns'")

    def _check_row_and_steps(self) -> None:
        if self.row == 0:
            raise ValueError(
                "rows are counted from 1, as columns are. Write 1 for the first, -1 for the last"
            )
        if self.at and (not self.along or self.row):
            raise ValueError("'at' needs 'along', the column that holds the steps, and takes no 'row'")
        if self.at and len(set(self._at)) < len(self._at):
            raise ValueError("the steps of 'at' must differ from one another")

    @property
    def _at(self) -> Array:
        if isinstance(self.at, Range):
            return np.linspace(self.at.start, self.at.to, self.at.steps)
        return np.array(self.at, float)

    def keys(self, *optional: str) -> dict[str, Any]:
        """Returns the reader's keys, for a digest.

        The `optional` keys and the newest ones are left out unless they are given.
        """
        newest = ("all", "after", "columns", "variable")
        return self.model_dump(exclude={key for key in (*optional, *newest) if not getattr(self, key)})

    def read(self, name: str, folder: RunFolder, notation: Notation, nested: bool) -> Reading:
        """Reads the output from the run's folder. `nested` says that a JSON list is a field."""
        path = folder.only(self.file)
        reader = NumberReader(notation, name, self.file)
        if self.variable:
            return field_readers.from_a_variable(name, path, self.variable)
        if self.column or self.columns:
            return self._from_a_table(name, self._table(path, reader), reader)
        if self.json_key is not None:
            values = self._by_key(_text_of(path), reader)
            if nested and values.ndim:
                return as_a_reading(name, Field.of(values[None]))
            return Reading(values.ravel().tolist(), Part(name, values.size, values.size > 1), reader.remarks)
        numbers = self._by_pattern(_text_of(path), reader)
        steps = tuple(map(float, range(1, len(numbers) + 1)))
        part = Part(name, len(steps), True, MATCH, steps) if self.all else Part(name, 1)
        return Reading(numbers, part, reader.remarks)

    def _start(self, text: str, reader: NumberReader) -> int:
        """Returns where `after` ends in the text. It is taken literally if it occurs, or else as a regex."""
        if not self.after:
            return 0
        # "Node 1" is not the start of "Node 18".
        literal = r"\s+".join(map(re.escape, self.after.split()))
        found = list(re.finditer(rf"(?!(?<=\w)\w){literal}(?!(?<=\w)\w|(?<=\d)\.\d)", text))
        if not found and re.search(r"[\\^$*+?\[(|]", self.after):
            with suppress(re.error):
                found = list(re.finditer(self.after, text, re.MULTILINE))
        if not found:
            raise InputError(f"{self.file} does not hold '{self.after}' (after)")
        if "\n" in text[found[0].end() : found[-1].end()] and not self.all:
            reader.remark(f"'{self.after}' stands more than once in {self.file}, and the first was taken")
        return found[0].end()

    def _table(self, path: Path, reader: NumberReader) -> Table:
        along = self.along if isinstance(self.along, list) else [self.along]
        wanted = [name for name in (self.column, *along) if name]
        decimal = reader.notation.decimal
        if not self.after:
            return read_table(path, Dialect(decimal), wanted[:1])
        text = _text_of(path)
        above = text.count("\n", 0, max(self._start(text, reader) - 1, 0))
        lines = list(enumerate(text.split("\n"), 1))[above:]
        return first_table(lines, path.name, decimal, wanted, reader.remark)

    def _from_a_table(self, name: str, table: Table, reader: NumberReader) -> Reading:
        if self.row and abs(self.row) > len(table):
            raise InputError(f"{self.file} has {counted(len(table), 'row')}, and no row {self.row}")
        rows = np.arange(len(table))
        if self.row:
            position = self.row - 1 if self.row > 0 else self.row
            rows = rows[[position]]
        if isinstance(self.along, list):
            own = field_readers.from_rows(table, str(self.column), self.along, reader)
            return as_a_reading(name, own, reader.remarks)
        if self.columns:
            own = field_readers.from_columns(table, self.columns, rows, self.along, reader)
            return as_a_reading(name, own, reader.remarks)
        values = reader.in_column(table.column(str(self.column)))[rows]
        if reader.remarks and np.isnan(values).any():  # the remarks then stand as the reason for the gap
            reader.remark(f"{table.place(rows[np.isnan(values).argmax()])} has no number for {name}")
        if self.row or not self.along:
            return Reading(values.tolist(), Part(name, len(values), len(values) > 1), reader.remarks)
        axis, steps = reader.axis(table, table.column(self.along))
        if self.at:
            reader.remark(short_series(name, steps, self._at))
            values = interpolated(steps, values, self._at)
            steps = self._at
        part = Part(name, len(values), len(values) > 1, axis, tuple(steps.tolist()))
        return Reading(values.tolist(), part, reader.remarks)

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

    def _by_key(self, text: str, reader: NumberReader) -> Array:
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
        return values if values.size else np.array(math.nan)


def _json_in(text: str) -> Any:
    """Parses the whole text as JSON or else its last line, which may follow a log."""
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
    """Returns whether the match's group is only a part of a longer number."""
    start, end = match.span(1)
    before = match.string[max(start - 2, 0) : start]
    following = match.string[end : end + 3]
    return bool(
        re.match(r"\d[.,]?\d|\d[eEdD][-+]?\d", match.string[max(end - 1, 0) : end] + following)
        or (match.string[start : start + 1].isdigit() and re.search(r"(?<!\w)-$|\d\.?$", before))
    )
