"""Finding the simulator's version in a store, and asking before runs are mixed or paid for again."""

from __future__ import annotations

import time
import uuid
from dataclasses import replace
from itertools import islice
from pathlib import Path

from kbsi.base.errors import InputError, counted, listing
from kbsi.earlier import stores as earlier
from kbsi.pipeline.plan import Answer
from kbsi.simulators.base import Simulator
from kbsi.simulators.command import Command
from kbsi.simulators.identity import POSITIONS, Identity
from kbsi.simulators.outcomes import REVISION
from kbsi.simulators.store import Store
from kbsi.simulators.versions import RECORD, Version
from kbsi.system import archive
from kbsi.version import __version__


def chosen_version(root: Path, identity: Identity, answer: Answer, trial: bool) -> tuple[Path, Version]:
    """Returns the folder below `root` in which this simulator's runs belong, and its record.

    Raises InputError if only other versions have runs, and there is no answer. One `trial` run takes the
    place of another unasked.
    """
    versions = {}
    for folder in root.glob("[0-9a-f]" * 16):
        version = Version.read(folder)
        archive.check_format(version.format, folder / RECORD)
        if not any(folder.glob("same-as-*")):
            versions[folder] = (
                version if version.started else earlier.in_todays_terms(version, folder, identity)
            )
    latest_first = sorted(versions, key=lambda folder: -versions[folder].started)
    changes = {folder: versions[folder].changes(replace(identity, store=folder)) for folder in latest_first}
    paid = [folder for folder in latest_first if _runs_in(folder) > trial]
    unchanged = [folder for folder in (*paid, *latest_first) if not changes[folder]]
    if paid and not set(paid) & set(unchanged):
        # A vectorised function's runs are stored by position, so they would go to the wrong inputs.
        can_be_kept = POSITIONS not in changes[paid[0]]
        if answer == "keep" and can_be_kept:
            return paid[0], versions[paid[0]]
        if answer != "new" and not unchanged:
            names = {name.removeprefix(f"{identity.folder}/") for name in changes[paid[0]]}
            raise InputError(_question(sorted(names), root, can_be_kept))
    if unchanged:
        return unchanged[0], versions[unchanged[0]]
    return root / uuid.uuid4().hex[:16], Version(revision=REVISION, kbsi=__version__)


def _runs_in(folder: Path) -> int:
    """Returns 0, 1 or, for any larger number of good runs, at least 2."""
    return sum(len(chunk.values) for chunk in islice(Store(folder).good_runs(), 2))


def _question(changes: list[str], root: Path, can_be_kept: bool) -> str:
    keep = "  --keep-runs   if the change alters no result, as an edited comment does not\n"
    return (
        f"The simulator has changed ({listing(changes)}) since the runs in {root} were made. Undo the "
        f"change, or add to the command:\n{keep if can_be_kept else ''}"
        "  --new-runs    to make new runs; the stored ones stay, and serve again if you undo the change"
    )


def record_start(version: Version, identity: Identity, simulator: Simulator, answer: Answer) -> None:
    """Records that a study starts with this version, once the runs of an earlier release are up to date.

    Raises InputError if some of those may be wrong, and there is no answer.
    """
    store = Store(identity.store)
    if version.revision < REVISION and isinstance(simulator, Command):
        updated = list(earlier.updated_runs(store, simulator, identity))
        if (doubts := [doubt for _, _, doubt in updated if doubt]) and not answer:
            raise InputError(
                f"{counted(len(doubts), 'run')} in {store.root} may be wrong: "
                f"{listing(dict.fromkeys(doubts))}. Add to the command:\n"
                "  --keep-runs   if you know that they are right\n"
                "  --new-runs    to make those runs again"
            )
        for run, entry, doubt in updated:
            if doubt and answer == "new":
                store.forget(run)
            else:
                store.put(run, *entry, durable=False)
    version.accept(identity)
    replace(version, started=time.time(), revision=REVISION).write(identity.store)
