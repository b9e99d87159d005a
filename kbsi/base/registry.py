"""Things that kbsi looks up by name: its methods, indices and measures."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib.metadata import entry_points
from typing import Any, TypeVar

PLUGINS = "kbsi.plugins"  # the entry points of installed modules that register more
Item = TypeVar("Item")


class Registry(Mapping[str, Item]):
    """A mapping from each item's `name` to the item, in the order of registration."""

    def __init__(self, items: Iterable[Any]) -> None:
        self._items: dict[str, Item] = {item.name: item for item in items}

    def register(self, item: Any) -> Item:
        name: str = item.name
        if self._items.setdefault(name, item) is not item:
            raise ValueError(f"The name '{name}' is already registered.")
        return self._items[name]

    def __getitem__(self, name: str) -> Item:
        _import_plugins()
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        _import_plugins()
        return iter(self._items)

    def __len__(self) -> int:
        return len(list(iter(self)))


@cache
def _import_plugins() -> None:
    """Imports the plugins once in each process.

    This waits for the first look-up, since a plugin itself imports the registries.
    """
    for plugin in entry_points(group=PLUGINS):
        plugin.load()
