"""A simulator that kbsi cannot launch: the user makes the runs of `kbsi design`, and hands back a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.inputs.law import InputLaw
from kbsi.simulators.base import Simulator
from kbsi.simulators.outcomes import Outcome, Part, ResultChunk
from kbsi.simulators.store import Store, run_id
from kbsi.tables.output_columns import output_values
from kbsi.tables.status import failed_by_status, status_columns
from kbsi.tables.table import Table, without
from kbsi.tables.writing import own_column


class HandedBack(Simulator):
    def __init__(
        self,
        table: Table,
        law: InputLaw,
        outputs: Sequence[str] | None,
        failed_value: Sequence[float],
        ok: Sequence[str],
    ) -> None:
        id_name = own_column("id", law.names)
        ids = table.find(id_name)
        if ids is None:
            raise InputError(
                f"{table.source} has no column '{id_name}'. Keep the ids that kbsi design wrote: "
                "runs are joined by them."
            )
        inputs = list(filter(None, map(table.find, law.names)))
        rest = without(table.columns, [ids, *inputs])
        declared = [table.column(text.partition("=")[0]) for text in ok]
        columns = (
            {name: table.column(name) for name in outputs}
            if outputs
            else {column.name: column for column in without(rest, declared)}
        )
        self._table = table
        self._law = law
        self._layout = tuple(Part(name, 1) for name in columns)
        rows = np.arange(len(table))
        self.values, self._reasons = output_values(table, columns, rows, failed_value)
        for status in status_columns(without(rest, columns.values()), ok):
            self._reasons |= failed_by_status(table, status, rows, self.values, ok)
        self._rows: dict[str, int] = {}
        for row, run in enumerate(map(ids.text, range(len(table)))):
            earlier = self._rows.setdefault(run.casefold(), row)
            if not np.array_equal(self.values[earlier], self.values[row], equal_nan=True):
                raise InputError(
                    f"{table.place(row)}: the run {run} appears twice, with different results. Keep one row."
                )

    def check(self, x: Array) -> None:
        """Refuses rows from another design, and rows whose inputs do not fit their ids."""
        expected = {run_id(self._law, point): point for point in x}
        table = self._table
        for run, row in self._rows.items():
            if run not in expected:
                raise InputError(
                    f"{table.place(row)}: the run '{run}' is not in this study's design. Were the inputs, "
                    "the seed or the number of runs changed after kbsi design? Restore them, "
                    "or remove the row."
                )
        for j, name in enumerate(self._law.names):
            column = table.find(name)
            if not column:
                continue
            for run, row in self._rows.items():
                wanted = self._law.marginals[j].value(expected[run][j])
                given = column.numbers[row]
                if not isinstance(wanted, str) and abs(given - wanted) > 1e-3 * np.ptp(x[:, j]):
                    raise InputError(
                        f"{table.place(row)}: {name} is {given:g}, but the run {run} has {wanted:g}. Keep "
                        "each row with its id."
                    )

    def run_block(
        self, law: InputLaw, block: str, first: int, x: Array, store: Store | None, wait: bool = True
    ) -> Iterator[tuple[ResultChunk, bool]]:
        return (
            (replace(chunk, rows=first + chunk.rows), False) for chunk in self.look_up(law, block, x, store)
        )

    def look_up(self, law: InputLaw, block: str, x: Array, store: Store | None) -> Iterator[ResultChunk]:
        for offset, point in enumerate(x):
            row = self._rows.get(run_id(law, point))
            if row is None:
                outcome = Outcome(error=f"it has no row in {self._table.source}")
            else:
                remarks = {
                    str(part.name): self._reasons[row]
                    for part, value in zip(self._layout, self.values[row], strict=True)
                    if np.isnan(value)
                }
                outcome = Outcome(self.values[row].tolist(), self._layout, remarks=remarks)
            yield outcome.chunk(offset)
