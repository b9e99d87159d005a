"""A study's folder: what stands in the way there, what is set aside, and what may be deleted."""

from __future__ import annotations

import glob
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from kbsi.base.errors import InputError, StudyError
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.indices.measures import MEASURES
from kbsi.pipeline.plan import OVERVIEW, REPORT, RESULT, STAMP, STORE, TABLES, WORK, Plan
from kbsi.report.notation import file_stems
from kbsi.report.sharing import public_runs
from kbsi.simulators.store import digest
from kbsi.system.fingerprints import is_litter
from kbsi.system.own_files import FIGURES, ResultsFolder, is_work
from kbsi.tables.writing import write_csv

if TYPE_CHECKING:
    from kbsi.study.loading import LoadedStudy

# What the jobs write in a node's folder and among the errors. Earlier releases had afs, and batches as zips.
_SCRATCH = re.compile(
    r"""(design|runs|fit|afs|indices|groups)\.(zip|log) | (batch|group)-[\d-]+\.\w+ | task-.+-\d+\.zip
    | batches\.json | step\.progress | (groups|half-width|notices|halt|stopped)\.txt | cancelled
    | .+\.error\.json | \.[0-9a-f]{12}\.tmp""",
    re.VERBOSE,
)
_WITHOUT_A_PLAN = {"lock", "reused.zip", "findings.zip"}  # all that kbsi's work folder may then hold


def check_folder(loaded: LoadedStudy, folder: Path) -> None:
    """Refuses a results folder in which kbsi would replace a file of the user's, or change the simulator."""
    if any(folder.resolve().is_relative_to(source.resolve()) for source in loaded.sources):
        raise InputError(
            f"{folder} lies inside a folder that is part of the simulator. Choose another with --out."
        )
    settings = loaded.study.settings
    outputs = loaded.table.outputs if loaded.table else settings.outputs
    conditions = [*(outputs or []), *settings.derived, OBSERVATIONS]
    names = [*TABLES, RESULT, REPORT, *(f"emulator-{method}.zip" for method in loaded.study.emulators)]
    stems = ["comparison", "convergence", "ranges", *MEASURES, *file_stems("sample", conditions)]
    names += [f"{stem}.csv" for stem in stems]
    fields = map(glob.escape, file_stems("field", outputs)) if outputs else ["field-*"]
    _check(folder, names, [f"{stem}.{ending}" for stem in fields for ending in ("nc", "vtu")], loaded.sources)
    stored = _entries(folder / STORE) - {"claims"}  # its lock, which comes first
    simulators = [name for name in stored if re.fullmatch("[0-9a-f]{16}", name)]
    if stored and not simulators and not loaded.table:
        _refuse_folder(folder / STORE)


def check_base(folder: Path, sources: Iterable[Path]) -> None:
    """Refuses a folder for several studies in which their overview would replace a file of the user's."""
    _check(folder, OVERVIEW, [], sources)


def _check(folder: Path, names: Iterable[str], patterns: list[str], sources: Iterable[Path]) -> None:
    matches = [path for pattern in (*patterns, *FIGURES) for path in folder.glob(pattern)]
    ResultsFolder(folder).check([*names, *(str(path.relative_to(folder)) for path in matches)], sources)
    if (folder / "figures").is_file():
        _refuse_folder(folder / "figures")
    if _entries(folder / WORK) - _WITHOUT_A_PLAN and not is_work(folder / WORK):
        _refuse_folder(folder / WORK)


def _entries(folder: Path) -> set[str]:
    """Returns the names in a folder, without litter. A file counts as a folder that holds itself."""
    paths = folder.glob("*") if folder.is_dir() else filter(Path.exists, [folder])
    return {path.name for path in paths if not is_litter(Path(path.name))}


def _refuse_folder(folder: Path) -> None:
    raise InputError(
        f"kbsi needs {folder} for its own files, but did not write what is there. Move that away, or choose "
        "another folder, as with: --out new-results"
    )


def set_aside(folder: Path, plans: Iterable[Plan]) -> list[str]:
    """Sets the folder's result aside unless it is that of these plans. Returns a notice if it does."""
    moved = ResultsFolder(folder).begin(digest([(plan.work / STAMP).read_text() for plan in plans]))
    return [f"The earlier result is now in {moved}."] if moved else []


def write_failed_runs(plan: Plan, error: StudyError) -> None:
    """Writes the table of the runs of a study that cannot go on."""
    with ResultsFolder(plan.folder).adding() as draft:
        write_csv(draft / "runs.csv", public_runs(error.runs, plan.settings["model"]))


def remove_scratch(folder: Path) -> None:
    """Removes what the jobs wrote in a folder within work, and the folder if that empties it."""
    for path in folder.glob("*"):
        if _SCRATCH.fullmatch(path.name):
            path.unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def rehearsal(root: Path, prefixes: Iterable[str]) -> Iterator[Path]:
    """Yields a temporary copy of kbsi's files below `root`, in which a dry run can plan.

    The copies are links, which is safe since planning replaces files and writes into none.
    """

    def link(source: str | Path, target: str | Path) -> None:
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        Path(target).symlink_to(Path(source).resolve())
        with suppress(FileNotFoundError):  # Snakemake goes by the time of a link
            os.utime(target, ns=(0, Path(source).stat().st_mtime_ns), follow_symlinks=False)

    with TemporaryDirectory() as temporary:
        for prefix in {"", *prefixes}:
            results, copy = ResultsFolder(root / prefix), Path(temporary, prefix)
            if results.record.exists():  # the one file that is written into
                copy.mkdir(parents=True, exist_ok=True)
                shutil.copy(results.record, copy)
            for name in results.digests():
                link(results.folder / name, copy / name)
            for name in (WORK, STORE):
                if (results.folder / name).is_dir():
                    shutil.copytree(results.folder / name, copy / name, symlinks=True, copy_function=link)
        yield Path(temporary)
