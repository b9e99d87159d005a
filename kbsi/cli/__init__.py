"""The command line. Each command imports what it needs, so that --help is quick."""

from __future__ import annotations

import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

import typer

from kbsi.base.errors import InputError, KbsiError, explained
from kbsi.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich" if sys.stdout.isatty() else None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.", show_default=False)]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The results folder. The default is results/NAME.")
]
Cores = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Cores to use here. The default is all, or 2 beside a cluster."),
]
KeepRuns = Annotated[
    bool,
    typer.Option("--keep-runs", help="Keep the stored runs: the change to the simulator alters no result."),
]
NewRuns = Annotated[bool, typer.Option("--new-runs", help="Make new runs, since the simulator has changed.")]
Verbose = Annotated[bool, typer.Option("--verbose", help="Show Snakemake's log instead of progress.")]


class OnFailure(StrEnum):
    stop = "stop"
    drop = "drop"


class Kind(StrEnum):
    python = "python"
    command = "command"
    table = "table"


def _show_version(asked: bool) -> None:
    if asked:
        print(f"kbsi {__version__}")
        raise typer.Exit


@app.callback()
def _kbsi(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find out which inputs of an expensive simulator matter. Start with: kbsi init"""


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to write it.")] = Path(),
    model: Annotated[Kind, typer.Option(help="The kind of simulator.")] = Kind.python,
    example: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Copy an example: flood, wells, fin, filter, beam, sobol_g or vector."
        ),
    ] = None,
) -> None:
    """Write a commented study that runs as it is."""
    from kbsi.cli.starting import write_starter

    write_starter(folder, model.value, example)


@app.command()
def check(
    study: StudyFile,
    out: Out = None,
    cores: Cores = None,
    keep_runs: KeepRuns = False,
    new_runs: NewRuns = False,
) -> None:
    """Validate a study, try one run, and say what to expect."""
    from kbsi.cli.inspecting import check_study

    check_study(study, out, cores, _answer(keep_runs, new_runs))


def _answer(keep_runs: bool, new_runs: bool) -> Literal["keep", "new"] | None:
    if keep_runs and new_runs:
        raise InputError("Give either --keep-runs or --new-runs.")
    return "keep" if keep_runs else "new" if new_runs else None


@app.command()
def run(
    studies: Annotated[
        list[str],
        typer.Argument(metavar="STUDY... [-- SNAKEMAKE OPTIONS]", help="One study file, or several."),
    ],
    out: Out = None,
    cores: Cores = None,
    profile: Annotated[
        str | None, typer.Option(metavar="NAME", help="slurm, or a Snakemake profile's folder.")
    ] = None,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Try the failed runs again.")] = False,
    keep_runs: KeepRuns = False,
    new_runs: NewRuns = False,
    verbose: Verbose = False,
) -> None:
    """Run a study, or go on with it, and write its report."""
    from kbsi.cli.running import run_files
    from kbsi.pipeline.launch import Launch
    from kbsi.pipeline.plan import Repeats

    count = next((k for k, word in enumerate(studies) if word.startswith("-")), len(studies))
    run_files(
        [Path(word) for word in studies[:count]],
        out,
        Launch(cores, profile, verbose, tuple(studies[count:])),
        Repeats(retry_failed, _answer(keep_runs, new_runs)),
    )


@app.command()
def analyze(
    table: Annotated[
        Path, typer.Argument(metavar="RUNS", help="A table of finished runs, or of their inputs.")
    ],
    y_file: Annotated[
        Path | None, typer.Argument(metavar="[Y_FILE]", help="Their outputs, if these are apart.")
    ] = None,
    *,
    outputs: Annotated[str | None, typer.Option(metavar="A,B", help="Columns, or a file of names.")] = None,
    inputs: Annotated[
        str | None, typer.Option(metavar="A,B", help="Columns, a file of names, or a SALib parameter file.")
    ] = None,
    derived: Annotated[
        list[str] | None, typer.Option(metavar="NAME=EXPRESSION", help="A further output, as in 'z=log(y)'.")
    ] = None,
    observations: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Measured outputs, to find which inputs fit them.")
    ] = None,
    fidelity: Annotated[
        str | None,
        typer.Option(metavar="COLUMN=VALUE", help="The column of levels, and the level that counts."),
    ] = None,
    measures: Annotated[
        str | None, typer.Option(metavar="A,B", help="interactions, shapley or hsic.")
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="The emulator. The default is gp.")
    ] = None,
    on_failure: OnFailure = OnFailure.stop,
    failed_value: Annotated[
        list[float] | None, typer.Option(metavar="V", help="A value that marks a failed run.")
    ] = None,
    ok: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="A status that good runs have.")
    ] = None,
    as_is: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Its values are all meant, and no markers.")
    ] = None,
    period: Annotated[
        list[str] | None, typer.Option(metavar="OUTPUT=PERIOD", help="It is an angle, as in 'wind=360'.")
    ] = None,
    standardise: Annotated[
        bool, typer.Option("--standardise", "--standardize", help="Weigh outputs equally in the joint index.")
    ] = False,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="'.' or ',', where the file leaves it open.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The code page of a file that is not UTF-8.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    dates: Annotated[
        str | None, typer.Option(metavar="ORDER", help="day-first, month-first or year-first.")
    ] = None,
    footer: Annotated[
        str | None, typer.Option(metavar="skip|keep", help="For rows that may be totals or means.")
    ] = None,
    run_axis: Annotated[
        str | None, typer.Option(metavar="AXIS", help="The runs' axis in arrays: its name, first or last.")
    ] = None,
    id_column: Annotated[
        str | None, typer.Option("--id", metavar="COLUMN", help="The column that names the runs.")
    ] = None,
    join: Annotated[str | None, typer.Option(metavar="position", help="Join two tables row by row.")] = None,
    along: Annotated[str | None, typer.Option(metavar="COLUMN", help="The steps, if each has a row.")] = None,
    rows: Annotated[
        str | None, typer.Option(metavar="KIND", help="How the rows were made: sample, chain or design.")
    ] = None,
    out: Out = None,
    cores: Cores = None,
    verbose: Verbose = False,
) -> None:
    """Analyse a table of finished runs, with no study file."""
    from kbsi.cli.running import run_table
    from kbsi.pipeline.launch import Launch
    from kbsi.study.observed_files import observations_in

    model = {"failed_value": failed_value or [], "decimal": decimal, "encoding": encoding, "sheet": sheet}
    model |= {"dates": dates, "footer": footer, "run_axis": run_axis}
    keys: dict[str, object] = {
        "model": model | {"id": id_column, "join": join, "along": along, "rows": rows, "ok": ok or []},
        "on_failure": on_failure.value,
        "standardise": standardise,
        "as_is": as_is or [],
        "structures": dict(map(_angle, period or [])),
    }
    if observations:
        keys["observations"] = observations_in(observations)
    if fidelity is not None:
        keys["fidelity"] = _fidelity_section(fidelity)
    if method:
        keys["methods"] = method
    if measures is not None:
        keys["measures"] = measures.replace(",", " ").split()
    run_table(
        [table, *filter(None, [y_file])],
        inputs=inputs,
        outputs=outputs,
        derived=derived or [],
        keys=keys,
        out=out,
        launch=Launch(cores, "none", verbose),
    )


def _angle(option: str) -> tuple[str, dict[str, str]]:
    name, _, period = (part.strip() for part in option.rpartition("="))
    if not (name and period):
        raise InputError(f"--period: write OUTPUT=PERIOD, as in wind=360, not '{option}'.")
    return name, {"period": period}


def _fidelity_section(option: str) -> dict[str, object]:
    """Returns the study's `fidelity` that an option COLUMN=VALUE stands for."""
    from kbsi.study.fidelity import level_value

    name, _, value = (part.strip() for part in option.rpartition("="))
    if not (name and value):
        raise InputError(f"--fidelity: write COLUMN=VALUE, as in cells=400, not '{option}'.")
    return {"name": name, "levels": [{"value": level_value(value)}]}


@app.command()
def design(study: StudyFile, out: Out = None) -> None:
    """Write the runs to make, for a simulator that kbsi cannot launch."""
    from kbsi.cli.inspecting import write_design

    write_design(study, out)


@app.command()
def status(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="The study file, or its results folder.")],
    out: Out = None,
) -> None:
    """Show how far a study has come."""
    from kbsi.cli.running import show_status

    show_status(study, out)


def main() -> None:
    # A shell starts background jobs with SIGINT ignored, and Snakemake and the simulators would inherit that.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace", line_buffering=True)
    try:
        app(prog_name="kbsi")
    except (KbsiError, OSError, UnicodeEncodeError) as raised:
        error = explained(raised)
        print(f"kbsi: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
