"""What the store already holds for a study, and what the user should know before any run is made."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from pathlib import Path

from kbsi.base.errors import counted
from kbsi.pipeline.changes import chosen_version, record_start
from kbsi.pipeline.plan import STORE, Repeats
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store
from kbsi.stages import reusing
from kbsi.study.loading import LoadedStudy
from kbsi.study.models import simulator_of
from kbsi.study.study import Study
from kbsi.system.locks import claim


class StoredRuns:
    """The opened store of a results folder, for a study whose simulator kbsi launches."""

    def __init__(self, loaded: LoadedStudy, folder: Path, repeats: Repeats, trial: bool = False) -> None:
        study, root = loaded.study, folder.resolve() / STORE
        with claim(root / "claims"):  # kbsi check takes no other lock
            chosen, version = chosen_version(root, loaded.identity, repeats.changed, trial)
            identity = replace(loaded.identity, store=chosen)
            self.store = Store(chosen)
            self.simulator = simulator_of(study, loaded.folder, identity)
            record_start(version, identity, self.simulator, repeats.changed)
        self.notices = []
        for reason, count in Counter(self.simulator.repeats(self.store)).items():
            self.notices.append(f"{counted(count, 'stored run')} will be made again if needed: {reason}.")
        if damaged := self.store.set_aside_damaged_archives():
            self.notices.append(
                f"The checksums show damage in {counted(damaged, 'file')} of the store. The runs in there "
                "will be made again if needed."
            )
        # Only now, since a mended reader may have made good runs of failed ones.
        self.forgotten = self._forget(repeats.failed, study)
        if study.emulators:
            study = reusing.with_sequence(study, self.simulator, self.store)
        self.loaded = replace(loaded, study=study, identity=identity)
        self.reusable = reusing.reusable(study, self.simulator, self.store)

    def reuse_notice(self, new_runs: bool = True) -> list[str]:
        """Returns a notice if `new_runs` are made although the emulator could use those of another design."""
        study, within = self.loaded.study, self.reusable.within
        if study.reuses or not (new_runs and within and study.emulators):
            return []
        return [
            f"The store holds runs of another design, and {within:,} of those lie within the present input "
            f"ranges. To fit the emulator to them too, add reuse: true under methods.{study.emulators[0]}; "
            "you can then lower its runs, or set a tolerance."
        ]

    def _forget(self, retry_failed: bool, study: Study) -> int:
        """Forgets the runs that are to be tried again, and returns their number."""
        count = self.store.forget_failures(study.settings.outputs, study.failed_value) if retry_failed else 0
        if count:
            self.notices.append(f"Trying {counted(count, 'failed run')} again, as --retry-failed asks.")
        elif count := self.store.forget_killed():
            self.notices.append(
                f"Trying {counted(count, 'run')} again that signal 9 ended, most likely for lack of memory. "
                "If that happens again, raise resources.memory, or make fewer runs at once with --cores."
            )
        return count


def output_sizes(runs: Runs) -> tuple[int, int]:
    """Returns the number of outputs, and that of the cells in their fields."""
    return len(runs.outputs), sum(vector.geometry.size for vector in runs.vectors.values() if vector.geometry)
