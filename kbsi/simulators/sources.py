"""The files that make a simulator what it is."""

from __future__ import annotations

import ast
import importlib
import importlib.util
import sys
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from typing import Any

from kbsi.errors import InputError, nearest
from kbsi.simulators.python import describe_error
from kbsi.tables.text import check_file


def load_function(reference: str, folder: Path) -> tuple[Callable[..., Any], list[Path]]:
    """The function in 'file.py:name', and the source files that it depends on."""
    place, _, name = reference.rpartition(":")
    if not place.endswith(".py") or not name.isidentifier():
        raise InputError(f"model.python: '{reference}' must name a file and a function, as in model.py:flow.")
    path = folder / place
    try:
        check_file(path, 2**30)
    except InputError as error:
        raise InputError(f"model.python: {error}") from None
    spec = importlib.util.spec_from_file_location(
        path.stem if path.stem not in sys.modules else f"{path.stem}_model", path
    )
    assert spec
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    sys.path.insert(0, str(path.parent))
    # Cached bytecode is matched by size and second, so a quick edit could run as the old code.
    sys.dont_write_bytecode = True
    try:
        with chdir(folder):  # where it will run
            exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"model.python: {place} fails when it is imported: {describe_error(error)}"
        ) from None
    if not callable(function := getattr(module, name, None)):
        own = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        raise InputError(f"model.python: {place} has no function '{name}'. {nearest(name, own)}")
    return function, local_sources(path)


def local_sources(path: Path) -> list[Path]:
    """A Python file and, from its import statements, the modules and packages beside it that it uses."""
    found, pending = [], [path]
    while pending:
        if (source := pending.pop()) in found:
            continue
        found.append(source)
        try:
            nodes = list(ast.walk(ast.parse(source.read_bytes())))
        except (SyntaxError, ValueError):
            continue
        names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
        for top in {name.split(".")[0] for name in names} - {"kbsi"}:
            pending += [
                p for p in (path.parent / f"{top}.py", *(path.parent / top).rglob("*.py")) if p.is_file()
            ]
    return sorted(found)


def existing_files(folder: Path, names: list[str]) -> dict[str, Path]:
    for name in names:
        if not (folder / name).exists():
            raise InputError(
                f"model.files: {folder / name} does not exist. Paths are relative to the study file."
            )
    return {name: folder / name for name in names}
