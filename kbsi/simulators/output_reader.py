"""Reading a finished run's outcome from its folder: whether it succeeded, and all of its outputs."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from kbsi.base.errors import InputError, KbsiError
from kbsi.simulators.logs import error_line, tail
from kbsi.simulators.notation import Notation, NumberReader
from kbsi.simulators.outcomes import REVISION, Outcome, Part, Reading
from kbsi.simulators.readers import Condition, Reader, last_line
from kbsi.simulators.run_folder import STDOUT, RunFolder
from kbsi.simulators.store import digest


@dataclass(frozen=True)
class OutputReader:
    """The settings that judge and read a finished run. None is part of the simulator's identity."""

    outputs: list[str] | None
    readers: dict[str, Reader]
    fail_if: list[Condition]
    succeed_if: list[Condition]
    notation: Notation = field(default_factory=Notation)
    with_axes: Collection[str | None] = ()  # the outputs that the study declares as fields

    @cached_property
    def digest(self) -> str:
        """Returns a digest of these settings, which is stored with each outcome.

        A key counts only where it is used, so that the readings of releases without it still hold.
        """
        readers = {name: each.keys("row", "at") for name, each in self.readers.items()}
        conditions = self._conditions if any(self._conditions) else []
        return digest([self.outputs, readers, *conditions, *self._notation, *self._nested])

    @cached_property
    def _nested(self) -> list[str]:
        """Returns the outputs whose JSON lists keep their shape."""
        return [name for name, each in self.readers.items() if each.json_key and name in self.with_axes]

    @cached_property
    def _notation(self) -> list[dict[str, Any]]:
        return [] if self.notation == Notation() else [vars(self.notation)]

    @cached_property
    def _conditions(self) -> list[list[dict[str, Any]]]:
        return [[each.model_dump() for each in listed] for listed in (self.fail_if, self.succeed_if)]

    @cached_property
    def _parts(self) -> dict[str, str]:
        """Returns a digest of how each output is read, by name, and under "" one of the conditions."""
        ways: dict[str, list[Any]] = {name: [self._printed, name] for name in self._printed}
        for name, reader in self.readers.items():
            ways[name] = [reader.keys(), name] if name in self._nested else [reader.keys()]
        digests = {name: digest([*way, *self._notation]) for name, way in ways.items()}
        return digests | {"": digest(self._conditions)}

    @cached_property
    def _printed(self) -> list[str]:
        """Returns the outputs that are read from the last line of standard output."""
        return [name for name in self.outputs or [] if name not in self.readers]

    def finds_its_files(self, folder: RunFolder) -> bool:
        files = [each.file for each in self.readers.values()] + [each.file for each in self.succeed_if]
        return all(map(folder.written, files))

    def outcome(self, folder: RunFolder, log: str, stored: Outcome | None = None) -> Outcome:
        """Returns the outcome of the run in that folder. Raises StaleRunError if a needed file is gone.

        An output that is still read as it was for the `stored` outcome is taken from there, and needs no
        file.
        """
        outcome = Outcome(log=log, reader=self.digest, readers=self._parts, revision=REVISION)
        before = stored.readers if stored and not stored.error else {}
        same = {name for name, part in self._parts.items() if before.get(name) == part}
        same_conditions = "" in same
        if not same_conditions and (verdict := self._verdict(folder)):
            return replace(outcome, error=verdict)
        known = {name: stored.reading(name) for name in same - {""}} if stored else {}
        try:
            readings = known | self._printed_readings(folder, known)
        except InputError as error:
            return replace(outcome, error=str(error))
        for name in self.readers.keys() - readings.keys():
            readings[name] = self._read(name, folder)
        ordered = [readings[name] for name in (*self._printed, *self.readers)] or list(readings.values())
        about_conditions = self._unwritten(folder, stored if same_conditions else None)
        return _with_readings(outcome, ordered, about_conditions)

    def _printed_readings(self, folder: RunFolder, known: Collection[str]) -> dict[str, Reading]:
        """Returns the outputs on the last line printed, by name, or {} if all of them are `known`.

        If that line cannot be read they are NaN, or it raises InputError if the study has no other outputs.
        """
        has_names = self.readers or self._printed
        if has_names and set(self._printed) <= set(known):
            return {}
        try:
            return {str(reading.part.name): reading for reading in self._from_last_line(folder)}
        except InputError as error:
            if not self.readers:
                raise
            return {name: Reading([math.nan], Part(name, 1), str(error)) for name in self._printed}

    def _verdict(self, folder: RunFolder) -> str:
        """Returns why fail_if or succeed_if marks the run as failed, or "" if neither does."""
        for condition in self.fail_if:
            if (line := condition.found(folder)) is not None:
                return f"{condition.file} says '{line}' (fail_if)"
        for condition in self.succeed_if:
            if condition.found(folder) is None:
                line = error_line(folder.path, about="")
                return f"nothing in {condition.file} matches '{condition.regex}' (succeed_if)" + _quoted(line)
        return ""

    def _unwritten(self, folder: RunFolder, stored: Outcome | None) -> dict[str, str]:
        """Returns a remark, under the name "", if a file that fail_if searches was not written.

        A misspelt name would otherwise let every run pass.
        """
        if stored:
            return {name: text for name, text in stored.remarks.items() if not name}
        absent = [each.file for each in self.fail_if if not folder.written(each.file)]
        return {"": f"fail_if had nothing to search, since no {absent[0]} was written"} if absent else {}

    def _read(self, name: str, folder: RunFolder) -> Reading:
        try:
            return self.readers[name].read(name, folder, self.notation, name in self._nested)
        except KbsiError as error:
            line = error_line(folder.path, about=name) or error_line(folder.path, about="")
            reason = str(error).rstrip(".")
            return Reading([math.nan], Part(name, 1), f"{name} cannot be read: {reason}{_quoted(line)}")

    def _from_last_line(self, folder: RunFolder) -> list[Reading]:
        line = last_line(tail(folder.only(STDOUT)))
        names = self._printed
        subject = "an output" if len(names) > 1 else "the output"
        reader = NumberReader(self.notation, subject, "the last line printed")
        values = reader.on_a_line(line, len(names))
        if not values or (names and len(values) != len(names)):
            raise InputError(
                f"the last line printed, '{line[:80]}', "
                f"has {len(values)} numbers for {len(names) or 1} outputs"
            )
        if not names:
            return [Reading(values, Part(None, len(values)), reader.remarks)]
        return [
            Reading([value], Part(name, 1), reader.remarks) for name, value in zip(names, values, strict=True)
        ]


def _with_readings(outcome: Outcome, readings: list[Reading], further_remarks: dict[str, str]) -> Outcome:
    remarks = {each.part.name or "y": each.remark for each in readings if each.remark}
    return replace(
        outcome,
        values=[value for each in readings for value in each.values],
        layout=tuple(each.part for each in readings),
        fields={str(each.part.name): each.field for each in readings if each.field},
        remarks=remarks | further_remarks,
    )


def _quoted(line: str) -> str:
    return f"; the log says '{line}'" if line else ""
