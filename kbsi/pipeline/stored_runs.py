"""Opening a study's store: which version of the simulator it is for, and what the user should know first."""

import time
import uuid
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path

from kbsi.base.errors import InputError, counted, listing
from kbsi.earlier import stores as earlier
from kbsi.pipeline.plan import STORE, Answer, Repeats
from kbsi.simulators.command import Command
from kbsi.simulators.identity import POSITIONS, Identity
from kbsi.simulators.outcomes import REVISION
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store
from kbsi.simulators.versions import RECORD, Version
from kbsi.stages import reusing
from kbsi.study.loading import LoadedStudy
from kbsi.study.models import simulator_of
from kbsi.system import archive
from kbsi.system.locks import claim
from kbsi.version import __version__


class StoredRuns:
    """The opened store of a results folder, for a study whose simulator kbsi launches."""

    def __init__(self, loaded: LoadedStudy, folder: Path, repeats: Repeats, trial: bool = False) -> None:
        study, root = loaded.study, folder.resolve() / STORE
        with claim(root / "claims"):  # kbsi check takes no other lock
            chosen, version = _chosen_version(root, loaded.identity, repeats.changed, trial)
            identity = replace(loaded.identity, store=chosen)
            self.store = Store(chosen)
            self.simulator = simulator_of(study, loaded.folder, identity)
            if version.revision < REVISION and isinstance(self.simulator, Command):
                self._update_earlier_runs(self.simulator, identity, repeats.changed)
            version.accept(identity)
            replace(version, started=time.time(), revision=REVISION).write(chosen)
        self.notices = [
            f"{counted(count, 'stored run')} will be made again if needed: {reason}."
            for reason, count in Counter(self.simulator.repeats(self.store)).items()
        ]
        if damaged := self.store.set_aside_damaged_archives():
            self.notices.append(
                f"The checksums show damage in {counted(damaged, 'file')} of the store. The runs in there "
                "will be made again if needed."
            )
        # Only now, since a mended reader may have made good runs of failed ones.
        self.forgotten = repeats.failed and self.store.forget_failures(
            study.settings.outputs, study.failed_value
        )
        if self.forgotten:
            self.notices.append(
                f"Trying {counted(self.forgotten, 'failed run')} again, as --retry-failed asks."
            )
        elif count := self.store.forget_killed():
            self.forgotten = count
            self.notices.append(
                f"Trying {counted(count, 'run')} again that signal 9 ended, most likely for lack of memory. "
                "If that happens again, raise resources.memory, or make fewer runs at once with --cores."
            )
        if study.emulators:
            with claim(root / "claims"):
                study = reusing.with_stored_runs(study, self.simulator, self.store)
        self.loaded = replace(loaded, study=study, identity=identity)
        self.notices += [
            f"The {name} method takes {counted(len(method.reused), 'stored run')} from other designs. They "
            f"count towards its {method.options['runs']:,} runs, so raise that number if you want more."
            for name, method in study.methods.items()
            if len(method.reused)
        ]

    def _update_earlier_runs(self, simulator: Command, identity: Identity, answer: Answer) -> None:
        """Updates an earlier release's runs. Without an answer, it refuses any that may be wrong."""
        updated = list(earlier.updated_runs(self.store, simulator, identity))
        if (doubts := [doubt for _, _, doubt in updated if doubt]) and not answer:
            raise InputError(
                f"{counted(len(doubts), 'run')} in {self.store.root} may be wrong: "
                f"{listing(dict.fromkeys(doubts))}. Add to the command:\n"
                "  --keep-runs   if you know that they are right\n"
                "  --new-runs    to make those runs again"
            )
        for run, entry, doubt in updated:
            if doubt and answer == "new":
                self.store.forget(run)
            else:
                self.store.put(run, *entry, durable=False)


def output_sizes(runs: Runs) -> tuple[int, int]:
    """Returns the number of outputs, and that of the cells in their fields."""
    return len(runs.outputs), sum(vector.geometry.size for vector in runs.vectors.values() if vector.geometry)


def _chosen_version(root: Path, identity: Identity, answer: Answer, trial: bool) -> tuple[Path, Version]:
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
    changes = {folder: versions[folder].changes(replace(identity, store=folder)) for folder in versions}
    paid = [folder for folder in latest_first if _runs_in(folder) > trial]
    chosen = next((folder for folder in paid + latest_first if not changes[folder]), None)
    if paid and chosen not in paid:
        # A vectorised function's runs are stored by position, so they would go to the wrong inputs.
        can_be_kept = POSITIONS not in changes[paid[0]]
        if answer == "keep" and can_be_kept:
            chosen = paid[0]
        elif answer != "new" and not chosen:
            names = sorted({name.removeprefix(f"{identity.folder}/") for name in changes[paid[0]]})
            keep = "  --keep-runs   if the change alters no result, as an edited comment does not\n"
            raise InputError(
                f"The simulator has changed ({listing(names)}) since the runs in {root} were made. Undo the "
                f"change, or add to the command:\n{keep if can_be_kept else ''}"
                "  --new-runs    to make new runs; the stored ones stay, and serve again if you undo the "
                "change"
            )
    if chosen:
        return chosen, versions[chosen]
    return root / uuid.uuid4().hex[:16], Version(revision=REVISION, kbsi=__version__)


def _runs_in(folder: Path) -> int:
    """Returns 0, 1 or, for any larger number of good runs, at least 2."""
    return sum(len(chunk.values) for chunk in islice(Store(folder).good_runs(), 2))
