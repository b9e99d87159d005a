"""Making a set of studies ready for Snakemake, whether `kbsi run` starts it or the user does."""

import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from kbsi.base.errors import InputError, KbsiError
from kbsi.pipeline import folders, planning
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import MEMBERS, WORK, Plan, Repeats, Site, read_record
from kbsi.study.loading import LoadedStudy, load_studies
from kbsi.system import archive
from kbsi.system.locks import claim
from kbsi.system.own_files import ResultsFolder

_HELD = ExitStack()  # the locks of a `snakemake` that the user starts, which last as long as it does


@contextmanager
def prepared(
    studies: dict[str, LoadedStudy],
    root: Path,
    base: str,
    site: Site,
    repeats: Repeats = Repeats(),
    to_run: bool = True,
) -> Iterator[list[str]]:
    """Locks the studies' folders and writes their plans. Yields what the user should know.

    If they are `to_run`, it sets aside stale results, which Snakemake may take for current.
    """
    folders.check_folders(studies, root, base)
    prefixes, notices = dict.fromkeys([*studies, base]), []
    with ExitStack() as locks:
        for folder in map(root.joinpath, prefixes):
            ResultsFolder(folder).claim()
            if not locks.enter_context(claim(folder / WORK / "lock", wait=False)):
                raise InputError(
                    f"A study is already running in {folder}. Follow it with kbsi status, or stop it first."
                )
            locks.enter_context(claim(folder / WORK / "lock", 1))  # the byte that kbsi status tries
            notices += folders.set_aside_changed_files(folder) if to_run else []
        for prefix, loaded in studies.items():
            notices += planning.write_plan(loaded, root / prefix, site, repeats)
        members = {prefix: loaded.study.settings.name for prefix, loaded in studies.items()}
        before = read_record(root / base / WORK / MEMBERS)
        for prefix in prefixes if to_run else ():
            plans = [Plan.read(root / member / WORK) for member in studies if prefix in (member, base)]
            if not all(plan.is_finished for plan in plans):  # even the same request may give other numbers
                notices += folders.set_aside(root / prefix)
            notices += folders.set_aside(root / prefix, plans)
        for prefix, name in before.items():
            if prefix not in prefixes and name in members.values():  # a value that has left a sweep
                folders.set_aside(root / prefix)
        archive.write_text(root / base / WORK / MEMBERS, json.dumps(members))
        yield list(dict.fromkeys(notices))


def prepare_for_good(paths: str | list[str], basedir: Path) -> None:
    """Prepares the studies of a `snakemake` that the user starts."""
    launch = Launch(options=tuple(sys.argv[1:]))
    files = map(Path, [paths] if isinstance(paths, str) else paths)
    try:
        loaded = [
            study for path in files for study in load_studies(path if path.exists() else basedir / path)
        ]
        studies = planning.placed(map(planning.with_results, loaded), "results/", own_folders=True)
        site = replace(launch.resolved(Path()).site, slurm_name="")  # nothing watches the queue
        for notice in _HELD.enter_context(
            prepared(studies, Path(), "results/", site, to_run=not launch.is_question)
        ):
            print(notice, file=sys.stderr)
    except KbsiError as error:
        print(f"kbsi: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
