"""Turning records into plain data and back, which is how kbsi saves everything but a run.

A record is a dataclass or a named tuple. Its state holds only dicts, lists, arrays, tables, numbers and text.
The types of its fields say how to rebuild it, so a record needs no code of its own to be saved. A field with
the metadata {"saved": False} is left out, and gets its default.
"""

from __future__ import annotations

from abc import ABC
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache
from inspect import isabstract
from pathlib import Path
from types import SimpleNamespace, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

Record = TypeVar("Record")
_CLASS = "class"  # the key under which the state of an abstract class's instance names its own class
# Some modules import pandas only for their annotations. A table is its own state, so any type will do here.
_UNIMPORTED = {"pd": SimpleNamespace(DataFrame=object)}


def to_state(value: Any) -> Any:
    """Returns the value with each record in it replaced by its fields."""
    if isinstance(value, dict):
        return {key: to_state(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_state(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if not is_dataclass(value):
        return value
    state = {name: to_state(getattr(value, name)) for name in _saved_fields(type(value))}
    if isinstance(value, ABC):
        state[_CLASS] = type(value).__name__
    return state


def from_state(kind: type[Record], state: Any) -> Record:
    """Returns the value of that type whose state this is."""
    record: Record = _rebuilt(kind, state)
    return record


def _rebuilt(kind: Any, state: Any) -> Any:
    if kind is Path:
        return Path(state)
    if kind is Any or not isinstance(state, dict | list):
        return state
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin in (Union, UnionType):
        return _rebuilt(_option_for(state, arguments), state)
    if isinstance(state, list):
        return _sequence(kind, state)
    if isabstract(kind):
        kind = {each.__name__: each for each in _subclasses(kind)}[state[_CLASS]]
    if is_dataclass(kind):
        return _dataclass(kind, state)
    item_kind = arguments[1] if arguments else Any
    return {key: _rebuilt(item_kind, item) for key, item in state.items()}


def _dataclass(kind: Any, state: dict[str, Any]) -> Any:
    types = _field_types(kind)
    return kind(**{name: _rebuilt(types[name], item) for name, item in state.items() if name != _CLASS})


def _sequence(kind: Any, state: list[Any]) -> Any:
    if hasattr(kind, "_fields"):  # a named tuple
        return kind(*map(_rebuilt, _field_types(kind).values(), state))
    item_kind = next(iter(get_args(kind)), Any)
    items = [_rebuilt(item_kind, item) for item in state]
    return tuple(items) if get_origin(kind) is tuple else items


def _option_for(state: Any, options: tuple[Any, ...]) -> Any:
    """Returns the first of a union's types, passing over any dataclass that lacks a field of the state."""
    return next(
        each for each in options if not is_dataclass(each) or set(state) <= {*_saved_fields(each), _CLASS}
    )


def _subclasses(kind: type) -> Iterator[type]:
    children: list[type] = kind.__subclasses__()
    for each in children:
        yield each
        yield from _subclasses(each)


def _saved_fields(kind: Any) -> list[str]:
    return [each.name for each in fields(kind) if each.metadata.get("saved", True)]


@cache
def _field_types(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, localns=_UNIMPORTED)
