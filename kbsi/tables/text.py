"""From a file's bytes to text."""

from __future__ import annotations

import json
import shlex
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from kbsi.base.errors import InputError, ReadingError, nearest

UNDECODED = "\ufffd"


def is_file(path: Path) -> bool:
    """Tells whether the path is a file. Unlike `Path.is_file`, it accepts text too long for a path."""
    try:
        return path.is_file()
    except OSError:
        return False


def check_file(path: Path, most_bytes: int) -> None:
    if not is_file(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        siblings = [p.name for p in path.parent.iterdir() if p.is_file()] if path.parent.is_dir() else []
        hint = nearest(path.name, siblings)
        raise InputError(f"{path} does not exist. {hint if hint.startswith('Did') else 'Check the path.'}")
    if path.stat().st_size > most_bytes:
        raise InputError(
            f"{path} is larger than the limit of {most_bytes // 2**20} MB. Keep only what is needed."
        )


def decoded(path: Path, most_bytes: int, encoding: str | None = None) -> str:
    """Returns a file's text with LF line ends, and with UNDECODED for each byte that is not valid."""
    check_file(path, most_bytes)
    data = path.read_bytes()
    unicode_form = json.detect_encoding(data)  # UTF-8, 16 or 32, with or without a byte-order mark
    try:
        text = data.decode(encoding if encoding and unicode_form == "utf-8" else unicode_form, "replace")
    except LookupError:
        raise InputError(f"encoding: '{encoding}' is unknown. Use a name such as utf-8 or cp1252.") from None
    if "\0" in text or "\1" in text:
        raise InputError(f"{path} is no text file, and no format that kbsi reads. Save it as CSV.")
    # Joined files carry marks in the middle, and DOS programs end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def check_decoded(texts: Iterable[str], source: str) -> None:
    """Stops at a name or a label whose bytes are no UTF-8, since each code page reads them otherwise."""
    for text in texts:
        if UNDECODED in text:
            raise ReadingError(
                f"{source} is not UTF-8, so '{text:.60}' cannot be read. Save it as UTF-8, or name its code "
                f"page. For Windows in Western Europe, add {to_add('encoding', 'cp1252')}."
            )


def to_add(key: str, *values: str) -> str:
    """Returns the words that offer values of a key under `model`, as an option and as a line of a study."""
    options = " or ".join(f"--{key.replace('_', '-')} {shlex.quote(value)}" for value in values)
    return f"{options} (in a study, {key}: {json.dumps(values[0], ensure_ascii=False)} under model)"


def tidy(name: object) -> str:
    """Returns the name without stray or invisible spaces, and with its accents in one form."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\u200b", "").split())


def folded(name: object) -> str:
    return tidy(name).casefold()
