"""Writing into a user's folder, in which kbsi replaces and deletes only what it wrote itself.

A hidden record in the folder has a line for each file that kbsi wrote, with its digest and its name. A file
is kbsi's own for as long as it has that digest. The line is added before the file appears, so a kill at any
moment leaves no file of kbsi's unrecorded.
"""

from __future__ import annotations

import glob
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from kbsi.base.errors import InputError, listing
from kbsi.system import archive
from kbsi.system.fingerprints import fingerprint

EARLIER = "earlier-result"
FIGURES = ("figures/kbsi-*-[0-9]*.svg", "figures/kbsi-*-[0-9]*.pdf")
_WHOLE = "whole"
_MANIFEST = "manifest.json"
# What the releases without a record wrote, beside the files that their manifest lists.
_UNRECORDED = (
    *("indices.csv", "tests.csv", "runs.csv", "comparison.csv", "convergence.csv", "overview.csv"),
    *("outputs.csv", "interactions.csv", "shapley.csv", "hsic.csv"),
    *("report.html", "overview.html", "result.zip", "emulator-*.zip", "work/findings.zip", *FIGURES),
)


class OwnFiles:
    """The files that kbsi wrote in a folder. A name is a path within it."""

    def __init__(self, folder: Path, record: str = ".kbsi-results") -> None:
        self.folder = folder
        self.record = folder / record

    def digests(self) -> dict[str, str]:
        """Returns the digest of each file that is still as kbsi wrote it, by name."""
        present = {(self._digest(name), name) for name in self._names()}
        return {name: digest for digest, name in present & self._recorded()}

    @contextmanager
    def adding(self, make_room: Callable[[Mapping[str, str]], object] | None = None) -> Iterator[Path]:
        """Yields an empty folder, whose files move here once the block has written them all."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".kbsi-draft-", dir=self.folder) as temporary:
            draft = Path(temporary)
            yield draft
            digests = {name: fingerprint(draft / name) for name in _matching(draft, ["**/*"])}
            (make_room or self._check_room)(digests)
            self._note(digests)
            _move(digests, draft, self.folder)

    def _check_room(self, digests: Mapping[str, str]) -> None:
        """Refuses whatever is not kbsi's own, and stands where files with these digests belong."""
        # Nothing is lost of a file that is replaced by its like.
        harmless = self._recorded() | set(zip(digests.values(), digests, strict=True))
        paths = [self.folder / name for name in digests if (self._digest(name), name) not in harmless]
        paths += [path.parent for path in paths if not path.parent.is_dir()]
        if names := sorted(filter(os.path.lexists, set(paths))):
            raise InputError(
                f"The results would replace {listing(names)}, which kbsi did not write or which changed "
                "since. Move or delete that, or choose another folder, as with: --out new-results"
            )

    def _digest(self, name: str) -> str:
        return fingerprint(path) if (path := self.folder / name).is_file() else "no file"

    def _names(self) -> set[str]:
        return {name for _, name in self._recorded() if name}

    def _recorded(self) -> set[tuple[str, str]]:
        lines = self.record.read_text("utf-8").split("\n") if self.record.is_file() else []
        return {line.partition("  ")[::2] for line in lines}

    def _note(self, digests: Mapping[str, str]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.record.open("a", encoding="utf-8") as record:  # two jobs may add to it at once
            record.write("".join(f"{digest}  {name}\n" for name, digest in digests.items()))


class ResultsFolder(OwnFiles):
    """A folder that holds one result, and the last whole one while the next is being made.

    Lines without a name say which request the result answers, and whether it is whole.
    """

    def check(
        self, names: Iterable[str], sources: Iterable[Path] = (), changed_can_move: bool = False
    ) -> None:
        """Refuses a folder in which a result with these files would replace the user's, or a source.

        An edited file of the last result counts too, since it would pass for a part of the new one,
        unless the caller will `set_aside` such files.
        """
        unrecorded = self._unrecorded()[1]
        names = {*names, *unrecorded, *self._names()}
        paths = [self.folder / place / name for place in ("", EARLIER) for name in names]
        for source in sources:
            if any(path.exists() and path.samefile(source) for path in paths):
                raise InputError(
                    f"The results would replace {source}, which the study reads. Choose another folder, as "
                    "with: --out new-results"
                )
        movable = [name for name in self.lost() if changed_can_move and (self.folder / name).is_file()]
        self._check_room(dict.fromkeys(names - {*unrecorded, *movable}, ""))

    def lost(self) -> list[str]:
        """Returns the names of the result's files that are missing, or no longer as kbsi wrote them."""
        return sorted(self._names().difference(self.digests()))

    def set_aside(self, names: Iterable[str]) -> Path | None:
        """Moves those of these files that exist to a new folder, and returns that, if there were any."""
        present = [name for name in names if (self.folder / name).is_file()]
        folder = next(
            path for k in count(1) if not os.path.lexists(path := self.folder / f"changed-files-{k}")
        )
        _move(present, self.folder, folder)
        return folder if present else None

    def claim(self) -> None:
        """Starts the record, so that no file that appears here later passes for an earlier release's."""
        if not self._unrecorded()[1]:
            self._note({})

    def begin(self, request: str) -> Path | None:
        """Clears the folder for the result of a request, unless it holds that one.

        Returns the folder to which the last whole result has moved, if there was one.
        """
        recorded = self._recorded()
        if (request, "") in recorded:
            return None
        release, names = self._unrecorded()
        own = self.digests()
        moved = None
        if names:  # nothing tells whether these were edited, so they are kept for good
            moved = self.folder / f"result-of-kbsi-{release}"
            OwnFiles(moved)._check_room(dict.fromkeys(names, ""))
            _move(names, self.folder, moved)
        elif own and (_WHOLE, "") in recorded:
            earlier = OwnFiles(moved := self.folder / EARLIER)
            earlier._check_room(own)
            earlier._note(own)
            _move(own, self.folder, moved)
        else:
            _remove(own, self.folder)
        archive.write_text(self.record, f"{request}\n")
        return moved

    def finish(self) -> None:
        """Marks the result as whole, and deletes the earlier one."""
        self._note({"": _WHOLE})
        earlier = OwnFiles(self.folder / EARLIER)
        if earlier.record.exists():
            _remove([*earlier.digests(), earlier.record.name], earlier.folder)
            with suppress(OSError):
                earlier.folder.rmdir()

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yields an empty folder, whose files take the place of the result once the block has written all."""

        def make_room(names: Iterable[str]) -> None:
            self.check(names)
            self.begin(uuid.uuid4().hex)

        with self.adding(make_room) as draft:
            yield draft
        self.finish()

    def _unrecorded(self) -> tuple[str, list[str]]:
        """Returns the release and the names of a result that has no record."""
        if self.record.exists():
            return "", []
        with suppress(OSError, ValueError, LookupError, TypeError):
            manifest = json.loads((self.folder / _MANIFEST).read_bytes())
            release = Path(manifest["versions"]["kbsi"]).name
            listed = [glob.escape(Path(name).name) for name in manifest.get("files", [])]
            # The manifest comes last, so that a move that was cut short goes on.
            return release, _matching(self.folder, [*listed, *_UNRECORDED, _MANIFEST])
        if is_work(self.folder / "work"):
            return "earlier", _matching(self.folder, _UNRECORDED)
        # Without either, only an archive shows who wrote it.
        return "earlier", [path.name for path in self.folder.glob("emulator-*.zip") if archive.is_whole(path)]


def _matching(folder: Path, patterns: Iterable[str]) -> list[str]:
    """Returns the names of the files in a folder that match, once each, in the order of the patterns."""
    paths = dict.fromkeys(path for pattern in patterns for path in sorted(folder.glob(pattern)))
    return [str(path.relative_to(folder)) for path in paths if path.is_file()]


def is_work(work: Path) -> bool:
    """Returns whether a pipeline of any release has planned a study, or several, in that folder."""
    with suppress(OSError, ValueError, TypeError):
        return {"study", "rounds"} <= set(json.loads((work / "plan.json").read_bytes()))
    return (work / "studies.json").exists() and (work / "lock").exists()


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source / name, target / name)
        _prune(name, source)


def _remove(names: Iterable[str], folder: Path) -> None:
    for name in names:
        (folder / name).unlink()
        _prune(name, folder)


def _prune(name: str, folder: Path) -> None:
    """Removes the subfolders that the going of a file has left empty."""
    with suppress(OSError):
        for parent in Path(name).parents[:-1]:
            (folder / parent).rmdir()
