"""The run store: every finished run, under the simulator's identity and the run's inputs.

    store/IDENTITY/identity.json        what the identity was made from
    store/IDENTITY/runs/AB/ID.json      one run of a simulator that makes them one at a time
    store/IDENTITY/folders/AB/ID-K/     the folder of that run's attempt K
    store/IDENTITY/calls/LANE/*.zip     the runs of one call of a vectorised model

Files appear by a rename and are never changed, so any number of writers can share a store.
"""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kbsi import archive
from kbsi.arrays import Array
from kbsi.errors import listing
from kbsi.inputs.law import InputLaw
from kbsi.simulators.locks import claim
from kbsi.simulators.outcomes import Outcome, Piece, layout_from
from kbsi.version import FORMAT


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def run_id(law: InputLaw, point: Array) -> str:
    """It starts with a letter, so that no spreadsheet takes it for a number."""
    return f"r{digest(law.values(law.rounded(point)))}"


def row_keys(law: InputLaw, x: Array) -> Array:
    """A 64-bit hash of each row, fast enough for a hundred million."""
    keys = np.zeros(len(x), np.uint64)
    for column in law.rounded(x).view(np.uint64).T:
        keys ^= column
        for shift, factor in ((32, 0xBF58476D1CE4E5B9), (29, 0x94D049BB133111EB)):
            keys ^= keys >> np.uint64(shift)
            keys *= np.uint64(factor)
    return keys


class Store:
    def __init__(self, root: Path, identity: Mapping[str, str]) -> None:
        self.root, self._identity = root, dict(identity)
        self.folder = root / digest(self._identity)

    def open(self) -> str | None:
        """Returns the reason, if runs of another version of the simulator are stored and none of this one."""
        known = {}
        for path in sorted(self.root.glob("*/identity.json"), key=lambda path: path.stat().st_mtime):
            try:
                record = json.loads(path.read_bytes())
                archive.check_format(record["format"], path)
                known[path.parent] = record["identity"]
            except archive.DAMAGE:
                continue
        if self.folder in known:
            return None
        archive.write_text(
            self.folder / "identity.json",
            json.dumps({"format": FORMAT, "identity": self._identity}, indent=1),
        )
        if not known:
            return None
        latest = list(known.values())[-1]
        changed = sorted(
            part for part in {*latest, *self._identity} if latest.get(part) != self._identity.get(part)
        )
        return (
            f"The simulator has changed ({listing(changed)}), so new runs are made. The earlier ones stay in "
            f"{self.root}."
        )

    def get(self, run: str) -> Outcome | None:
        """None also for a damaged entry, whose run is then made again."""
        return _read_outcome(self._entry(run))

    def put(self, run: str, inputs: Mapping[str, Any], outcome: Outcome, durable: bool) -> None:
        record = {"format": FORMAT, "inputs": inputs, "outcome": vars(outcome)}
        archive.write_text(self._entry(run), json.dumps(record | {"checksum": digest(record)}), durable)

    def claim_run(self, run: str, wait: bool) -> AbstractContextManager[bool]:
        return claim(self.folder / "claims", int(run[1:], 16) % 2**31, wait=wait)

    def new_folder(self, run: str) -> Path:
        """Each attempt has its own, so a process left over from an earlier one cannot spoil it."""
        attempt = 1
        while (folder := self.folder / "folders" / run[1:3] / f"{run}-{attempt}").exists():
            attempt += 1
        folder.mkdir(parents=True)
        return folder

    def claim_rows(self, lane: str, start: int, count: int) -> AbstractContextManager[bool]:
        return claim(self._lane(lane) / "claims", start, count)

    def found_in_lane(self, lane: str, keys: Array) -> Iterator[Piece]:
        """The stored runs among these, each once, with `rows` as positions in `keys`."""
        missing = np.arange(len(keys))
        for _, stored, piece in self._calls(self._lane(lane)):
            order = np.argsort(stored)
            match = order[np.searchsorted(stored, keys[missing], sorter=order) % len(stored)]
            hit = stored[match] == keys[missing]
            if hit.any():
                yield replace(piece, rows=missing[hit], values=piece.values[match[hit]])
                missing = missing[~hit]

    def put_call(self, lane: str, keys: Array, piece: Piece, durable: bool) -> None:
        self._save_call(self._lane(lane) / f"{uuid.uuid4().hex[:16]}.zip", keys, piece, durable)

    def forget_failures(self, outputs: list[str] | None) -> None:
        """So that they are tried again. Their folders and logs stay."""

        def failed(layout: Any, values: Array) -> Array:
            asked = np.repeat(
                [outputs is None or f.name in (None, *outputs) for f in layout], [f.size for f in layout]
            )
            return np.asarray(~np.isfinite(values[:, asked.astype(bool)]).all(axis=1) | (not layout))

        for path in self.folder.glob("runs/*/*.json"):
            outcome = _read_outcome(path)
            if outcome and failed(outcome.layout, np.array([outcome.values]))[0]:
                path.unlink()
        for lane in self.folder.glob("calls/*"):
            for path, keys, piece in self._calls(lane):
                good = ~failed(piece.layout, piece.values)
                if not good.any():
                    path.unlink()
                elif not good.all():
                    self._save_call(path, keys[good], replace(piece, values=piece.values[good]), True)

    def forget(self, run: str) -> None:
        self._entry(run).unlink(missing_ok=True)

    def _entry(self, run: str) -> Path:
        return self.folder / "runs" / run[1:3] / f"{run}.json"

    def _lane(self, lane: str) -> Path:
        return self.folder / "calls" / (lane if len(lane) < 80 else digest(lane))

    @staticmethod
    def _save_call(path: Path, keys: Array, piece: Piece, durable: bool) -> None:
        archive.save(
            path,
            {"keys": keys, "values": piece.values, "layout": piece.layout, "error": piece.error},
            durable,
        )

    @staticmethod
    def _calls(lane: Path) -> Iterator[tuple[Path, Array, Piece]]:
        for path in sorted(lane.glob("*.zip")):
            try:
                record = archive.load(path)
            except archive.DAMAGE:
                continue
            yield (
                path,
                record["keys"],
                Piece(np.zeros(0, int), record["values"], layout_from(record["layout"]), record["error"]),
            )


def _read_outcome(path: Path) -> Outcome | None:
    try:
        record = json.loads(path.read_bytes())
        if record.pop("checksum") != digest(record):
            return None
    except (FileNotFoundError, AttributeError, TypeError, *archive.DAMAGE):
        return None
    archive.check_format(record["format"], path)
    return Outcome(**(record["outcome"] | {"layout": layout_from(record["outcome"]["layout"])}))
