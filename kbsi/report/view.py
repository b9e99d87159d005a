"""The slices of the results that the report shows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from kbsi.base.doubts import WITHHELD
from kbsi.base.errors import InputError, nearest
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.indices.definitions import FIRST, INDICES, TOTAL, TOTAL_INDEPENDENT, Index
from kbsi.indices.measures.shapley import Shapley
from kbsi.methods import METHODS
from kbsi.report.maps import FieldMaps

if TYPE_CHECKING:
    from kbsi.result import Result

SHAPLEY = Shapley.name
_VALUES = ["estimate", "low", "high"]
_MOST_APART = 8  # outputs that get a ranking of their own
_NARROW = 0.04  # an interval of ±0.02 settles any ranking that matters


@dataclass
class View:
    """A result, with the choice of the method, kernel and output that its answer is about."""

    result: Result

    @cached_property
    def study(self) -> dict[str, Any]:
        return dict(self.result.manifest["study"])

    @cached_property
    def known(self) -> pd.DataFrame:
        """Returns the rows of the indices on which a verdict can rest.

        A bounded total has limits, but no estimate. A ranking needs every index of its output and kernel.
        """
        return self.result.indices[~self._in_doubt].dropna(subset=["estimate", "high"], how="all")

    @cached_property
    def _in_doubt(self) -> pd.Series:
        rows = self.result.indices
        withheld = rows.get(WITHHELD, pd.Series("", rows.index)) != ""
        return withheld.groupby([rows["method"], rows["output"], rows["kernel"]]).transform("any")

    @cached_property
    def withheld_outputs(self) -> list[str]:
        """Returns the outputs that get no verdict, because some of the indices for it are withheld."""
        rows = self.result.indices[self._in_doubt]
        rows = rows[(rows["method"] == self.method) & (rows["kernel"] == self.kernel)]
        return [name for name in rows["output"].unique() if name in self.study["outputs"]]

    @cached_property
    def _answering(self) -> pd.DataFrame:
        """Returns the known rows of the methods and kernels that give the most outputs a verdict."""
        counts = self.known.groupby(["method", "kernel"])["output"].transform("nunique")
        return self.known[counts == counts.max()]

    def ranks(self, method: str | None = None, kernel: str | None = None) -> bool:
        """Returns whether a method and a kernel, by default the answer's, rank the inputs for its output."""
        wanted = [method or self.method, kernel or self.kernel, self.output]
        return bool((self.known[["method", "kernel", "output"]] == wanted).all(axis=1).any())

    @cached_property
    def calibrated(self) -> View | None:
        """Returns the view of the result given the study's observations, if it has one."""
        return View(self.result.after[OBSERVATIONS]) if OBSERVATIONS in self.result.after else None

    @property
    def methods(self) -> list[str]:
        return list(self.result.manifest["runs"])

    @property
    def inputs(self) -> list[str]:
        """Returns the inputs' names, without the groups and without a random simulator's seed."""
        return list(self.study["inputs"])

    @cached_property
    def kernels(self) -> list[str]:
        """Returns the kernels that rank the inputs for the answer's output."""
        return [kernel for kernel in self.result.indices["kernel"].unique() if self.ranks(kernel=kernel)]

    @cached_property
    def outputs(self) -> list[str]:
        """Returns the outputs that have indices, by the answer's method and kernel."""
        return [name for name in self.study["outputs"] if name in self._ranked]

    @cached_property
    def _ranked(self) -> set[str]:
        rows = self.known
        return set(rows[(rows["method"] == self.method) & (rows["kernel"] == self.kernel)]["output"])

    def _subject(self, ranked: set[str]) -> str:
        """Returns the output that an answer is about, if these have a ranking."""
        quantities = [name for name in self.study["outputs"] if name not in self.events]
        preferred = [*(quantities if len(quantities) == 1 else []), "joint", *quantities, *self.events]
        return str(next((name for name in preferred if name in ranked), self.study["outputs"][0]))

    @cached_property
    def output(self) -> str:
        """Returns the output that the answer is about. An event gets sentences of its own."""
        return self._subject(self._ranked)

    @property
    def maps(self) -> dict[str, FieldMaps]:
        return self.result.maps

    def is_vector(self, output: str) -> bool:
        """Returns whether the output is a field, an angle or the joint output."""
        is_angle = "period" in self.study["structures"].get(output, {})
        return output == "joint" or output in self.result.maps or is_angle

    @cached_property
    def wholes(self) -> list[str]:
        """Returns the outputs that vary and are not events, with each series in the place of its steps."""
        series = {
            step: name for name, each in self.result.manifest["series"].items() for step in each["outputs"]
        }
        return list(dict.fromkeys(series.get(name, name) for name in self.outputs if name not in self.events))

    @cached_property
    def apart(self) -> bool:
        """Returns whether the answer takes each output alone, as it does those of unlike kinds."""
        units = {self.noted(name, "unit") for name in self.wholes}
        incomparable = len(units) > 1 or any(map(self.is_vector, self.wholes))
        if len(self.outputs) > 1 and self.output != "joint" and self.wholes != [self.output]:
            return bool(self.wholes)
        return len(self.wholes) > 1 and incomparable

    @property
    def answered(self) -> list[str]:
        """Returns the outputs for which the answer ranks the inputs."""
        alone = [name for name in self.wholes if name in self.outputs][:_MOST_APART]
        return alone if self.apart and alone else [self.output]

    @cached_property
    def local_inputs(self) -> set[str]:
        """Returns the inputs that matter in some cell of a field, or for whether one has a value."""
        fields = self.result.manifest["fields"].values()
        in_cells = {name for about in fields for name, role in about["inputs"].items() if role["matters"]}
        return in_cells.union(*(about.get("presence", ()) for about in fields))

    @property
    def events(self) -> list[str]:
        return list(self.result.manifest["events"])

    @property
    def conditions(self) -> dict[str, dict[str, Any]]:
        return dict(self.result.manifest["conditions"])

    @property
    def limit(self) -> float:
        """Returns the total index below which an input can be fixed."""
        return float(self.parameters(self.kernel)["negligible_below"])

    @cached_property
    def leading_index(self) -> Index:
        """Returns the total index, or the first-order one if the method only bounds the total."""
        rows = self.known[(self.known["method"] == self.method) & (self.known["order"] == TOTAL.name)]
        return TOTAL if rows["estimate"].count() else FIRST

    def measure(
        self, name: str, output: str | None = None, kernel: str | None = None, method: str | None = None
    ) -> pd.DataFrame:
        """Returns a measure's rows for one output, by default from the answer's method if it has any."""
        rows = self.result.measures[name]
        for column, value in (("output", output or self.output), ("kernel", kernel or self.kernel)):
            rows = rows[rows[column] == value] if column in rows else rows
        if WITHHELD in rows:
            rows = rows[rows[WITHHELD] == ""]
        if "method" not in rows or rows.empty:
            return rows
        usual = self.method if self.method in set(rows["method"]) else rows["method"].iloc[0]
        return rows[rows["method"] == (method or usual)]

    @cached_property
    def kernel(self) -> str:
        """Returns the kernel that the answer uses. It prefers shares of variance, as the easiest to read."""
        kernels = (self._answering if len(self.known) else self.result.indices)["kernel"].unique().tolist()
        return str(next((name for name in ("quadratic", "l2") if name in kernels), kernels[0]))

    @cached_property
    def method(self) -> str:
        """Returns the method that the answer uses.

        That is the direct one, which assumes the least, if its intervals are narrow. Otherwise it is the one
        whose widest interval is the narrowest.
        """
        rows = self._answering[self._answering["kernel"] == self.kernel]
        rows = rows[rows["output"] == self._subject(set(rows["output"]))]
        estimating = set(rows[rows["order"] == TOTAL.name].dropna(subset="estimate")["method"])
        rows = rows[rows["method"].isin(estimating)] if estimating else rows
        widths = (rows["high"] - rows["low"]).groupby(rows["method"]).max()
        direct = [name for name in widths.index if not METHODS[name].emulated() and widths[name] < _NARROW]
        if direct:
            return str(direct[0])
        return str(widths.idxmin()) if len(widths) else self.methods[0]

    @property
    def dependent(self) -> bool:
        return TOTAL_INDEPENDENT in self.definitions

    @cached_property
    def definitions(self) -> list[Index]:
        return [INDICES[name] for name in self.result.indices["order"].unique()]

    @property
    def drawn(self) -> list[Index]:
        """Returns the indices that the figures show. The total, which ranks the inputs, comes first."""
        return sorted(
            (index for index in self.definitions if index.drawn), key=lambda index: index is not TOTAL
        )

    @property
    def main_indices(self) -> list[Index]:
        """Returns the drawn indices that every study has, for figures that show one index each."""
        return [index for index in self.definitions if index.drawn and not index.only_with_dependence]

    def parameters(self, kernel: str) -> dict[str, Any]:
        return dict(self.result.manifest["kernels"][self.method][kernel])

    def has_variance_shares(self, output: str) -> bool:
        """Returns whether the answer's indices for this output are shares of the variance."""
        kind = self.parameters(self.kernel)["name"]
        return self.study["q"] == 0.5 and (
            kind == "l2" or (kind == "quadratic" and not self.is_vector(output))
        )

    def table(
        self, output: str | None = None, kernel: str | None = None, method: str | None = None
    ) -> pd.DataFrame:
        """Returns a row for each input and group, with the columns (order, estimate | low | high).

        The most important come first. That goes by the Shapley effect if the inputs are dependent and have
        one, and else by the total index.
        """
        rows = self.known
        for column, value in (
            ("output", output or self.output),
            ("kernel", kernel or self.kernel),
            ("method", method or self.method),
        ):
            if value not in set(rows[column]):
                remedy = nearest(value, rows[column].unique())
                if value in set(self.result.indices[self._in_doubt][column]):
                    remedy = "They are withheld, and the result's warnings say why."
                raise InputError(f"{column}: there are no indices for '{value}'. {remedy}")
            rows = rows[rows[column] == value]
        wide = rows.pivot(index="input", columns="order", values=_VALUES).swaplevel(axis=1)
        columns = pd.MultiIndex.from_product([[each.name for each in self.definitions], _VALUES])
        wide = wide.loc[rows["input"].unique()].reindex(columns=columns)
        keys = [(TOTAL.name, "estimate"), (FIRST.name, "estimate")]
        if self.dependent and len(effects := self.measure(SHAPLEY, output, kernel, method or self.method)):
            for value in _VALUES:
                wide[SHAPLEY, value] = effects.set_index("input")[value]
            keys.insert(0, (SHAPLEY, "estimate"))
        return wide.sort_values(keys, ascending=False, kind="stable")

    def by_output(self, order: str, value: str = "estimate") -> pd.DataFrame:
        """Returns a table of inputs and groups by outputs, for the answer's method and kernel."""
        rows = self.known
        rows = rows[
            (rows["method"] == self.method) & (rows["kernel"] == self.kernel) & (rows["order"] == order)
        ]
        return rows.pivot(index="input", columns="output", values=value).reindex(
            index=self.table().index, columns=self.outputs
        )

    def leading(self, count: int, output: str | None = None) -> list[str]:
        """Returns the `count` most important inputs, without the groups."""
        return [name for name in self.table(output).index if name in self.inputs][:count]

    def noted(self, name: str, key: str) -> str:
        """Returns the `unit` or the `description` of an input or output. A step has that of its series."""
        labels = self.study["labels"]
        own = labels.get(name) or labels.get(name.rpartition("[")[0]) or {}
        return str(own.get(key) or self.result.manifest["fields"].get(name, {}).get(key, ""))

    def with_unit(self, name: str, text: str | None = None) -> str:
        unit = self.noted(name, "unit")
        return f"{text or name} [{unit}]" if unit else text or name

    def cell(self, name: str, is_input: bool = True) -> tuple[str, str]:
        """Returns a table's cell for an input or output: its name with its unit, and its description."""
        return self.with_unit(name, self.label(name) if is_input else name), self.noted(name, "description")

    def label(self, name: str) -> str:
        """Returns an input's name, marked if it is a group or a random simulator's seed."""
        if name in self.study["groups"]:
            return f"{name} (group)"
        return name if name in self.inputs else f"{name} (noise)"
