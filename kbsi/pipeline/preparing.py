"""Making a set of studies ready for Snakemake, whether `kbsi run` starts it or the user does."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from kbsi.base.errors import InputError, KbsiError
from kbsi.pipeline import folders, planning
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import ERRORS, MEMBERS, PLAN, WORK, Repeats, Site, read_record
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
        for folder in (root / prefix for prefix in prefixes):
            ResultsFolder(folder).claim()
            for _ in range(3):  # `kbsi status` takes the lock for an instant
                if locks.enter_context(claim(folder / WORK / "lock", wait=False)):
                    break
                time.sleep(0.1)
            else:
                raise InputError(
                    f"A study is already running in {folder}. Follow it with kbsi status, or stop it first."
                )
            folders.remove_scratch(folder / WORK / ERRORS)
            notices += folders.set_aside_changed_files(folder) if to_run else []
        for prefix, loaded in studies.items():
            notices += planning.write_plan(loaded, root / prefix, site, repeats)
        members, names = (
            root / base / WORK / MEMBERS,
            [loaded.study.settings.name for loaded in studies.values()],
        )
        before = json.loads(members.read_bytes()) if members.exists() else []
        for prefix in prefixes if to_run else ():
            notices += folders.set_aside(
                root / prefix, [root / own for own in studies if prefix in (own, base)]
            )
        for prefix in set(before) - set(studies):  # a sweep's values that are gone could pass for the study's
            if (
                read_record(root / prefix / WORK / PLAN).get("study", {}).get("settings", {}).get("name")
                in names
            ):
                folders.set_aside(root / prefix, [])
        if before != list(studies):
            archive.write_text(members, json.dumps(list(studies)))
        yield list(dict.fromkeys(notices))


def prepare_for_good(paths: str | list[str], launch: Launch, basedir: Path) -> None:
    """Prepares the studies of a `snakemake` that the user starts."""
    files = map(Path, [paths] if isinstance(paths, str) else paths)
    try:
        loaded = [
            study for path in files for study in load_studies(path if path.exists() else basedir / path)
        ]
        studies = planning.placed(list(map(planning.with_results, loaded)), "results/", own_folders=True)
        site = replace(launch.resolved(Path()).site, slurm_name="")  # nothing watches the queue
        for notice in _HELD.enter_context(
            prepared(studies, Path(), "results/", site, to_run=not launch.is_question)
        ):
            print(notice, file=sys.stderr)
    except KbsiError as error:
        print(f"kbsi: {error}", file=sys.stderr)
        raise SystemExit(error.exit_status) from None
