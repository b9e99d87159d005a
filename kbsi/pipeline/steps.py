"""What each rule calls: read files, call one stage, write files.

Run as `python -m kbsi.pipeline.steps STEP OUTPUT [THREADS]`. Stages that need pandas are imported by their
own step, which saves the others half a second each.
"""

from __future__ import annotations

import json
import os
import sys
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from kbsi import archive
from kbsi.anova.functionals import Functionals, PairBlock, SampleBlock, SwapBlock
from kbsi.errors import KbsiError, StudyError, explain_os_error
from kbsi.inputs.design import listed_design
from kbsi.pipeline.batches import PlannedStudy
from kbsi.pipeline.plan import BUSY, ERRORS, FINDINGS, HALF_WIDTH, REUSED, WORK, Plan
from kbsi.pipeline.session import Session
from kbsi.pipeline.simulating import make_batch
from kbsi.simulators.locks import claim
from kbsi.simulators.outcomes import Piece
from kbsi.simulators.runs import Runs
from kbsi.stages import sampling
from kbsi.stages.reusing import stored_mask
from kbsi.study.study import Study
from kbsi.tables.writing import write_csv

if TYPE_CHECKING:
    from kbsi.stages.fitting import Fit

_BLOCKS: dict[str, Any] = {kind.__name__: kind for kind in (SampleBlock, SwapBlock, PairBlock)}
_REMEDY = (
    "All are listed in runs.csv, and the good runs are kept. Set on_failure: drop to go on without the "
    "failed ones, or pass --retry-failed to try them again."
)


class Job(PlannedStudy):
    """One node of a plan, found from the path of its output."""

    def __init__(self, output: Path, threads: int) -> None:
        super().__init__(Plan.read(output.parents[1]))
        self.output, self.threads, self.node = output, threads, self.plan.node(output.parent.name)

    def load(self, stage: str) -> Any:
        return archive.load(self.plan.file(self.node["needs"][stage]))

    def runs(self, reuse: bool = True) -> Runs:
        found = Runs(**self.load("runs"))
        size = min(self.node["size"], len(found.y) - found.reused)
        return found.head(size, reuse and self.node["method"] in self.study.reuses)

    def fit(self) -> Fit | None:
        from kbsi.stages.fitting import Fit

        return Fit.from_state(self.load("fit")) if "fit" in self.node["needs"] else None


def design(job: Job) -> None:
    earlier, fitted = job.runs(reuse=False) if job.node["needs"] else None, job.fit()
    planned = sampling.design_for(
        job.study,
        job.node["kind"],
        job.node["size"],
        earlier,
        fitted.steps[-1] if fitted else None,
        lambda x: stored_mask(job.study, job.simulator, job.store, x),
    )
    job.save_design(job.output.parent.name, planned)


def simulate(job: Job) -> None:
    make_batch(job, job.output)


def runs(job: Job) -> None:
    name = job.node["needs"]["design"]
    planned, reused = job.design(name), []
    pieces = sampling.looked_up(job.study, job.simulator, planned, job.store)
    if job.node["reused"]:
        record, start = archive.load(job.plan.work / REUSED), planned.size
        reused = [
            replace(piece, rows=start + piece.rows) for piece in map(Piece.from_state, record["pieces"])
        ]
        planned = listed_design(np.concatenate([planned.at(np.arange(start)), record["x"]]), planned.chosen)
    found = replace(sampling.gather(job.study, planned, chain(pieces, reused)), reused=len(reused))
    try:
        sampling.judge_failures(job.study, found, planned, _REMEDY)
    except StudyError as error:
        write_csv(job.plan.folder / "runs.csv", error.runs)
        raise
    archive.save(job.output, vars(found))


def fit(job: Job) -> None:
    from kbsi.stages import fitting

    archive.save(job.output, fitting.fit(job.study, job.node["method"], job.runs(), job.threads).state())


def afs(job: Job) -> None:
    from kbsi.stages import estimating

    def records() -> Iterator[dict[str, Any]]:
        for number, found in enumerate(estimating.functionals(job.study, job.runs(), job.fit())):
            yield {"set": number, "reference": found.reference, "loadings": found.loadings}
            yield from (
                {"set": number, "kind": type(block).__name__, "block": vars(block)} for block in found.blocks
            )

    archive.save_records(job.output, records())


def _stored_functionals(records: Iterable[dict[str, Any]]) -> Iterator[Functionals]:
    for _, group in groupby(records, key=lambda record: record["set"]):
        yield _one_set(group)


def _one_set(records: Iterator[dict[str, Any]]) -> Functionals:
    head = next(records)
    return Functionals(
        head["reference"], (_BLOCKS[each["kind"]](**each["block"]) for each in records), head["loadings"]
    )


def indices(job: Job) -> None:
    from kbsi.stages import estimating

    made, method = job.runs(), job.node["method"]
    planned = sampling.design_for(job.study, method, len(made.y)) if method == "direct" else None
    warnings = sampling.judge_failures(job.study, made, planned, _REMEDY)
    functionals = _stored_functionals(archive.load_records(job.plan.file(job.node["needs"]["afs"])))
    found = estimating.estimate(job.study, method, made, job.fit(), functionals, warnings)
    archive.save(job.output, vars(found))
    archive.write_text(job.output.with_name(HALF_WIDTH), repr(found.half_width))


def aggregate(output: Path) -> None:
    from kbsi.report.files import write_emulator, write_tables
    from kbsi.stages import aggregating, estimating

    plan = Plan.read(output.parent)
    last = plan.last_rounds()
    methods = [estimating.Estimated(**archive.load(plan.file(name))) for name in last]
    findings = aggregating.aggregate(Study.from_state(plan.content["study"]), methods)
    write_tables(findings, plan.folder)
    for needs in (plan.node(name)["needs"] for name in last):
        if "fit" in needs:
            write_emulator(archive.load(plan.file(needs["fit"]))["steps"][-1], plan.folder)
    archive.save(output, vars(findings))


def report(output: Path) -> None:
    from kbsi.findings import Findings
    from kbsi.report.answer import plain_summary
    from kbsi.report.files import write_report

    findings = Findings(**archive.load(output.parent / "work" / FINDINGS))
    said = Plan.read(output.parent / WORK).content["study"]["notes"]  # before the jobs started
    notes = [textwrap.fill(note, 100) for note in findings.manifest["notes"] if note not in said]
    archive.write_text(output.parent / WORK / "summary.txt", "\n\n".join([plain_summary(findings), *notes]))
    write_report(findings, output.parent)


def overview(output: Path) -> None:
    from kbsi.findings import Findings
    from kbsi.report.overview import Member, write_overview

    plans = Session("" if output.parent == Path.cwd() else "results/").plans
    members = [
        Member(
            plan.folder.resolve().relative_to(output.parent).as_posix(),
            plan.content["swept"],
            Findings(**archive.load(plan.work / FINDINGS)),
        )
        for plan in plans.values()
    ]
    write_overview(members, output.parent)


_OF_A_NODE = {step.__name__: step for step in (design, simulate, runs, fit, afs, indices)}
_OF_A_STUDY = {step.__name__: step for step in (aggregate, report, overview)}


def main(step: str, target: str, threads: str = "1") -> int:
    output = Path(target).resolve()
    work = next(
        folder
        for folder in (output.parent / "work", output.parent, output.parents[1])
        if folder.name == "work" and folder.is_dir()
    )
    complaint = work / ERRORS / f"{output.parent.name}-{output.stem}.json"
    complaint.unlink(missing_ok=True)
    try:
        # On one thread sums have one order, whatever the cores. A simulator keeps its allotment.
        with (
            threadpool_limits(None if step == "simulate" else 1),
            claim(Path(WORK, BUSY) if Path(WORK).is_dir() else work / BUSY, os.getpid(), wait=False),
        ):
            if step in _OF_A_NODE:
                _OF_A_NODE[step](Job(output, int(threads)))
            else:
                _OF_A_STUDY[step](output)
    except KeyboardInterrupt:
        return 130
    except (KbsiError, OSError) as raised:
        error = raised if isinstance(raised, KbsiError) else explain_os_error(raised)
        print(error, file=sys.stderr)
        with suppress(OSError):
            archive.write_text(complaint, json.dumps({"message": str(error), "status": error.exit_status}))
        return error.exit_status
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
