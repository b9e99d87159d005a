"""Learning which files the runs use, and keeping a run out of the store if one of them has changed."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from kbsi.base.errors import StudyError
from kbsi.simulators.identity import Identity, Use
from kbsi.simulators.run_folder import signature
from kbsi.simulators.versions import Version
from kbsi.simulators.watching import Watch, changed_at
from kbsi.system.fingerprints import contents, fingerprint, is_litter
from kbsi.system.locks import claim

_TICK = 10**7  # nanoseconds, of the clock that stamps files
Snapshot = dict[Path, tuple[int, ...]]


class ChangedFileError(StudyError):
    """A file of the simulator has changed, so no further run can be trusted, in this job or any other."""


class Guard:
    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._seen: dict[str, Snapshot] = {}
        self.watch = Watch()

    @cached_property
    def _used(self) -> dict[str, Use]:
        return Version.read(self._identity.store).counted(self._identity)

    def before_run(self) -> None:
        """Raises ChangedFileError if any of the files has changed. Call it once the run has its copies."""
        self._check([*self._identity.files, *self._certain()])
        self._uncertain = {
            name: (path, changed_at(path))
            for name, use in self._used.items()
            if not use.certain and (path := self._identity.located(name, use))
        }

    def after_run(self, succeeded: bool) -> None:
        """Records what the run used. Raises ChangedFileError if a file that it read in place has changed.

        An edit to a file of which the run had a copy, or to a module that an earlier run imported, cannot
        have reached it, so that run is kept.
        """
        opened, texts = self.watch.news()
        read = {os.path.relpath(path, self._identity.folder): (path, time) for path, time in opened.items()}
        if learnt := self._learnt(read, texts, succeeded):
            self._record(learnt)
        in_place = [name for name in self._certain() if name in read or not name.endswith(".py")]
        self._check([*self._identity.shared, *in_place])

    def _certain(self) -> list[str]:
        return [name for name, use in self._used.items() if use.certain]

    def _learnt(self, read: dict[str, tuple[Path, int]], texts: list[str], succeeded: bool) -> dict[str, Use]:
        """Returns what the run has shown about its files. `read` holds when each had last changed before."""
        identity, watch, certain = self._identity, self.watch, self._certain()
        # What is younger than the process is its own work, or that of a program which it started.
        inputs = {
            name: (path, time)
            for name, (path, time) in read.items()
            if name not in certain and time <= watch.started and identity.counts(name, path)
        }
        named = {name: (path, watch.started) for name, path in identity.named_in([*texts, *inputs]).items()}
        learnt = {
            name: Use(use.path, "", False) for name, use in self._used.items() if use.path in watch.written
        }
        # A write within one tick of the last leaves a file's time as it was, so a young file proves nothing.
        unproven = {
            name: (path, min(time, watch.started - _TICK))
            for name, (path, time) in (named | self._uncertain).items()
        }
        for name, (path, time) in (unproven | inputs).items():
            if name in certain or not identity.counts(name, path):
                continue
            # A file that is only named is an input if it outlasts a whole run, and otherwise an output.
            changed = changed_at(path) > time
            if str(path) in watch.written or (changed and name not in inputs):
                learnt[name] = Use(str(path), "", False)
            elif changed:
                raise ChangedFileError(self._message(name, path))
            elif (succeeded or name in inputs) and path.exists():
                learnt[name] = Use(str(path), fingerprint(path), True)
        return {name: use for name, use in learnt.items() if self._used.get(name) != use}

    def _record(self, learnt: dict[str, Use]) -> None:
        folder = self._identity.store
        with claim(folder.parent / "claims"):
            version = Version.read(folder)
            for name, use in learnt.items():
                earlier = version.used.get(name, use)  # another job's run may have used it
                if earlier.certain and use.certain and earlier.content != use.content:
                    raise ChangedFileError(self._message(name, Path(use.path)))
            version.used |= learnt
            version.write(folder)
        self._used.update(learnt)

    def _check(self, names: Iterable[str]) -> None:
        identity = self._identity
        for name in names:
            use = self._used.get(name)
            root = identity.located(name, use) or Path(use.path) if use else identity.files[name]
            before = self._seen.get(name)
            self._seen[name] = now = _snapshot(root)
            changed = [] if before is None else _changes(before, now)
            if before is not None and not changed:
                continue
            if use:
                intact = identity.content_of(name, use) == use.content
            else:
                # In `links` even a write that was undone counts, since another run may have read it.
                written = changed and name in identity.links
                intact = not written and root.exists() and fingerprint(root) == identity.parts[name]
            if not intact:
                raise ChangedFileError(self._message(name, changed[0] if changed else root))

    def _message(self, name: str, path: Path) -> str:
        if name in self._identity.links:
            return (
                f"{path} was written while the study ran, but model.links shares it between all runs, to be "
                "read only. No run that this may have spoilt was stored. Restore it, and if the simulator "
                f"writes there, move '{name}' to model.files, which gives each run a copy."
            )
        remedy = f"If it has no bearing on the results, add `ignore: ['{path.name}']` under model."
        if name in self._identity.files:
            remedy = "If the simulator wrote it, restore it, and let each run write in a folder of its own."
        return (
            f"{path} was edited while the study ran. Run the study again, with the edit or without. {remedy}"
        )


def _snapshot(root: Path) -> Snapshot:
    """Returns the signature of the path and of all below it, with the litter in each folder."""
    below = [path for folder in contents(root) if folder.is_dir() for path in folder.iterdir()]
    return {path: signature(path) for path in (root, *below)}


def _changes(before: Snapshot, now: Snapshot) -> list[Path]:
    """Returns the paths that changed, with files before folders.

    A folder's own time reveals a file that came and went, unless litter explains it.
    """
    changed = [path for path in sorted({*before, *now}) if before.get(path) != now.get(path)]
    littered = {path.parent for path in changed if is_litter(Path(path.name))}
    real = [path for path in changed if not is_litter(Path(path.name)) and path not in littered]
    return sorted(real, key=Path.is_dir)
