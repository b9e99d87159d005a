"""The commands kbsi run, kbsi analyze and kbsi status."""

from __future__ import annotations

import csv
import json
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kbsi.base.errors import InputError, KbsiError, explained
from kbsi.pipeline import completion, server, slurm
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import ERRORS, OVERVIEW, PLAN, REPORT, STOPPED, WORK, Plan, Repeats, folder_name
from kbsi.pipeline.progress import progress_of
from kbsi.pipeline.runner import full_disk, job_error, run_snakemake
from kbsi.pipeline.session import Session, check_folders, is_live, prepared
from kbsi.pipeline.site import Site
from kbsi.study.document import read_document
from kbsi.system.display import Display
from kbsi.tables.text import is_file

if TYPE_CHECKING:
    from kbsi.pipeline.planning import PlacedStudy
    from kbsi.study.loading import LoadedStudy


def results_folder(studies: list[Path], out: Path | None) -> Path:
    if out or len(studies) > 1:
        return out or Path("results")
    name = read_document(studies[0]).content.get("name") or studies[0].stem
    return Path("results") / folder_name(str(name))


def run_files(paths: list[Path], out: Path | None, launch: Launch, repeats: Repeats) -> None:
    if not paths:
        raise InputError("Name a study file, as in: kbsi run study.yaml")

    def load() -> list[LoadedStudy]:
        from kbsi.study.loading import load_studies

        return [loaded for path in paths for loaded in load_studies(path)]

    request = [str(path.resolve()) for path in paths]
    _run(load, request, results_folder(paths, out), launch, several=len(paths) > 1, repeats=repeats)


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

    def load() -> list[LoadedStudy]:
        from kbsi.study.loading import load_content

        return [load_content(content, Path())]

    # The columns of a file of observations are arrays.
    request = json.loads(json.dumps([str(Path.cwd()), content], default=lambda array: array.tolist()))
    _run(load, request, out or Path("results") / folder_name(content["name"]), launch)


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
    load: Callable[[], list[LoadedStudy]],
    request: Any,
    root: Path,
    launch: Launch,
    *,
    several: bool = False,
    repeats: Repeats = Repeats(),
) -> None:
    """Runs the studies that `load` returns, unless `root` holds up-to-date results of this `request`."""
    if not (repeats.failed or launch.options) and completion.is_up_to_date(root, request):
        print("Nothing to do: the results are up to date.")
        _conclude(Session("", root))
        return
    from kbsi.pipeline.folders import rehearsal
    from kbsi.pipeline.planning import placed, with_results

    studies = placed([with_results(loaded) for loaded in load()], "", several)
    if not launch.is_dry_run:
        _carry_out(studies, request, root, launch, repeats)
        return
    check_folders(studies, root, "")
    with rehearsal(root, [each.prefix for each in studies]) as copy:
        _carry_out(studies, request, copy, launch, repeats)


def _carry_out(
    studies: list[PlacedStudy], request: Any, root: Path, launch: Launch, repeats: Repeats
) -> None:
    session = Session("", root)
    launch = launch.resolved(root)
    draft = completion.draft(request, [source for each in studies for source in each.loaded.sources])
    loaders = [] if launch.is_question else _loaders([each.loaded for each in studies])
    with server.serving(loaders), prepared(studies, root, "", launch.site, repeats) as notices:
        completion.remove(root)
        if not launch.is_question:
            notices += session.set_aside_stale_results()
        for notice in notices:
            print(notice)
        _run_jobs(session, launch, said=set(notices))
        if launch.is_question or not all(progress_of(plan).finished for plan in session.plans.values()):
            return
        _finish(session, draft)
    _conclude(session)


def _run_jobs(session: Session, launch: Launch, said: set[str]) -> None:
    """Runs the prepared studies' jobs, and shows their progress. `said` holds the notices printed so far."""
    from kbsi.pipeline.supervisor import Supervisor

    quiet = launch.verbose or launch.is_question
    try:
        with _noting_why_it_stops(session), closing(Display(quiet, command=True)) as display:

            def tick(queue: str) -> None:
                if not quiet:
                    _show_progress(session, display, said, queue)

            if launch.site.slurm_name and not launch.is_question:
                Supervisor(session, launch, tick, print).run()
            else:
                run_snakemake(session, launch, tick)
    except KeyboardInterrupt:
        print("\nStopped. Finished runs are kept, and the same command goes on from them.", file=sys.stderr)
        raise


def _finish(session: Session, draft: dict[str, Any]) -> None:
    """Tidies the work folders of finished studies, and records that their results are up to date."""
    from kbsi.pipeline.planning import tidy_work
    from kbsi.simulators.store import Store

    plans = session.plans.values()
    for plan in plans:
        tidy_work(plan)
    # The next start must try killed runs again, so it may not find that there is nothing to do.
    stores = (Store(plan.identity.store) for plan in plans if plan.simulates)
    killed = any(store.holds_killed_runs for store in stores)
    if not killed and all((session.root / target).exists() for target in session.targets):
        completion.write(session, draft)


def _loaders(studies: list[LoadedStudy]) -> list[Callable[[], object]]:
    """Returns functions that do the slow imports of the studies' steps, in the order of their need."""
    methods = [method for loaded in studies for method in loaded.study.methods.values()]
    own = [method.regressor.load for method in methods if method.regressor]
    later = [
        "kbsi.methods.fitting",
        "kbsi.stages.aggregating",
        "kbsi.report.page",
        "matplotlib.backends.backend_pdf",
    ]
    return [*own, *(partial(import_module, name) for name in later)]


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
    return str(job_error({plan.work}) or full_disk(plan.work) or killed)


def _conclude(session: Session) -> None:
    """Prints the summary of the results, and where the report is."""
    if OVERVIEW[0] in session.targets:
        for prefix in session.prefixes:
            summary = (session.root / prefix / WORK / "summary.txt").read_text("utf-8")
            print(f"{prefix[:-1]}: {summary.splitlines()[0]}")
        print(f"\nOverview, with each study's report and warnings: {session.root / OVERVIEW[0]}")
    else:
        summary = (session.root / WORK / "summary.txt").read_text("utf-8")
        print(f"\n{summary}\n\nReport: {session.root / REPORT}")


def _show_progress(session: Session, display: Display, said: set[str], queue: str) -> None:
    """Shows how far the studies have come, and prints their notices that are not yet in `said`."""
    found = {
        prefix: progress_of(plan)
        for prefix, plan in zip(session.prefixes, session.plans.values(), strict=True)
    }
    for notice in [notice for each in found.values() for notice in each.notices]:
        if notice not in said:
            said.add(notice)
            print(notice)
    prefix = next((prefix for prefix, each in found.items() if not each.finished), session.prefixes[0])
    label = f"{prefix[:-1]}: " if prefix else ""
    text = f"{label}{found[prefix]}"
    if queue:
        text += f"; {queue}"
    done = sum(each.done for each in found.values())
    total = sum(each.total for each in found.values())
    display.draw(label + found[prefix].activity, text, done / total if total else 1)


def show_status(study: Path, out: Path | None) -> None:
    root = study if study.is_dir() else results_folder([study], out)
    # A sweep's studies lie one level down, and two where it is one of several.
    plans = [
        Plan.read(path.parent)
        for depth in range(3)
        for path in sorted(root.glob(f"{'*/' * depth}{WORK}/{PLAN}"))
    ]
    if not plans:
        print(f"Not started: {root} holds no study. If it ran with --out, give that folder.")
    for plan in plans:
        if "site" not in plan.content:  # written by release 0.1
            plan.move_to(Site(1))
        progress = progress_of(plan)
        stopped = not is_live(plan.work)
        if stopped:
            progress.seconds_left, progress.how_far = None, ""
            if not progress.finished:
                progress.activity = (
                    f"not running (stopped while {progress.activity}; kbsi run goes on from there)"
                )
        print(f"{plan.folder}: {progress}")
        if stopped and not progress.finished:
            print(_why_it_stopped(plan))
        elif error := job_error({plan.work}):
            print(error)
        if progress.finished:
            print(f"Report: {plan.folder / REPORT}")
    if plans and plans[0].site.slurm_name and shutil.which("squeue"):
        try:
            print(f"Slurm: {slurm.describe(slurm.jobs_of(plans[0].site)) or 'no job is in the queue'}.")
        except slurm.NoAnswerError as error:
            print(f"Slurm does not answer ({error}).")
