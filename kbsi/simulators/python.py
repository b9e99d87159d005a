"""Python models: vectorised, or one run at a time by keyword."""

from __future__ import annotations

import inspect
import time
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kbsi.arrays import Array
from kbsi.errors import OUT_OF_SPACE, InputError, StudyError, listing
from kbsi.inputs.law import SEED, InputLaw
from kbsi.inputs.marginals import Value, labels_of
from kbsi.simulators.base import WORTH_A_FLUSH, OneAtATime, Simulator
from kbsi.simulators.hosts import CrashError, Function, Host
from kbsi.simulators.outcomes import Outcome, Piece, tabulated
from kbsi.simulators.store import Store, row_keys

_HOPELESS = 200  # runs that raised one by one, with not one success


def calling_style(function: Function, names: Sequence[str], vectorised: bool | None) -> tuple[bool, bool]:
    """Whether the function is vectorised, and whether it takes a seed."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # built in, or compiled
        return vectorised is not False, False
    parameters = signature.parameters
    seeded = SEED in parameters and SEED not in names
    required = [p for p in parameters.values() if p.default is p.empty and p.name != SEED]
    if vectorised is None:
        by_keyword = set(names) <= set(parameters) and (len(names) > 1 or names[0] not in ("x", "X"))
        vectorised = not (
            by_keyword or len(required) > 1 or [p.kind for p in required] == [inspect.Parameter.VAR_KEYWORD]
        )
        vectorised = vectorised or any(p.kind is p.VAR_POSITIONAL for p in required)
    try:
        signature.bind(
            *[None][:vectorised], **dict.fromkeys([*([] if vectorised else names), *[SEED][:seeded]])
        )
    except TypeError as error:
        raise InputError(
            f"model: the function's parameters {signature} do not fit ({error}). It must take one (runs, "
            f"inputs) array, or one keyword for each input: {listing(names, most=12)}."
        ) from None
    return vectorised, seeded


def describe_error(error: BaseException) -> str:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not _is_library(frame.filename)]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}{place}"


def _is_library(filename: str) -> bool:
    return "site-packages" in filename or filename.startswith(("<frozen", str(Path(__file__).parent)))


def _is_the_runs_fault(error: BaseException) -> bool:
    """A full disk says nothing about the run, which must be tried again later."""
    return not (isinstance(error, OSError) and error.errno in OUT_OF_SPACE)


def _one_run(function: Function, values: dict[str, Value]) -> Outcome:
    try:
        result = function(**values)
    except (Exception, SystemExit) as error:
        if not _is_the_runs_fault(error):
            raise
        return Outcome(error=describe_error(error))
    try:
        numbers, layout = tabulated(result, None)
    except (ValueError, TypeError) as error:
        return Outcome(error=f"the result cannot be used: {error}")
    return Outcome(numbers[0].tolist(), layout)


def _many_runs(function: Function, x: Array, keywords: dict[str, Array]) -> list[Piece] | str:
    """The results, with their rows in x, or what the function raised."""
    rows = np.arange(len(x))
    try:
        result = function(x, **keywords)
    except (Exception, SystemExit) as error:
        if not _is_the_runs_fault(error):
            raise
        return describe_error(error)
    try:
        listed = isinstance(result, list | tuple) and len(result) == len(rows)
        if listed and (isinstance(result[0], dict) or len({np.size(part) for part in result}) > 1):
            return [Piece(rows[k : k + 1], *tabulated(part, None)) for k, part in enumerate(result)]
        return [Piece(rows, *tabulated(result, len(rows)))]
    except (ValueError, TypeError) as error:
        raise InputError(
            f"model: its result for {len(rows)} runs cannot be used: {error}. Return one row for each run."
        ) from None


class KeywordModel(OneAtATime):
    def __init__(self, host: Host) -> None:
        self._host = host

    def run(self, values: dict[str, Value], run: str, store: Store | None) -> Outcome:
        try:
            return self._host.apply(_one_run, values)
        except CrashError as crash:
            return Outcome(error=str(crash))

    def close(self) -> None:
        self._host.close()


class VectorisedModel(Simulator):
    def __init__(self, host: Host) -> None:
        self._host, self._pace = host, _Pace()
        self._raised, self._succeeded = 0, False

    def close(self) -> None:
        self._host.close()

    def run_lane(
        self, law: InputLaw, lane: str, first: int, x: Array, store: Store | None
    ) -> Iterator[tuple[Piece, bool]]:
        if store is None:
            yield from (
                (replace(piece, rows=first + piece.rows), True)
                for piece in self._call(law, x, np.arange(len(x)))
            )
            return
        keys, missing = row_keys(law, x), np.ones(len(x), bool)
        with store.claim_rows(lane, first, len(x)):
            for piece in store.found_in_lane(lane, keys):
                missing[piece.rows] = False
                yield replace(piece, rows=first + piece.rows), False
            rows = np.flatnonzero(missing)
            while len(rows):
                some, rows = rows[: self._pace.size], rows[self._pace.size :]
                started = time.monotonic()
                for piece in self._call(law, x, some):
                    store.put_call(
                        lane, keys[piece.rows], piece, durable=time.monotonic() - started > WORTH_A_FLUSH
                    )
                    yield replace(piece, rows=first + piece.rows), True
                self._pace.note(len(some), time.monotonic() - started)

    def _call(self, law: InputLaw, x: Array, rows: Array) -> Iterator[Piece]:
        keywords = {SEED: x[rows, -1].astype(np.int64)} if law.seeded else {}
        try:
            found = self._host.apply(_many_runs, _argument(law.without_seed(), x[rows]), keywords)
        except CrashError as crash:
            found = str(crash)
        if not isinstance(found, str):
            self._succeeded = True
            yield from (replace(piece, rows=rows[piece.rows]) for piece in found)
        elif len(rows) > 1:  # one bad run must not cost the others
            for half in np.array_split(rows, 2):
                yield from self._call(law, x, half)
        else:
            self._raised += 1
            if self._raised >= _HOPELESS and not self._succeeded:
                raise StudyError(f"The model failed on each of its first {_HOPELESS} runs: {found}")
            yield Piece(rows, np.zeros((1, 0)), error=found)


def _argument(law: InputLaw, x: Array) -> Array:
    """Floats, unless there are labels. Then it holds objects: floats, integers, booleans and text."""
    if not any(map(labels_of, law.marginals)):
        return x[:, : law.d]
    table = np.empty((len(x), law.d), object)
    for j, marginal in enumerate(law.marginals):
        distinct, where = np.unique(x[:, j], return_inverse=True)
        table[:, j] = np.array([marginal.value(value) for value in distinct.tolist()], object)[where]
    return table


class _Pace:
    """How many runs to ask for in one call: few for a slow model, since a kill loses the call in flight."""

    def __init__(self) -> None:
        self.size, self._spent, self._last = 1, 0.0, (0, 0.0)

    def note(self, size: int, seconds: float) -> None:
        self._spent += seconds
        if size < self.size:
            return
        target = max(0.1, self._spent / 200)  # grows, so that the number of files does not
        smaller, before = self._last
        # A cost that hardly grows with the runs is the model's start-up, which large calls pay less often.
        mostly_start_up = size > smaller and (not smaller or seconds < 1.4 * before)
        if seconds < target / 2 or mostly_start_up:
            self.size = min(size * (8 if seconds < target / 16 else 2), 2**20)
        elif size == 2 and seconds > 2 * target:
            self.size = 1
        self._last = (max(size, smaller), seconds)
