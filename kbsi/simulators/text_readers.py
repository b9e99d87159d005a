"""Reading one output from text: by a pattern, under a JSON key, or from the last line printed."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

import numpy as np

from kbsi.base.errors import InputError, ReadingError
from kbsi.fields.geometry import Geometry
from kbsi.simulators.field_readers import as_a_reading
from kbsi.simulators.logs import last_line
from kbsi.simulators.notation import Notation
from kbsi.simulators.outcomes import Part, Reading
from kbsi.simulators.readers import MOST_STEPS, Reader
from kbsi.simulators.returned import numbers_from
from kbsi.tables.numbers import marks_overflow

# What a pattern such as ([\d.]+) cannot match.
_UNUSUAL = re.compile(
    r"(?i)(?<![\w.-])(-?(nan|inf(inity)?|[\d.]+[ed][-+]?\d+)|-[\d.]+|\*{3,}|failed|n/a|none|null|undefined)"
    r"(?![\w.])"
)
_INSIDE_A_WORD = re.compile(r"(?<=\w)[^\W\d]")
_THOUSANDS = re.compile(r"[-+]?\d{1,3}( \d{3})+(?!\d)")
_REAL = re.compile(r"(?i)\d[.,]\d|\d[ed][-+]?\d")
_TIMING = re.compile(
    r"(?i)\b(elapsed|took|(cpu|wall|run|total|execution)[ -]?(time|clock)|(done|finished|completed) in)\b"
)


def by_pattern(name: str, reader: Reader, text: str, notation: Notation) -> Reading:
    """Reads the last match, the first one `after` a text, or `all` as a series."""
    titles = reader.titles(text) if reader.after else [0]
    end = titles[1] if reader.occurrence and titles[1:] else len(text)
    matches = list(re.compile(str(reader.regex), re.MULTILINE).finditer(text, titles[0], end))
    if not matches:
        where = f" after '{reader.after}'" if reader.after else ""
        raise InputError(f"nothing in {reader.file} matches '{reader.regex}'{where}")
    if not reader.all and any(matches[0].start() < title <= matches[-1].start() for title in titles):
        raise reader.repeated_title(text)
    chosen = matches if reader.all else [matches[0 if reader.after else -1]]
    if len(chosen) > MOST_STEPS:
        raise ReadingError(f"'{reader.regex}' has over {MOST_STEPS:,} matches in {reader.file}. Narrow it.")
    if not reader.partial and (fault := _fault_of(reader, chosen, matches, notation)):
        raise ReadingError(
            f"in {reader.file}, '{reader.regex}' {fault}. If that is meant, add `partial: true`."
        )
    following = [text[match.end(1) : match.end(1) + 40] for match in chosen if not reader.partial]
    steps = tuple(map(float, range(1, len(chosen) + 1)))
    part = Part(name, len(steps), True, "match number", steps) if reader.all else Part(name, 1)
    return _from_texts([match[1] or "" for match in chosen], part, notation, reader.file, following)


def _fault_of(reader: Reader, chosen: list[re.Match], matches: list[re.Match], notation: Notation) -> str:
    """Says how a pattern takes a part of a name or a number, or passes over a number; or returns ""."""
    text, remedy = matches[0].string, r"To take any number whole, write (\S+)"
    has_whole_name = not all(_INSIDE_A_WORD.match(text, match.start()) for match in matches)
    for match in chosen:
        if has_whole_name and _INSIDE_A_WORD.match(text, match.start()):
            return f"also matches the end of a longer name. Write '\\b{reader.regex}'"
        if longer := notation.longer_number(text, *match.span(1)):
            return f"takes {match[1]} from {longer}, which is only a part of a longer number. {remedy}"
        if (spaced := _THOUSANDS.match(text, match.start(1))) and spaced.end() > match.end() + 1:
            return rf"divides {spaced[0]}. For one number, write the group as ([-\d.]+(?: \d[\d.]*)*)"
    # Where another match would have counted, unusual numbers are swapped for one that the pattern matches.
    start = match.pos if reader.all or reader.after else match.end()
    end = match.start() if reader.after and not reader.all else match.endpos
    swapped = text[:start] + _UNUSUAL.sub(lambda _: match[1] or "", text[start:end])
    if len(match.re.findall(swapped, start)) > len(match.re.findall(text, start, end)):
        return f"passes over a number with a sign, an exponent or no value, and takes another. {remedy}"
    return ""


def by_key(name: str, reader: Reader, text: str, notation: Notation, is_a_field: bool) -> Reading:
    """Reads what is under a key of the whole text or else of its last line, which may follow a log."""
    key = str(reader.json_key)
    try:
        try:
            value = json.loads(text)
        except json.JSONDecodeError:
            value = json.loads(last_line(text))
        for step in [key] if key in value else key.split("."):
            value = value[int(step) if isinstance(value, list) else step]
        values = np.array(value if np.size(value) else np.nan)
        values = values if values.dtype.kind == "U" else numbers_from(values)
    except json.JSONDecodeError as error:
        raise InputError(f"{reader.file} is no JSON ({error})") from None
    except (LookupError, ValueError, TypeError, RecursionError, OverflowError):
        raise InputError(f"{reader.file} has no number under '{key}'") from None
    cells, part = values.ravel().tolist(), Part(name, values.size, values.size > 1)
    if values.dtype.kind == "U":
        return _from_texts(cells, part, notation, reader.file)
    return (
        as_a_reading(name, Geometry.unnamed(values.shape).labelled(values)[0])
        if is_a_field and values.ndim
        else Reading(cells, part)
    )


def from_the_last_line(name: str | None, names: list[str], printed: str, notation: Notation) -> Reading:
    """Reads one of the `names` that the last line holds or, without a name, all of its numbers."""
    line = last_line(printed)
    if _TIMING.search(line) or _is_a_message(line, printed, names):
        raise ReadingError(
            f"the last line printed, '{line[:80]}', may be a message, and no result. Say which number is "
            r"meant, as in `read: {y: {regex: 'result = (\S+)'}}` under model."
        )
    words = notation.words_with_numbers(line, len(names))
    if not words or (names and len(words) != len(names)):
        raise InputError(
            f"the last line printed, '{line[:80]}', has {len(words)} numbers for {len(names) or 1} outputs"
        )
    count = names.index(name) + 1 if name else len(words)
    for word in words[:count]:
        line = line.partition(word)[2]
    words = [words[count - 1]] if name else words
    following = [] if words[1:] else [line]  # unnamed outputs may each have another unit
    return _from_texts(words, Part(name, len(words)), notation, "the last line printed", following)


def _is_a_message(line: str, printed: str, outputs: list[str]) -> bool:
    """Returns whether a line has whole numbers among words, below real ones, as "STOP 0" may."""
    words = set(re.findall(r"\b[^\W\d]\w+", line))
    is_assigned = re.search(r"[=:]\s*[-+]?\d+\W*\w*$", line)
    counts = re.search(r"\d", line) and not _REAL.search(line)
    return bool(words and words.isdisjoint(outputs) and counts and not is_assigned and _REAL.search(printed))


def _from_texts(
    texts: list[str], part: Part, notation: Notation, source: str, following: Sequence[str] = ()
) -> Reading:
    """Returns an output from the text of each of its values. Raises InputError if one is no number."""
    numbers = notation.numbers(texts, source)
    for text, number in zip(texts, numbers, strict=True):
        if number is None and not marks_overflow(text):
            raise InputError(f"'{text:.40}' in {source} is no number")
    remark = "" if None in numbers else notation.about_the_unit(part.name or "y", texts, following)
    return Reading(np.array(numbers, float).tolist(), part, remark)
