"""The slices of the results that the report shows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from kbsi.base.errors import InputError, nearest
from kbsi.indices.definitions import INDICES, TOTAL, TOTAL_INDEPENDENT, Index
from kbsi.methods import METHODS
from kbsi.report.results import StudyResults

_NARROW = 0.04  # an interval of ±0.02 settles any ranking that matters


@dataclass
class View:
    results: StudyResults

    @cached_property
    def study(self) -> dict[str, Any]:
        return dict(self.results.manifest["study"])

    @cached_property
    def known(self) -> pd.DataFrame:
        return self.results.indices.dropna(subset="estimate")

    @property
    def methods(self) -> list[str]:
        return list(self.results.manifest["runs"])

    @property
    def inputs(self) -> list[str]:
        """Without the groups, and without a random simulator's seed."""
        return list(self.study["inputs"])

    @cached_property
    def kernels(self) -> list[str]:
        return list(self.results.indices["kernel"].unique())

    @cached_property
    def outputs(self) -> list[str]:
        """Those that vary."""
        defined = set(self.known["output"])
        return [name for name in self.study["outputs"] if name in defined]

    @property
    def output(self) -> str:
        """The one that the answer is about."""
        return "joint" if len(self.study["outputs"]) > 1 else str(self.study["outputs"][0])

    @cached_property
    def kernel(self) -> str:
        """The one that the answer uses. Shares of variance are the easiest to read."""
        return next((name for name in ("quadratic", "l2") if name in self.kernels), self.kernels[0])

    @cached_property
    def method(self) -> str:
        """The direct one, which assumes the least, unless its intervals are both wide and the wider."""
        rows = self.known[(self.known["kernel"] == self.kernel) & (self.known["output"] == self.output)]
        widths = (rows["high"] - rows["low"]).groupby(rows["method"]).max()
        if direct := [
            name for name in widths.index if not METHODS[name].emulated() and widths[name] < _NARROW
        ]:
            return str(direct[0])
        return str(widths.idxmin()) if len(widths) else self.methods[0]

    @property
    def dependent(self) -> bool:
        return TOTAL_INDEPENDENT in self.definitions

    @cached_property
    def definitions(self) -> list[Index]:
        return [INDICES[name] for name in self.results.indices["order"].unique()]

    @property
    def drawn(self) -> list[Index]:
        """The total, by which the inputs are ranked, comes first."""
        return sorted(
            (index for index in self.definitions if index.drawn), key=lambda index: index is not TOTAL
        )

    @property
    def main_indices(self) -> list[Index]:
        """Those for the terminal, and for figures that show one each."""
        return [index for index in self.definitions if index.drawn and not index.only_with_dependence]

    def parameters(self, kernel: str) -> dict[str, Any]:
        return dict(self.results.manifest["kernels"][self.method][kernel])

    @property
    def variance_shares(self) -> bool:
        """Whether the answer's indices are shares of the variance."""
        kind = self.parameters(self.kernel)["name"]
        return self.study["q"] == 0.5 and (kind == "l2" or (kind == "quadratic" and self.output != "joint"))

    def table(
        self, output: str | None = None, kernel: str | None = None, method: str | None = None
    ) -> pd.DataFrame:
        """Inputs and groups by falling total index, with columns (order, estimate | low | high)."""
        rows = self.known
        for column, value in (
            ("output", output or self.output),
            ("kernel", kernel or self.kernel),
            ("method", method or self.method),
        ):
            if value not in set(rows[column]):
                raise InputError(
                    f"{column}: there are no indices for '{value}'. {nearest(value, rows[column].unique())}"
                )
            rows = rows[rows[column] == value]
        wide = rows.pivot(index="input", columns="order", values=["estimate", "low", "high"]).swaplevel(
            axis=1
        )
        return wide.loc[rows["input"].unique()].sort_values(
            (TOTAL.name, "estimate"), ascending=False, kind="stable"
        )

    def by_output(self, order: str, value: str = "estimate") -> pd.DataFrame:
        """Inputs and groups by outputs, for the answer's method and kernel."""
        rows = self.known
        rows = rows[
            (rows["method"] == self.method) & (rows["kernel"] == self.kernel) & (rows["order"] == order)
        ]
        return rows.pivot(index="input", columns="output", values=value).reindex(
            index=self.table().index, columns=self.outputs
        )

    def leading(self, count: int, output: str | None = None) -> list[str]:
        return [name for name in self.table(output).index if name in self.inputs][:count]

    def label(self, name: str) -> str:
        return (
            f"{name} (group)"
            if name in self.study["groups"]
            else name
            if name in self.inputs
            else f"{name} (noise)"
        )
