"""Inputs that other inputs switch off, as a scheme does the parameter of another scheme."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import gammaln

from kbsi.base.arrays import Array, generator

_MOST_LEVELS = 12
_MOST_CASES = 6
_BEYOND_CHANCE = np.log(100)


def is_blank(values: Array) -> Array:
    return np.array([value is None for value in values]) if values.dtype == object else np.isnan(values)


def switches_of(name: str, inputs: Mapping[str, Array], rows: Array) -> list[str]:
    """Returns the inputs whose values tell exactly in which of these rows `name` is blank, if any do."""
    blank = is_blank(inputs[name])[rows]
    features = [
        (other, feature)
        for other, values in inputs.items()
        if is_blank(values[rows]).sum() < blank.sum()
        for feature in _features(values[rows])
    ]
    if not features or blank.all():
        return []
    from sklearn.tree import DecisionTreeClassifier  # slow to import, and few tables need it

    x = np.column_stack([feature for _, feature in features])
    tree = DecisionTreeClassifier(max_leaf_nodes=_MOST_CASES, random_state=0).fit(x, blank)
    used = [k for k in tree.tree_.feature if k >= 0]
    # Blanks that fall at random fit a rule only if there are about as many rules as patterns of blanks.
    patterns = gammaln(len(x) + 1) - gammaln(blank.sum() + 1) - gammaln((~blank).sum() + 1)
    rules = len(used) * np.log(sum(len(np.unique(feature)) for feature in x.T))
    if tree.score(x, blank) < 1 or patterns < rules + _BEYOND_CHANCE:
        return []
    return list(dict.fromkeys(features[k][0] for k in used))


def _features(values: Array) -> list[Array]:
    blank = is_blank(values)
    levels = np.unique(values[~blank])
    if values.dtype == object or len(levels) <= _MOST_LEVELS:
        return [values == level for level in levels]
    return [np.where(blank, -1, np.searchsorted(levels, values))]


def with_stand_ins(name: str, inputs: Mapping[str, Array]) -> Array:
    """Fills the blanks with draws from the other rows' values, which cannot matter where it is off.

    The inputs are then independent of the switch, as the indices need. Copies of a run get the same draw.
    """
    values = inputs[name].copy()
    blank = is_blank(values)
    keys = [str(row) for row in zip(*(column[blank] for column in inputs.values()), strict=True)]
    runs = np.unique(keys, return_inverse=True)[1]
    known = np.sort(values[~blank])
    shares = generator(0, "inactive", name).random(runs.max() + 1)[runs]
    if values.dtype == object or 2 * len(np.unique(known)) <= len(known):
        values[blank] = known[(shares * len(known)).astype(int)]
    else:
        values[blank] = np.quantile(known, shares)
    return values
