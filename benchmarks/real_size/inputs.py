"""Inputs by name. A name stands for one law, or for a list of laws with one for each part of a system."""

from types import SimpleNamespace

from benchmarks.models import Model


def named(x, laws):
    """The columns of `x` as attributes: shape (n,) for a law, and (parts, n) for a list of laws."""
    columns, start = {}, 0
    for name, law in laws.items():
        several = isinstance(law, list)
        columns[name] = x.T[start : start + len(law)] if several else x.T[start]
        start += len(law) if several else 1
    return SimpleNamespace(**columns)


def model(function, laws, runs, kind):
    groups = [law if isinstance(law, list) else [law] for law in laws.values()]
    return Model(function, [law for group in groups for law in group], runs, kind)
