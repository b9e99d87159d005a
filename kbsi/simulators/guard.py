"""Keeping a run out of the store if the simulator's files were not what its identity says."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from kbsi.base.errors import StudyError
from kbsi.simulators.identity import Identity
from kbsi.simulators.run_folder import signature
from kbsi.system.fingerprints import contents, fingerprint, is_litter

Snapshot = dict[Path, tuple[int, ...]]


class ChangedFileError(StudyError):
    """A file of the simulator has changed, so no further run can be trusted, in this job or any other."""


class Guard:
    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._seen: dict[str, Snapshot] = {}

    def before_run(self) -> None:
        """Raises ChangedFileError if any of the files has changed. Call it once the run has its copies."""
        self._check(self._identity.files)

    def after_run(self) -> None:
        """Raises ChangedFileError if a file that the run read in place has changed.

        An edit to a file of which the run had a copy cannot have reached it, so that run is kept.
        """
        self._check(self._identity.shared)

    def _check(self, names: Iterable[str]) -> None:
        for name in names:
            root = self._identity.files[name]
            before = self._seen.get(name)
            self._seen[name] = now = _snapshot(root)
            changed = [] if before is None else _changes(before, now)
            if before is not None and not changed:
                continue
            # In `links` even a write that was undone counts, since another run may have read it meanwhile.
            written = changed and name in self._identity.links
            if written or not root.exists() or fingerprint(root) != self._identity.parts[name]:
                raise ChangedFileError(self._message(name, changed[0] if changed else root))

    def _message(self, name: str, path: Path) -> str:
        if name in self._identity.links:
            return (
                f"{path} was written while the study ran, but model.links shares it between all runs, to be "
                "read only. No run that this may have spoilt was stored. Restore it, and if the simulator "
                f"writes there, move '{name}' to model.files, which gives each run a copy."
            )
        return (
            f"{path} was edited while the study ran. Run the study again, with the edit or without. If the "
            "simulator wrote it, restore it, and let each run write in a folder of its own."
        )


def _snapshot(root: Path) -> Snapshot:
    """Returns the signature of the path and of all below it, with the litter in each folder."""
    found = {}
    for path in contents(root):
        found[path] = signature(path)
        if path.is_dir():
            found |= {each: signature(each) for each in path.iterdir() if is_litter(Path(each.name))}
    return found


def _changes(before: Snapshot, now: Snapshot) -> list[Path]:
    """Returns the paths that changed, with files before folders.

    A folder's own time reveals a file that came and went, unless litter explains it.
    """
    changed = [path for path in sorted({*before, *now}) if before.get(path) != now.get(path)]
    littered = {path.parent for path in changed if is_litter(Path(path.name))}
    real = [path for path in changed if not is_litter(Path(path.name)) and path not in littered]
    return sorted(real, key=Path.is_dir)
