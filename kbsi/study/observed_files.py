"""Reading the files that hold observations."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, ReadingError
from kbsi.study.declarations import under
from kbsi.study.document import read_document
from kbsi.tables.reading import read_table
from kbsi.tables.table import Column, Dialect, Table
from kbsi.tables.text import check_decoded, tidy


def with_observed_tables(content: dict[str, Any], folder: Path) -> tuple[dict[str, Any], list[Path]]:
    """Returns the study with the columns of each file of observations, and those files."""
    if not isinstance(declared := content.get("observations"), Mapping):
        return content, []
    observations = dict(declared)
    paths = []
    for name, own in declared.items():
        if isinstance(own, Mapping) and isinstance(own.get("file"), str | Path):
            paths.append(folder / own["file"])
            with under(f"observations.{name}.file"):
                table = _read(paths[-1], [name, "value", "std"], Dialect())
                for column in filter(None, map(table.find, (name, "value", "std"))):
                    _check_numbers(table, column)
            columns = {each.name: _numbers_or_labels(each) for each in table.columns}
            observations[name] = {**own, "file": str(own["file"]), "table": columns}
    return content | {"observations": observations}, paths


def observations_in(path: Path) -> dict[str, Any]:
    """Reads the observations in a file.

    YAML or JSON holds what a study has under that key. A table has the columns output, value and std.
    """
    with under("--observations"):
        if path.suffix.casefold() in (".yaml", ".yml", ".json"):
            content = read_document(path).content
            content = content if "observations" in content else {"observations": content}
            declared = with_observed_tables(content, path.parent)[0]["observations"]
            if not isinstance(declared, Mapping):
                raise InputError(
                    f"in {path}, give each output its value and std, as in y: {{value: 3, std: 0.1}}."
                )
            return {
                name: {key: each for key, each in own.items() if key != "file"}
                if isinstance(own, Mapping)
                else own
                for name, own in declared.items()
            }
        table = _read(path, ["output", "value", "std"], Dialect(footer="keep"))  # an output may be a total
        names, values, std = map(table.column, ("output", "value", "std"))
        _check_numbers(table, values)
        _check_numbers(table, std)
        labels = np.array([tidy(names.text(row)) for row in range(len(table))])
        if (unnamed := labels == "").any():
            raise InputError(
                f"{table.place(int(unnamed.argmax()))} names no output. Complete it, or delete it."
            )
        return {
            name: {"table": {"value": values.numbers[labels == name], "std": std.numbers[labels == name]}}
            for name in dict.fromkeys(labels.tolist())
        }


def _read(path: Path, wanted: list[str], dialect: Dialect) -> Table:
    try:
        table = read_table(path, dialect, wanted)
        for column in table.columns:
            check_decoded([column.name, *(column.texts or [])], table.source)
    except ReadingError as error:  # the keys that it offers are for the runs' files only
        raise InputError(
            f"{str(error).partition('. ')[0]}. Save the observations as CSV in UTF-8, with commas between "
            "plain numbers, and no totals."
        ) from None
    return table


def _numbers_or_labels(column: Column) -> Array | list[str]:
    if np.isfinite(column.numbers).all() or not column.texts:
        return column.numbers
    return list(map(tidy, column.texts))


def _check_numbers(table: Table, column: Column) -> None:
    if not (known := np.isfinite(column.numbers)).all():
        raise InputError(
            f"{table.place(int(known.argmin()))} has no number for {column.name}. Complete it, or delete it."
        )
