"""What makes a simulator what it is. Its runs are stored under a digest of this."""

from __future__ import annotations

import ast
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kbsi.fingerprints import fingerprint, is_litter
from kbsi.tables.text import is_file

SCRIPTS = (".py", ".sh", ".R", ".m", ".jl", ".pl", ".jar")
_MORE_SCRIPTS = (".bash", ".r", ".pm", ".rb", ".lua", ".tcl", ".js")


@dataclass(frozen=True)
class Identity:
    parts: dict[str, str] = field(default_factory=dict)  # by name: a file's fingerprint, or a setting
    files: dict[str, Path] = field(default_factory=dict)  # the parts that are files or folders
    shared: list[str] = field(default_factory=list)  # of these, those that a run reads in place
    links: list[str] = field(default_factory=list)
    imports: list[str] = field(default_factory=list)  # those that release 0.1 did not look for

    @staticmethod
    def of(settings: Mapping[str, str], files: Mapping[str, Path], **kinds: list[str]) -> Identity:
        parts = {**settings, **{name: fingerprint(path) for name, path in files.items()}}
        return Identity(parts, dict(files), **kinds)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"files": {name: str(path) for name, path in self.files.items()}}

    @staticmethod
    def from_state(state: dict[str, Any]) -> Identity:
        return replace(Identity(**state), files={name: Path(path) for name, path in state["files"].items()})


def is_script(path: Path) -> bool:
    if not is_file(path):
        return False
    with path.open("rb") as stream:
        return path.suffix in (*SCRIPTS, *_MORE_SCRIPTS) or stream.read(2) == b"#!"


def search_path(environment: Mapping[str, str]) -> list[Path]:
    """The folders that a study's own PYTHONPATH adds."""
    return [
        Path(part) for part in environment.get("PYTHONPATH", "").split(os.pathsep) if part.startswith("/")
    ]


def local_sources(script: Path, more_folders: Sequence[Path] = ()) -> list[Path]:
    """A script and, as far as its text shows, the code that it uses from beside it or from `more_folders`."""
    found, pending = [], [script]
    while pending:
        if (source := pending.pop()) in found:
            continue
        found.append(source)
        text = source.read_bytes()
        if source.suffix == ".py" or re.match(rb"#!.*python", text):
            pending += module_files(_imported(text), [script.parent, *more_folders])
        elif b"\0" not in text:
            pending += _mentioned(text.decode(errors="replace"), source)
    return sorted(found)


def module_files(modules: set[str], folders: Sequence[Path]) -> list[Path]:
    """A package counts as a whole."""
    found = []
    for folder in folders:
        for top in {name.split(".")[0] for name in modules} - {"kbsi", ""}:
            paths = (folder / f"{top}.py", *(folder / top).rglob("*.py"))
            found += [path for path in paths if path.is_file() and not is_litter(path.relative_to(folder))]
    return found


def _imported(text: bytes) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError):  # written for another version of Python
        found = re.findall(r"^\s*(?:from|import)\s+([\w., ]+)", text.decode(errors="replace"), re.MULTILINE)
        return {name for names in found for name in re.findall(r"[\w.]+", names)}
    names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return names | {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module}


def _mentioned(text: str, script: Path) -> list[Path]:
    """In other languages: the scripts beside it that it names, as in source("util.R") or $here/util.sh."""
    words = set(re.findall(r"[\w./-]+", text))
    if script.suffix == ".m":  # a function's name is that of its file
        words = {f"{word}.m" for word in re.findall(r"\w+", text)}
    scripts = [word for word in words if word.endswith((*SCRIPTS, *_MORE_SCRIPTS))]
    paths = {script.parent / tail for word in scripts for tail in (word, word.partition("/")[2])}
    return [Path(os.path.normpath(path)) for path in paths if is_file(path)]
