"""What a program's logs say about a failure."""

from __future__ import annotations

import re
from pathlib import Path

from kbsi.simulators.run_folder import STDERR, STDOUT

_TAIL_BYTES = 2**22
# Not 'error estimate = 1e-5' or '0 errors', which good runs print too.
_ERROR = re.compile(
    r"\b(ERROR|FATAL|Fatal|fatal|\w+Error|\w+Exception|[Ss]egmentation fault|[Aa]borted|[Ff]ailed)\b"
    r"|\b[Ee]rror\s*(:|!|in\b|on\b|at\b|while\b)"
)


def tail(path: Path, start: int = 0) -> str:
    """Returns the end of a file, from byte `start` at the earliest."""
    with path.open("rb") as stream:
        stream.seek(max(start, path.stat().st_size - _TAIL_BYTES))
        return stream.read().decode(errors="replace")


def plain(text: str) -> str:
    """Returns the text without a terminal's codes for colour."""
    return re.sub(r"\x1b\[[\d;]*[mK]", "", text)


def error_line(folder: Path, starts: tuple[int, int] = (0, 0), about: str | None = None) -> str:
    """Returns the line of a run's logs that best says what went wrong, or "" if there is none.

    With `about`, only an error line that holds that text counts. `starts` are the bytes at which the failed
    step begins in standard error and standard output.
    """
    errors, printed = (tail(folder / name, at) for name, at in zip((STDERR, STDOUT), starts, strict=True))
    logs = [tail(path) for path in sorted(folder.glob("*log*")) if path.is_file() and not path.is_symlink()]
    if "Traceback (most recent call last)" in errors and about is None:
        return _last_line(errors)
    for text in (errors, printed, *logs[:3]):
        lines = [line for line in map(str.split, text.splitlines()) if line]
        for number, words in enumerate(lines):  # the first error is the cause, and later ones follow
            line = " ".join(words)
            if _ERROR.search(line) and (about is None or about.casefold() in line.casefold()):
                if line.endswith(":") and number + 1 < len(lines):
                    line = " ".join([line, *lines[number + 1]])
                return line[:200]
    if about is not None:
        return ""
    return _last_line(errors) or _last_line(printed)


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2].strip()[:200]
