"""The commands kbsi run, kbsi analyze and kbsi status."""

from __future__ import annotations

import csv
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from kbsi.base.errors import InputError, KbsiError, explained
from kbsi.pipeline import folders, slurm
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import (
    ERRORS,
    OVERVIEW,
    PLAN,
    REPORT,
    STOPPED,
    SUMMARY,
    WORK,
    Plan,
    Repeats,
    folder_name,
    read_record,
)
from kbsi.pipeline.planning import placed, with_results
from kbsi.pipeline.preparing import prepared
from kbsi.pipeline.progress import Progress, is_finished, notices_of, progress_of
from kbsi.pipeline.runner import LOG, full_disk, job_error, run_snakemake
from kbsi.pipeline.session import Session
from kbsi.pipeline.supervisor import Supervisor
from kbsi.study.document import read_document
from kbsi.study.loading import LoadedStudy, load_content, load_studies
from kbsi.system.display import Display
from kbsi.system.locks import claim
from kbsi.tables.text import is_file


def results_folder(studies: list[Path], out: Path | None) -> Path:
    if out or len(studies) > 1:
        return out or Path("results")
    name = read_document(studies[0]).content.get("name") or studies[0].stem
    return Path("results") / folder_name(str(name))


def run_files(paths: list[Path], out: Path | None, launch: Launch, repeats: Repeats) -> None:
    if not paths:
        raise InputError("Name a study file, as in: kbsi run study.yaml")

    studies = [loaded for path in paths for loaded in load_studies(path)]
    _run(studies, results_folder(paths, out), launch, several=len(paths) > 1, repeats=repeats)


def run_table(
    paths: list[Path],
    inputs: str | None,
    outputs: str | None,
    derived: list[str],
    keys: dict[str, Any],
    out: Path | None,
    launch: Launch,
) -> None:
    """Runs the study that the options of kbsi analyze describe. `keys` are those that need no parsing."""
    content = keys | {
        "name": paths[0].stem[:100],
        "model": keys["model"] | {"data": [str(path) for path in paths]},
    }
    if derived:
        if odd := [text for text in derived if not re.match(r"[^=<>!]+=(?!=)", text)]:
            raise InputError(f"--derived: write NAME=EXPRESSION, as in 'log_y=log(y)', not '{odd[0]}'.")
        content["derived"] = {
            name.strip(): text for name, _, text in (each.partition("=") for each in derived)
        }
        if len(content["derived"]) < len(derived):
            raise InputError("--derived: a name is given twice. Give each its own.")
    if inputs is not None:
        content["inputs"] = inputs if is_file(Path(inputs)) else _names(inputs)
    if outputs is not None:
        content["outputs"] = _names(outputs)
    _run([load_content(content, Path())], out or Path("results") / folder_name(content["name"]), launch)


def _names(text: str) -> list[str]:
    """Returns the names in a text, split at commas but not at those in brackets or double quotes."""
    names = [""]
    for part in next(csv.reader([text.replace("\n", " ")]), []):
        is_open = sum(map(names[-1].count, "([")) > sum(map(names[-1].count, ")]"))
        if is_open:
            names[-1] += f",{part}"
        else:
            names.append(part)
    return [name.strip() for name in names if name.strip()]


def _run(
    loaded: list[LoadedStudy],
    root: Path,
    launch: Launch,
    *,
    several: bool = False,
    repeats: Repeats = Repeats(),
) -> None:
    studies = placed(list(map(with_results, loaded)), "", several)
    if not launch.is_dry_run:
        _carry_out(studies, root, launch, repeats)
        return
    folders.check_folders(studies, root, "")
    with folders.rehearsal(root, studies) as copy:
        _carry_out(studies, copy, launch, repeats)


def _carry_out(studies: dict[str, LoadedStudy], root: Path, launch: Launch, repeats: Repeats) -> None:
    session, launch = Session("", root), launch.resolved(root)

    def is_done() -> bool:
        return all(map(is_finished, session.plans.values())) and all(
            (root / name).exists() for name in session.targets
        )

    with prepared(studies, root, "", launch.site, repeats, not launch.is_question) as notices:
        if is_done() and not launch.options:
            print("Nothing to do: the results are up to date.")
        else:
            for notice in notices:
                print(notice)
            _run_jobs(session, launch, said=set(notices))
        if launch.is_question or not is_done():
            return
        for plan in session.plans.values():
            folders.remove_jobs_folders(plan.work, plan.rounds)
    _conclude(session)


def _run_jobs(session: Session, launch: Launch, said: set[str]) -> None:
    """Runs the prepared studies' jobs, and shows their progress. `said` holds the notices printed so far."""
    (session.root / WORK / LOG).unlink(missing_ok=True)
    quiet = launch.verbose or launch.is_question
    try:
        with _noting_why_it_stops(session), closing(Display(quiet, command=True)) as display:

            def tick(queue: str) -> None:
                if not quiet:
                    _show_progress(session, display, said, queue)

            if launch.site.slurm_name and not launch.is_question:
                Supervisor(session, launch, tick).run()
            else:
                run_snakemake(session, launch, tick)
    except KeyboardInterrupt:
        print("\nStopped. Finished runs are kept, and the same command goes on from them.", file=sys.stderr)
        raise


@contextmanager
def _noting_why_it_stops(session: Session) -> Iterator[None]:
    """Writes down why the block was stopped, if it was, for `kbsi status` to show."""
    try:
        yield
    except (KeyboardInterrupt, KbsiError, OSError) as error:
        interrupted = "It was stopped by Ctrl-C, or by a signal to end."
        for plan in session.plans.values():
            with suppress(OSError):  # on a full disk, which kbsi status then finds
                (plan.work / ERRORS).mkdir(exist_ok=True)
                reason = interrupted if isinstance(error, KeyboardInterrupt) else str(explained(error))
                (plan.work / ERRORS / STOPPED).write_text(reason, encoding="utf-8")
        raise


def _why_it_stopped(plan: Plan) -> str:
    with suppress(OSError):
        if reason := (plan.work / ERRORS / STOPPED).read_text("utf-8"):
            return reason
    killed = "kbsi left no reason, so it was killed, or its machine or its terminal went away."
    return str(job_error([plan.work]) or full_disk(plan.work) or killed)


def _conclude(session: Session) -> None:
    """Prints the summary of the results, and where the report is."""
    if OVERVIEW[0] in session.targets:
        for prefix in session.plans:
            summary = (session.root / prefix / WORK / SUMMARY).read_text("utf-8")
            print(f"{prefix[:-1]}: {summary.splitlines()[0]}")
        print(f"\nOverview, with each study's report and warnings: {session.root / OVERVIEW[0]}")
    else:
        summary = (session.root / WORK / SUMMARY).read_text("utf-8")
        print(f"\n{summary}\n\nReport: {session.root / REPORT}")


def _in_words(progress: Progress) -> str:
    runs = f"{progress.done:,} of {progress.total:,} runs done" + f", {progress.failed:,} failed" * bool(
        progress.failed
    )
    about_runs = (
        progress.failed or progress.done < progress.total or re.search("running|finished", progress.activity)
    )
    parts = [progress.activity, runs if about_runs and progress.total else "", progress.how_far]
    return "; ".join(filter(None, parts))


def _show_progress(session: Session, display: Display, said: set[str], queue: str) -> None:
    """Shows how far the studies have come, and prints their notices that are not yet in `said`."""
    for notice in [notice for plan in session.plans.values() for notice in notices_of(plan)]:
        if notice not in said:
            said.add(notice)
            print(notice)
    studies = {prefix: progress_of(plan) for prefix, plan in session.plans.items()}
    prefix = min(studies, key=lambda prefix: studies[prefix].activity == "finished")
    label = f"{prefix[:-1]}: " if prefix else ""
    done = sum(progress.done for progress in studies.values())
    total = sum(progress.total for progress in studies.values())
    text = f"{label}{_in_words(studies[prefix])}; {queue}".removesuffix("; ")
    display.draw(label + studies[prefix].activity, text, done / total if total else 1)


def show_status(study: Path, out: Path | None) -> None:
    root = study if study.is_dir() else results_folder([study], out)
    # A sweep's studies lie one level down, and two where it is one of several.
    paths = [path for depth in range(3) for path in sorted(root.glob(f"{'*/' * depth}{WORK}/{PLAN}"))]
    plans = [Plan.read(path.parent) for path in paths if "source" in read_record(path)]
    if not paths:
        print(f"Not started: {root} holds no study. If it ran with --out, give that folder.")
    elif not plans:
        print(f"{root} was last run by an earlier release. kbsi run goes on from there, and repeats no run.")
    for plan in plans:
        progress, finished = progress_of(plan), is_finished(plan)
        with claim(plan.work / "lock", wait=False) as is_free:
            stopped = is_free and not finished
        if stopped:
            activity = f"not running (stopped while {progress.activity}; kbsi run goes on from there)"
            progress = progress._replace(activity=activity, how_far="")
        print(f"{plan.folder}: {_in_words(progress)}")
        if finished:
            print(f"Report: {plan.folder / REPORT}")
        elif reason := _why_it_stopped(plan) if stopped else job_error([plan.work]):
            print(reason)
    if plans and plans[0].site.slurm_name and shutil.which("squeue"):
        try:
            print(f"Slurm: {slurm.describe(slurm.jobs_of(plans[0].site)) or 'no job is in the queue'}.")
        except slurm.NoAnswerError as error:
            print(f"Slurm does not answer ({error}).")
