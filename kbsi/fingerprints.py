"""Fingerprints of files by their content, so that neither a touch nor a move looks like an edit."""

from __future__ import annotations

import hashlib
from pathlib import Path


def fingerprint(path: Path) -> str:
    if path.is_dir():
        files = sorted(
            p
            for p in path.rglob("*")
            if p.is_file() and not {"__pycache__", ".git"} & set(p.relative_to(path).parts)
        )
        listed = "".join(f"{p.relative_to(path).as_posix()}\0{fingerprint(p)}" for p in files)
        return hashlib.sha256(listed.encode(errors="surrogateescape")).hexdigest()
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
