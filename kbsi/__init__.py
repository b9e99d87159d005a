"""Find out which inputs of an expensive simulator matter.

The names in `__all__` are the public interface. Everything else in the package is internal.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kbsi.base.errors import InputError, StudyError
from kbsi.version import __version__

if TYPE_CHECKING:
    from kbsi.api import analyze, analyze_runs, load_emulator, load_result
    from kbsi.result import Result

__all__ = [
    "InputError",
    "Result",
    "StudyError",
    "__version__",
    "analyze",
    "analyze_runs",
    "load_emulator",
    "load_result",
]


def __getattr__(name: str) -> Any:
    # On first use, so that the command line starts without SciPy and pandas.
    if name in __all__:
        return getattr(import_module("kbsi.api"), name)
    raise AttributeError(f"module 'kbsi' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
