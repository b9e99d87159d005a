"""The inputs as the kernel takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.base import State
from kbsi.emulators.encoding import Encoding
from kbsi.emulators.gp.constants import POLYNOMIAL_REACH
from kbsi.inputs.law import InputLaw

_QUANTILES = (np.arange(512) + 0.5) / 512


@dataclass(frozen=True)
class Inputs:
    """Columns that are standardised under the input law, and so stay the same as runs are added."""

    encoding: Encoding
    ends: Array  # (2, columns), between which the ANOVA term's polynomials are orthogonal

    @staticmethod
    def of(law: InputLaw) -> Inputs:
        def quantiles(probabilities: Array) -> Array:
            return np.column_stack([marginal.ppf(probabilities) for marginal in law.marginals])

        encoding = Encoding.of(law, quantiles(_QUANTILES), ratios=True)
        # A categorical input's columns together have variance 1, like any other input.
        labels = np.maximum(encoding.labels, 1)
        encoding = replace(encoding, std=encoding.std * np.repeat(labels, labels) ** 0.5)
        u = encoding(quantiles(np.append(_QUANTILES, [1e-9, 1 - 1e-9])))
        ends = np.clip([u.min(axis=0), u.max(axis=0)], -POLYNOMIAL_REACH, POLYNOMIAL_REACH)
        return Inputs(encoding, np.where(ends[0] < ends[1], ends, [[-1], [1]]))

    @staticmethod
    def from_state(state: State) -> Inputs:
        return Inputs(Encoding.from_state(state["encoding"]), state["ends"])

    @cached_property
    def owners(self) -> Array:
        """The input to which each column belongs."""
        return np.repeat(np.arange(len(self.encoding.labels)), np.maximum(self.encoding.labels, 1))

    def positions(self, u: Array) -> Array:
        """Scales the columns u so that their ends are -1 and 1."""
        return np.asarray((u - self.ends.mean(axis=0)) * (2 / (self.ends[1] - self.ends[0])))
