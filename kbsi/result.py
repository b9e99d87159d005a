"""What the library returns."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from kbsi.emulators.emulator import Emulator
from kbsi.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A study's indices, tests and warnings. The tables have the columns of the result files."""

    def __init__(self, findings: Findings, emulator: Emulator | None) -> None:
        self._findings = findings
        self.indices: pd.DataFrame = findings.indices
        self.tests: pd.DataFrame = findings.tests
        self.runs: pd.DataFrame = findings.runs
        self.convergence: pd.DataFrame = findings.convergence
        self.manifest: dict[str, Any] = findings.manifest
        self.warnings: list[str] = findings.manifest["warnings"]
        self.emulator = emulator

    def plot(self, output: str | None = None, kernel: str | None = None) -> Figure:
        """The ranked indices with their intervals.

        The default is the joint or only output, and the first kernel.
        """
        from kbsi.report.notebook import ranking_figure

        return ranking_figure(self._findings, output, kernel)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the result files, the report and the emulator. Returns the report's path."""
        from kbsi.report.files import write_emulator, write_report, write_tables

        write_tables(self._findings, Path(folder))
        if self.emulator:
            write_emulator(self.emulator.state(), Path(folder))
        return write_report(self._findings, Path(folder))

    def __repr__(self) -> str:
        from kbsi.report.answer import plain_summary

        return plain_summary(self._findings)

    def _repr_html_(self) -> str:
        from kbsi.report.notebook import html_summary

        return html_summary(self._findings)
