"""From a file's bytes to text."""

from __future__ import annotations

import codecs
import json
import re
import shlex
import unicodedata
from pathlib import Path

from kbsi.base.errors import InputError, nearest

UNDECODED = "\ufffd"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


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
    if "\0" in text:
        raise InputError(f"{path} is no text file. If it is an archive, unpack it.")
    # Joined files carry marks in the middle, and DOS programs end with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def to_add(key: str, *values: str) -> str:
    """Returns the words that offer values of a key under `model`, as an option and as a line of a study."""
    options = " or ".join(f"--{key.replace('_', '-')} {shlex.quote(value)}" for value in values)
    return f"{options} (in a study, {key}: {json.dumps(values[0], ensure_ascii=False)} under model)"


def read_text(path: Path, most_bytes: int, encoding: str | None = None) -> tuple[str, str | None]:
    """Returns the text with LF line ends, and the code page if one had to be guessed."""
    check_file(path, most_bytes)
    data = path.read_bytes()
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    guessed = None
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding: '{encoding}' is unknown. Use a name such as utf-8 or cp1252.") from None
    except UnicodeError as error:
        if marked or encoding:
            raise InputError(
                f"{path} is not valid {marked or encoding} ({error}). Save it as UTF-8."
            ) from None
        damaged = data.decode(errors="replace")
        if len(re.findall(r"[^\0-\x7f\ufffd]", damaged)) > 2 * damaged.count("\ufffd"):
            line = damaged[: damaged.index("\ufffd")].count("\n") + 1
            raise InputError(
                f"{path}, line {line}: a stray byte breaks its UTF-8. Retype that line."
            ) from None
        guessed = _code_page(data)
        text = data.decode(guessed)
    if "\0" in text:
        raise InputError(f"{path} is no text file. Save it as UTF-8 text.")
    # Joined files carry marks in the middle, and DOS programs end with Ctrl-Z.
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a")), guessed


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:2000]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes and high_bytes.count(0) > 0.6 * len(high_bytes):
            return name
    return None


def _code_page(data: bytes) -> str:
    """Guesses the encoding of bytes that are not UTF-8.

    Detectors are unreliable on a few names, so scattered accents are taken as Western European.
    """
    from charset_normalizer import from_bytes

    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    wordy = b"\n".join(line for line in data.splitlines() if not line.isascii())[:100_000]
    common = [
        "cp1252",
        "cp1250",
        "cp1251",
        "cp1253",
        "cp850",
        "mac_roman",
        "cp932",
        "gb18030",
        "big5",
        "cp949",
    ]
    for match in from_bytes(wordy, cp_isolation=common):
        try:
            data.decode(match.encoding)
        except UnicodeError:
            continue
        return match.encoding
    return "latin-1"


def tidy(name: object) -> str:
    """Returns the name without stray or invisible spaces, and with its accents in one form."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\u200b", "").split())
