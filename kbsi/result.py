"""What the library returns."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from kbsi.emulators.emulator import Emulator
from kbsi.report.results import StudyResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A study's indices, tests and warnings. The tables have the columns of the result files."""

    def __init__(self, results: StudyResults, emulator: Emulator | None) -> None:
        self._results = results
        self.indices: pd.DataFrame = results.indices
        self.tests: pd.DataFrame = results.tests
        self.runs: pd.DataFrame = results.runs
        self.convergence: pd.DataFrame = results.convergence
        self.outputs: pd.DataFrame = results.measures["outputs"]
        self.interactions: pd.DataFrame = results.measures["interactions"]
        self.shapley: pd.DataFrame = results.measures["shapley"]
        self.hsic: pd.DataFrame = results.measures["hsic"]
        self.manifest: dict[str, Any] = results.manifest
        self.warnings: list[str] = results.manifest["warnings"]
        self.emulator = emulator

    def plot(self, output: str | None = None, kernel: str | None = None) -> Figure:
        """The ranked indices with their intervals.

        The default is the joint or only output, and the first kernel.
        """
        from kbsi.report.notebook import ranking_figure

        return ranking_figure(self._results, output, kernel)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the result files, the report and the emulator. Returns the report's path."""
        from kbsi.report.files import write_emulator, write_report, write_tables

        write_tables(self._results, Path(folder))
        if self.emulator:
            write_emulator(self.emulator.state(), Path(folder))
        return write_report(self._results, Path(folder))

    def __repr__(self) -> str:
        from kbsi.report.answer import plain_summary

        return plain_summary(self._results)

    def _repr_html_(self) -> str:
        from kbsi.report.notebook import html_summary

        return html_summary(self._results)
