"""The marginals on whose scale an emulator is fitted, which span both the input law and the runs."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import Discrete, Empirical, Marginal

_QUANTILES = 65
_RUNS_BY_POINT = 4  # the law counts for a quarter of the runs, so that a narrow one does not crowd them out


def spanning(law: InputLaw, x: Array, among: Collection[int]) -> InputLaw:
    """Returns the law with a wider marginal for each of these inputs that the runs take beyond it."""
    marginals = (_widened(own, x[:, j]) if j in among else own for j, own in enumerate(law.marginals))
    return replace(law, marginals=tuple(marginals))


def _widened(marginal: Marginal, values: Array) -> Marginal:
    if marginal.contains(values).all():
        return marginal
    count = max(len(values) // _RUNS_BY_POINT, 2)
    both = np.append(values, marginal.ppf(np.linspace(0.001, 0.999, count)))
    if isinstance(marginal, Discrete) and marginal.labelled:
        return Discrete(marginal.values, (both[:, None] == marginal.levels).mean(axis=0))
    return Empirical(np.quantile(both, np.linspace(0, 1, _QUANTILES)))
