"""The keys that say where a command's output is, and the reading of one output."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, field_validator, model_validator
from pydantic import Field as Key

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, ReadingError, counted, listing
from kbsi.base.options import OneOrMore
from kbsi.fields.geometry import Field
from kbsi.simulators import field_readers
from kbsi.simulators.field_readers import MOST_STEPS, as_a_reading, numbers_in, steps_in
from kbsi.simulators.logs import last_line, plain
from kbsi.simulators.notation import Notation
from kbsi.simulators.outcomes import Part, Reading
from kbsi.simulators.returned import numbers_from
from kbsi.simulators.run_folder import STDOUT, RunFolder
from kbsi.simulators.series import MATCH, interpolated, not_overlapped, restarts_in, short_series
from kbsi.tables.embedded import Report
from kbsi.tables.numbers import marks_overflow
from kbsi.tables.reading import read_table
from kbsi.tables.table import Table
from kbsi.tables.times import clock_seconds

Item = TypeVar("Item")
_WAYS = ("json", "regex", "column", "columns", "variable")
# What a pattern such as ([\d.]+) cannot match.
_UNUSUAL = re.compile(
    r"(?<![\w.-])(-?(nan|inf(inity)?|[\d.]+[ed][-+]?\d+)|-[\d.]+|\*{3,}|failed|n/a|none|null|undefined)"
    r"(?![\w.])",
    re.IGNORECASE,
)
_INSIDE_A_WORD = re.compile(r"(?<=\w)[^\W\d]")
_THOUSANDS = re.compile(r"[-+]?\d{1,3}( \d{3})+(?!\d)")
_GOES_WITH = {
    "all": ["regex"],
    "partial": ["regex"],
    "after": ["regex", "column", "columns"],
    "along": ["column", "columns"],
    "row": ["column", "columns"],
    "occurrence": ["after"],
    "page": ["after"],
    "at": ["along"],
    "restart": ["along"],
}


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


def _from_one(number: int) -> int:
    if not number:
        raise ValueError("these are counted from 1, as columns are. Write 1 for the first, -1 for the last")
    return number


def _in_seconds(step: Any) -> Any:
    seconds = clock_seconds(str(step))
    return step if seconds is None else seconds


Step = Annotated[float, BeforeValidator(_in_seconds)]
Ordinal = Annotated[int, AfterValidator(_from_one)]
Regex = Annotated[str, AfterValidator(_compiles)]
Glob = Annotated[str, AfterValidator(_valid_glob)]


class _Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)


class Condition(_Keys):
    """Text that marks a run as failed, or as good."""

    regex: Regex = Key(min_length=1)
    file: Glob = Key(STDOUT, description="In the run's folder. The default is standard output.")
    optional: bool = Key(False, description="Whether a good run may lack the file of a fail_if.")

    def found(self, folder: RunFolder) -> str | None:
        """Returns the line of the first match, or None if nothing matches."""
        for path in folder.written(self.file):
            text = _text_of(path, start=folder.start_of_new_text(path))
            if match := re.search(self.regex, text, re.MULTILINE):
                line = text[text.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0]
                return " ".join(line.split())[:200]
        return None


class Range(_Keys):
    start: Step = Key(alias="from")
    to: Step
    steps: int = Key(ge=2, le=MOST_STEPS, description="How many, with both ends.")


class Reader(_Keys):
    """Where one output is: under a `json` key, after a `regex`, in a table, or in a `variable`."""

    file: Glob = Key(STDOUT, description="In the run's folder; * matches any name. Default: standard output.")
    json_key: str | None = Key(None, alias="json", description="A key, or a path such as results.peak.")
    regex: Regex | None = Key(None, description="Its one group is the number. The last match counts.")
    all: bool | None = Key(None, description="Every match of the regex, as a series.")
    partial: bool | None = Key(None, description="Whether it may take part of a number, or miss some.")
    after: str | None = Key(
        None, min_length=1, description="Text below which the table, or the first match, is."
    )
    occurrence: Ordinal | None = Key(None, description="Of that text: 1 is the first, and -1 the last.")
    page: Ordinal | Literal["all"] | None = Key(None, description="Of a table that goes on after a break.")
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
    restart: Literal["replace", "keep"] | None = Key(
        None, description="Where the steps jump back: whether the later rows replace those that they overlap."
    )
    row: Ordinal | None = Key(None, description="One row of the table: 1 is the first, and -1 the last.")
    at: Range | Annotated[OneOrMore[Step], Key(min_length=1, max_length=MOST_STEPS)] | None = Key(
        None, description="The steps to interpolate the series to."
    )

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

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        given = self.model_dump(by_alias=True, exclude_none=True).keys()
        if len(given & _WAYS) != 1:
            raise ValueError(f"give exactly one of {listing(_WAYS)}")
        for key, needed in _GOES_WITH.items():
            if getattr(self, key) and given.isdisjoint(needed):
                raise ValueError(f"'{key}' needs {listing(map(repr, needed), last=' or ')}")
        is_grid = isinstance(self.along, list)
        if is_grid and (self.columns or self.row or len(set(self._along)) < len(self._along)):
            raise ValueError(
                "a list for 'along' names each coordinate once, and goes with 'column' and no 'row'"
            )
        if self.at and (self.columns or is_grid or self.row):
            raise ValueError("'at' is for a series, and a field or one 'row' is not interpolated")
        if self.at and len(set(self._at)) < len(self._at):
            raise ValueError("the steps of 'at' must differ from one another")
        return self

    @property
    def _along(self) -> list[str]:
        return [self.along] if isinstance(self.along, str) else self.along or []

    @property
    def _at(self) -> Array:
        if isinstance(self.at, Range):
            return np.linspace(self.at.start, self.at.to, self.at.steps)
        return np.array(self.at, float)

    def keys(self, *optional: str) -> dict[str, Any]:
        """Returns the reader's keys, for a digest.

        The `optional` keys and the newest ones are left out unless they are given.
        """
        newest = ("all", "after", "columns", "variable", "partial", "occurrence", "page", "restart")
        return self.model_dump(exclude={key for key in (*optional, *newest) if not getattr(self, key)})

    def read(self, name: str, folder: RunFolder, notation: Notation, nested: bool) -> Reading:
        """Reads the output from the run's folder. `nested` says that a JSON list is a field."""
        path = folder.only(self.file)
        if self.variable:
            return field_readers.from_a_variable(name, path, self.variable)
        if self.column or self.columns:
            return self._from_a_table(name, self._table(path, notation, folder), notation)
        text = _text_of(path, notation.encoding, folder.start_of_new_text(path))
        if self.regex:
            matches = self._by_pattern(text, notation)
            texts = [match[1] or "" for match in matches]
            following = [text[match.end(1) : match.end(1) + 40] for match in matches if not self.partial]
            steps = tuple(map(float, range(1, len(texts) + 1)))
            part = Part(name, len(steps), True, MATCH, steps) if self.all else Part(name, 1)
            return from_texts(texts, part, notation, self.file, following)
        value = self._by_key(text)
        part = Part(name, value.size, value.size > 1)
        if value.dtype.kind == "U":
            return from_texts(value.ravel().tolist(), part, notation, self.file)
        if nested and value.ndim:
            return as_a_reading(name, Field.of(value[None]))
        return Reading(value.ravel().tolist(), part)

    def _titles(self, text: str) -> list[int]:
        """Returns where `after` ends in the text, from its chosen `occurrence` on."""
        # "Node 1" is not the start of "Node 18".
        literal = r"\s+".join(map(re.escape, str(self.after).split()))
        ends = [
            title.end() for title in re.finditer(rf"(?!(?<=\w)\w){literal}(?!(?<=\w)\w|(?<=\d)\.\d)", text)
        ]
        if not ends:
            raise InputError(f"{self.file} does not hold the text '{self.after}' (after)")
        return ends[ends.index(self._one_of(ends, self.occurrence or 1, "occurrence")) :]

    def _one_of(self, items: Sequence[Item], ordinal: int, noun: str) -> Item:
        if abs(ordinal) > len(items):
            raise InputError(f"{self.file} has {counted(len(items), noun)}, and no {noun} {ordinal}")
        return items[ordinal - 1 if ordinal > 0 else ordinal]

    def _repeated_title(self, lines: list[int]) -> ReadingError:
        return ReadingError(
            f"'{self.after}' stands in {self.file} on the lines {listing(line + 1 for line in lines)}. Add "
            f"`occurrence: 1` for the first, or `occurrence: -1` for the last. For all, add `page: all` to a "
            "table, or `all: true` to a regex."
        )

    def _table(self, path: Path, notation: Notation, folder: RunFolder) -> Table:
        wanted = [*filter(None, [self.column]), *self._along]
        if not self.after:
            return read_table(path, notation, wanted[:1])
        text = _text_of(path, notation.encoding, folder.start_of_new_text(path))
        titles = _lines_of(self._titles(text), text)
        report = Report(text, path.name, notation, wanted)
        header, pages = report.first_table(titles[0])
        if self.occurrence and titles[1:] and not self.page:
            pages = [page for page in pages if page.start <= titles[1]]
        if not pages:
            raise InputError(f"{self.file} has no table below line {titles[0] + 1}")
        if not self.occurrence and titles[-1] >= pages[-1 if self.page else 0].stop:
            raise self._repeated_title(titles)
        if isinstance(self.page, int):
            pages = [self._one_of(pages, self.page, "page")]
        if pages[1:] and not self.page and not 0 < (self.row or 0) <= len(pages[0]):
            raise ReadingError(
                f"the table in {self.file} breaks off, and such rows go on from line "
                f"{listing(page.start + 1 for page in pages[1:])}. Add `page: all` to join them, `page: 1` "
                "for the first part alone, or `page: -1` for the last."
            )
        return report.table(header, [line for page in pages for line in page])

    def _from_a_table(self, name: str, table: Table, notation: Notation) -> Reading:
        if isinstance(self.along, list):
            return as_a_reading(name, field_readers.from_rows(table, str(self.column), self.along, notation))
        rows = np.array([self._one_of(range(len(table)), self.row, "row")] if self.row else range(len(table)))
        if self.columns:
            cells = field_readers.from_columns(table, self.columns, rows, self.along, notation)
            return as_a_reading(name, cells)
        column = table.column(str(self.column))
        values = numbers_in(table, column, notation)[rows]
        gap = f"{table.place(rows[np.isnan(values).argmax()])} has no number for {name}"
        part = Part(name, len(values), len(values) > 1)
        if self.along and not self.row:
            axis, steps = steps_in(table, self.along, notation, one_run=True)
            if (restarts := restarts_in(steps)).size and self.restart != "keep":
                if not self.restart:
                    raise ReadingError(
                        f"{table.place(restarts[0])}: {axis} jumps back. If later rows replace those that "
                        "they overlap, as after a restart, add `restart: replace`. If all rows count, add "
                        "`restart: keep`."
                    )
                kept = not_overlapped(steps)
                rows, steps, values = rows[kept], steps[kept], values[kept]
            if self.at:
                gap = short_series(name, steps, self._at) or gap
                values, steps = interpolated(steps, values, self._at), self._at
            part = Part(name, len(values), len(values) > 1, axis, tuple(steps.tolist()))
        unit = notation.about_the_unit(name, map(column.text, rows))
        return Reading(values.tolist(), part, gap if np.isnan(values).any() else unit)

    def _by_pattern(self, text: str, notation: Notation) -> list[re.Match[str]]:
        """Returns the matches that count."""
        titles = self._titles(text) if self.after else [0]
        end = titles[1] if self.occurrence and titles[1:] else len(text)
        matches = list(re.compile(self.regex or "", re.MULTILINE).finditer(text, titles[0], end))
        if not matches:
            where = f" after '{self.after}'" if self.after else ""
            raise InputError(f"nothing in {self.file} matches '{self.regex}'{where}")
        has_whole_name = not all(_INSIDE_A_WORD.match(text, match.start()) for match in matches)
        if not self.all:
            if any(matches[0].start() < title <= matches[-1].start() for title in titles):
                raise self._repeated_title(_lines_of(titles, text))
            matches = [matches[0 if self.after else -1]]
        if len(matches) > MOST_STEPS:
            raise ReadingError(f"'{self.regex}' has over {MOST_STEPS:,} matches in {self.file}. Narrow it.")
        if not self.partial:
            if has_whole_name and any(_INSIDE_A_WORD.match(text, match.start()) for match in matches):
                raise ReadingError(
                    f"'{self.regex}' also matches the end of a longer name in {self.file}. Write "
                    f"'\\b{self.regex}'. If that is meant, add `partial: true`."
                )
            self._refuse_parts(matches, notation)
        return matches

    def _refuse_parts(self, matches: list[re.Match[str]], notation: Notation) -> None:
        """Refuses a pattern that takes a part of a number, or passes over one for its sign or its form."""
        remedy = r"To take any number whole, write (\S+). If that is meant, add `partial: true`."
        for match in matches:
            if longer := notation.longer_number(match.string, *match.span(1)):
                raise ReadingError(
                    f"'{self.regex}' takes {match[1]} from {longer} in {self.file}, which is only a part of "
                    f"a longer number. {remedy}"
                )
            spaced = _THOUSANDS.match(match.string, match.start(1))
            if spaced and spaced.end() > match.end() + 1:
                raise ReadingError(
                    f"{spaced[0]} in {self.file} can be one number or several. For one, write the group as "
                    r"([-\d.]+(?: \d[\d.]*)*). For several, add `partial: true`."
                )
        # Where another match would have counted, such numbers are swapped for one that it does match.
        match = matches[0]
        start = match.pos if self.all or self.after else match.end()
        end = match.start() if self.after and not self.all else match.endpos
        swapped = match.string[:start] + _UNUSUAL.sub(lambda _: match[1] or "", match.string[start:end])
        if len(match.re.findall(swapped, start)) > len(match.re.findall(match.string, start, end)):
            raise ReadingError(
                f"'{self.regex}' passes over a number in {self.file} that is negative, has an exponent or is "
                f"not finite, and takes another in its place. {remedy}"
            )

    def _by_key(self, text: str) -> Array:
        """Returns the numbers under the key, or their texts."""
        key = self.json_key or ""
        try:
            value = _json_in(text)
            for part in [key] if key in value else key.split("."):
                value = value[int(part)] if isinstance(value, list) else value[part]
            numbers = np.array(value) if np.array(value).dtype.kind == "U" else numbers_from(value)
        except json.JSONDecodeError as error:
            raise InputError(f"{self.file} is no JSON ({error})") from None
        except (LookupError, ValueError, TypeError, RecursionError, OverflowError):
            raise InputError(f"{self.file} has no number under '{key}'") from None
        return numbers if numbers.size else np.array(math.nan)


def from_texts(
    texts: list[str], part: Part, notation: Notation, source: str, following: Sequence[str] = ()
) -> Reading:
    """Returns an output from the text of each of its values. Raises InputError if one is no number."""
    numbers = notation.numbers(texts, source)
    for text, number in zip(texts, numbers, strict=True):
        if number is None and not marks_overflow(text):
            raise InputError(f"'{text:.40}' in {source} is no number")
    remark = "" if None in numbers else notation.about_the_unit(part.name or "y", texts, following)
    return Reading(np.array(numbers, float).tolist(), part, remark)


def _lines_of(ends: list[int], text: str) -> list[int]:
    """Returns the line, counted from 0, of the character before each of these places."""
    breaks = [match.end() for match in re.finditer("\n", text)]
    return sorted(set(np.searchsorted(breaks, ends).tolist()))


def _json_in(text: str) -> Any:
    """Parses the whole text as JSON or else its last line, which may follow a log."""
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        return json.loads(last_line(text))


def _text_of(path: Path, encoding: str | None = None, start: int = 0) -> str:
    """Returns a log's text from that byte on. Unlike a table, it may hold a few bytes that are no text."""
    with path.open("rb") as stream:
        unicode_form = json.detect_encoding(stream.read(4))
    try:
        with path.open(encoding=encoding or unicode_form, errors="replace") as text:
            text.seek(start)
            return plain(text.read())
    except LookupError:
        raise ReadingError(f"model.encoding: '{encoding}' is unknown. Use a name such as cp1252.") from None
