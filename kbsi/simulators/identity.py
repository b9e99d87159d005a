"""A simulator's identity: the settings and files that decide its results.

Its runs are stored under a digest of that identity.
"""

from __future__ import annotations

import ast
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kbsi.system.fingerprints import fingerprint, is_litter
from kbsi.tables.text import is_file

SCRIPTS = (".py", ".sh", ".R", ".m", ".jl", ".pl", ".jar")
_MORE_SCRIPTS = (".bash", ".r", ".pm", ".rb", ".lua", ".tcl", ".js")


@dataclass(frozen=True)
class Identity:
    parts: dict[str, str] = field(default_factory=dict)  # by name: a file's fingerprint, or a setting
    files: dict[str, Path] = field(default_factory=dict)  # the parts that are files or folders
    shared: list[str] = field(default_factory=list)  # of these, those that a run reads in place
    links: list[str] = field(default_factory=list)  # of these, those under model.links
    added: list[str] = field(default_factory=list)  # the parts that release 0.1 may not have looked at

    @staticmethod
    def of(settings: Mapping[str, str], files: Mapping[str, Path], **kinds: list[str]) -> Identity:
        parts = {**settings, **{name: fingerprint(path) for name, path in files.items()}}
        return Identity(parts, dict(files), **kinds)


def is_script(path: Path) -> bool:
    if not is_file(path):
        return False
    with path.open("rb") as stream:
        return path.suffix in (*SCRIPTS, *_MORE_SCRIPTS) or stream.read(2) == b"#!"


def search_path(environment: Mapping[str, str], folder: Path | None = None) -> list[Path]:
    """Returns the folders that a study's own PYTHONPATH adds.

    Relative ones count only if `folder`, in which the model runs, is given.
    """
    parts = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    return [(folder or Path()) / part for part in parts if folder or part.startswith("/")]


def local_sources(script: Path, more_folders: Sequence[Path] = (), copied: bool = False) -> list[Path]:
    """Returns a script and the source files that it uses, as far as its text shows.

    They are looked for beside it and in `more_folders`. A script that is `copied` to the run's folder has
    only copies beside it, which are not looked for.
    """
    found: list[Path] = []
    pending = [(script, None if copied else script.parent)]  # each with the folder of its main script
    while pending:
        source, beside = pending.pop()
        if source in found:
            continue
        found.append(source)
        text = source.read_bytes()
        if source.suffix == ".py" or re.match(rb"#!.*python", text):
            modules = module_files(_imported(text), [*filter(None, [beside]), *more_folders])
            pending += [(module, beside) for module in modules]
        elif b"\0" not in text:
            named = mentioned(text.decode(errors="replace"), beside, functions=source.suffix == ".m")
            pending += [(path, path.resolve().parent) for path in named]
    return sorted(found)


def module_files(modules: set[str], folders: Sequence[Path]) -> list[Path]:
    """Returns the source files of these modules in these folders. A package counts as a whole."""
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


def mentioned(text: str, beside: Path | None, functions: bool = False) -> list[Path]:
    """Returns the scripts that a text names outside its comments, as in source("util.R") or $here/util.sh.

    With `functions`, as in MATLAB, a function's name stands for its file.
    """
    code = re.sub(r"(?m)^\s*(#|%|//).*", "", text)
    words = set(re.findall(r"[\w./-]+", code))
    if functions:
        words.update(f"{word}.m" for word in re.findall(r"\w+", code))
    scripts = [word for word in words if word.endswith((*SCRIPTS, *_MORE_SCRIPTS))]
    paths = {Path(word) for word in scripts if word.startswith("/")}
    if beside:
        paths |= {beside / tail for word in scripts for tail in (word, word.partition("/")[2])}
    return [Path(os.path.normpath(path)) for path in paths if is_file(path)]
