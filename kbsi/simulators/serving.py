"""Calls a user's Python function for kbsi: python serving.py DESCRIPTOR FILE:FUNCTION.

The interpreter may be another environment's, so this file imports nothing of kbsi's, needs NumPy only for
arrays, keeps to the syntax of Python 3.7, and sends nothing but built-in values.
"""

from __future__ import annotations

import errno
import importlib.util
import inspect
import os
import pickle
import socket
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

PROTOCOL = 4
ATTRIBUTES = ("units", "calendar", "long_name", "standard_name", "positive")  # that a coordinate keeps
OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def describe_error(error: BaseException) -> str:
    """Returns an error's type and message, with the last line of the user's code that it passed."""
    ours = ("<frozen", str(Path(__file__).parent))
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if "site-packages" not in frame.filename and not frame.filename.startswith(ours)
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}{place}"


def call(function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> tuple[str, Any]:
    """Calls the function, and returns the kind of answer and its content.

    That is ('returned', the result), ('raised', a description) or, for a full disk, ('full', the arguments of
    the OSError).
    """
    try:
        return "returned", function(*arguments, **keywords)
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in OUT_OF_SPACE:
            return "full", [error.errno, str(error.strerror), error.filename and str(error.filename)]
        return "raised", describe_error(error)


def parameters_of(function: Callable[..., Any]) -> list[list[Any]] | None:
    """Returns each parameter's name, its kind, whether it has a default, and that default.

    The default is None unless it is a number or text. For a function that is built in or compiled, the whole
    result is None.
    """
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    simple = (bool, int, float, str)
    return [
        [
            each.name,
            each.kind.name,
            each.default is not each.empty,
            each.default if type(each.default) in simple else None,
        ]
        for each in parameters
    ]


def named(result: Any) -> Mapping[str, Any] | None:
    """Returns the parts of a mapping, DataFrame, structured array or named tuple by name, or else None."""
    if isinstance(result, Mapping):
        return {str(name): part for name, part in result.items()}
    if hasattr(result, "_asdict"):
        return dict(result._asdict())
    if hasattr(result, "items") and all(isinstance(name, str) for name, _ in result.items()):
        return dict(result.items())
    names = getattr(getattr(result, "dtype", None), "names", None)
    return {name: result[name] for name in names} if names else None


class Labelled:
    """An xarray.DataArray that has come from another process."""

    def __init__(self, values: Any, labels: dict[str, Any]) -> None:
        self.values, self.labels = values, labels

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self.values if dtype is None else self.values.astype(dtype)


def labels_of(value: Any) -> dict[str, Any] | None:
    """Returns the name, axes, coordinates and unit of an xarray.DataArray, and None for anything else."""
    if isinstance(value, Labelled):
        return value.labels
    if not (hasattr(type(value), "dims") and hasattr(type(value), "coords")) or isinstance(value, Mapping):
        return None
    coordinates = {
        str(name): [
            list(map(str, own.dims)),
            own.values,
            {key: str(own.attrs[key]) for key in ATTRIBUTES if key in own.attrs},
        ]
        for name, own in value.coords.items()
    }
    name = None if value.name is None else str(value.name)
    unit = str(value.attrs.get("units", ""))
    return {"name": name, "axes": list(map(str, value.dims)), "coordinates": coordinates, "unit": unit}


def packed(value: Any, depth: int = 0) -> Any:
    """Returns the value in built-in types, in which a tuple stands for an array.

    That tuple is (dtype, shape, content) or, for a labelled array, (the packed array, its labels).
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if depth > 6 or isinstance(value, (str, bytes, complex, type)):
        return str(value)
    labels = labels_of(value)
    if labels:
        return packed(value.values), packed(labels)
    parts = named(value)
    if parts is not None:
        return {name: packed(part, depth + 1) for name, part in parts.items()}
    if hasattr(value, "__array__"):
        import numpy as np

        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
        if array.dtype.kind in "fiubmM":
            return array.dtype.str, array.shape, array.tobytes()
        return "O", array.shape, [packed(item, depth + 1) for item in array.ravel().tolist()]
    if hasattr(value, "__len__") and hasattr(value, "__getitem__"):
        return [packed(item, depth + 1) for item in value]
    return float(value) if hasattr(value, "__float__") else str(value)


def unpacked(value: Any) -> Any:
    """Undoes `packed`."""
    if isinstance(value, dict):
        return {name: unpacked(part) for name, part in value.items()}
    if isinstance(value, list):
        return [unpacked(item) for item in value]
    if not isinstance(value, tuple):
        return value
    if len(value) == 2:
        return Labelled(*map(unpacked, value))
    import numpy as np

    kind, shape, content = value
    if kind != "O":
        return np.frombuffer(content, kind).reshape(shape).copy()
    array = np.empty(len(content), object)
    for k, item in enumerate(content):
        array[k] = unpacked(item)
    return array.reshape(shape)


def _load(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(
        path.stem if path.stem not in sys.modules else f"{path.stem}_model", path
    )
    assert spec
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    # Cached bytecode is matched by size and second, so a quick edit could run as the old code.
    sys.dont_write_bytecode = True
    sys.path[:] = [str(path.parent), *(p for p in sys.path if Path(p) != Path(__file__).resolve().parent)]
    exec(compile(path.read_bytes(), str(path), "exec"), module.__dict__)
    return module


def _packed_part(part: Any) -> Any:
    """Returns the packed part or, if it is no data, the error's text, which is refused like any text."""
    return call(packed, [part], {})[1]


def serve(descriptor: int, reference: str) -> None:
    """Loads the function, sends its parameters, and then answers calls until the socket closes."""
    os.set_inheritable(descriptor, False)
    with socket.socket(fileno=descriptor).makefile("rwb") as stream:

        def send(kind: str, content: Any) -> None:
            pickle.dump((kind, content), stream, PROTOCOL)
            stream.flush()

        place, _, name = reference.rpartition(":")
        kind, module = call(_load, [Path.cwd() / place], {})
        function = getattr(module, name, None)
        if kind != "returned":
            return send(kind, module)
        if not callable(function):
            return send("absent", [k for k, v in vars(module).items() if callable(v) and k[0] != "_"])
        send("returned", parameters_of(function))

        def answer(request: Any) -> Any:
            result = function(*unpacked(request[0]), **unpacked(request[1]))
            parts = named(result)
            return _packed_part(result) if parts is None else {k: _packed_part(v) for k, v in parts.items()}

        while stream.peek(1):
            send(*call(answer, [pickle.load(stream)], {}))
        return None


if __name__ == "__main__":
    serve(int(sys.argv[1]), sys.argv[2])
