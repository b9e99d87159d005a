"""Reading the files that hold observations."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kbsi.base.errors import InputError, ReadingError
from kbsi.study.declarations import under
from kbsi.study.document import read_document
from kbsi.tables.reading import read_table
from kbsi.tables.table import Dialect, Table
from kbsi.tables.text import check_decoded, tidy


def with_observed_tables(content: dict[str, Any], folder: Path) -> tuple[dict[str, Any], list[Path]]:
    """Returns the study with the columns of each file of observations, and those files."""
    if not isinstance(declared := content.get("observations"), Mapping):
        return content, []
    observations, paths = dict(declared), []
    for name, keys in declared.items():
        if isinstance(keys, Mapping) and isinstance(file := keys.get("file"), str | Path):
            paths.append(folder / file)
            with under(f"observations.{name}.file"):
                table = _read(folder / file, [name, "value", "std"], Dialect())
            columns = {
                column: numbers.values if numbers.notna().all() else list(map(tidy, table.text(column)))
                for column, numbers in table.numbers.items()
            }
            observations[name] = {**keys, "file": str(file), "table": columns}
    return content | {"observations": observations}, paths


def observations_in(path: Path) -> dict[str, Any]:
    """Reads the observations in a file.

    YAML or JSON holds what a study has under that key. A table has the columns output, value and std.
    """
    with under("--observations"):
        if path.suffix.casefold() in (".yaml", ".yml", ".json"):
            content = read_document(path).content
            content = {"observations": content.get("observations", content)}
            declared = with_observed_tables(content, path.parent)[0]["observations"]
            if not isinstance(declared, Mapping):
                raise InputError(
                    f"in {path}, give each output its value and std, as in y: {{value: 3, std: 0.1}}."
                )
            for keys in declared.values():
                if isinstance(keys, dict):
                    keys.pop("file", None)
            return dict(declared)
        table = _read(path, ["value", "std"], Dialect(footer="keep"))  # an output may be a total
        output, value, std = map(table.column, ("output", "value", "std"))
        names = table.text(output).map(tidy)
        table.refuse(names == "", output, "Name an output there, or delete the line.")
        return {
            name: {"table": {"value": rows[value].values, "std": rows[std].values}}
            for name, rows in table.numbers.groupby(names, sort=False)
        }


def _read(path: Path, numeric: list[str], dialect: Dialect) -> Table:
    try:
        table = read_table(path, dialect, numeric)
        check_decoded([*table.cells, *table.cells.select_dtypes("string").values.flat], table.source)
    except ReadingError as error:  # the keys that it offers are for the runs' files only
        raise InputError(
            f"{str(error).partition('. ')[0]}. Save the observations as CSV in UTF-8, with commas between "
            "plain numbers, and no totals."
        ) from None
    for column in table.among(*numeric):
        table.refuse(table.numbers[column].isna(), column, "Write a number there, or delete the line.")
    return table
