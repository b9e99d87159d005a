"""Writing the result files."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

from kbsi.base.errors import InputError
from kbsi.base.workers import Workers
from kbsi.methods import METHODS
from kbsi.report.earlier_results import read_earlier
from kbsi.report.field_files import write_fields
from kbsi.report.notation import file_stems
from kbsi.report.results import StudyResults
from kbsi.system import archive
from kbsi.tables.writing import write_csv

_WHOLE = "result.zip"  # all the results, for the report and for kbsi.load_result


def write_tables(results: StudyResults, folder: Path) -> None:
    for name in ("indices", "tests", "runs", "comparison", "convergence"):
        write_csv(folder / f"{name}.csv", getattr(results, name))
    for name, table in results.measures.items():
        if len(table) or name in results.manifest["study"].get("measures", []):
            write_csv(folder / f"{name}.csv", table)
        else:
            (folder / f"{name}.csv").unlink(missing_ok=True)
    for method in METHODS:  # it may be an earlier study's
        (folder / f"emulator-{method}.zip").unlink(missing_ok=True)
    for path in archive.listed_files(folder):
        path.unlink(missing_ok=True)
    files = [*write_fields(results, folder), *_write_conditions(results, folder)]
    manifest = _strict(results.manifest | {"files": files})
    archive.write_text(folder / "manifest.json", json.dumps(manifest, indent=1) + "\n")
    archive.save(folder / _WHOLE, vars(results))


def _write_conditions(results: StudyResults, folder: Path) -> list[str]:
    """Returns the files' names."""
    tables = {"ranges.csv": results.ranges} if results.findings else {}
    for found, stem in zip(results.findings.values(), file_stems("sample", results.findings), strict=True):
        tables |= {} if found["sample"] is None else {f"{stem}.csv": found["sample"]}
    for name, table in tables.items():
        write_csv(folder / name, table)
    return list(tables)


def read_results(folder: Path) -> StudyResults:
    if (folder / _WHOLE).exists():
        return StudyResults(**archive.load(folder / _WHOLE))
    if not (folder / "manifest.json").exists():
        raise InputError(f"{folder} holds no results. Name the folder in which a study's report.html is.")
    try:
        return read_earlier(folder)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The results in {folder} are not whole ({error!r}). Run the study again.") from None


def write_emulator(state: dict[str, Any], folder: Path) -> None:
    archive.save(folder / f"emulator-{state['method']}.zip", state)


def write_report(results: StudyResults, folder: Path, workers: Workers) -> Path:
    from kbsi.report.page import report_page  # imports Matplotlib

    archive.write_text(folder / "report.html", report_page(results, folder, workers))
    return folder / "report.html"


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, and knows no NumPy types."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
