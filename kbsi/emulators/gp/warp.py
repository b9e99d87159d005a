"""The output's transform, under which it is a Gaussian process."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kbsi.base.arrays import Array
from kbsi.emulators.gp.constants import SMALLEST_MARGIN, WARP_REACH
from kbsi.emulators.gp.kernel import Hyperparameters


class Warp:
    """z is log(t + a) - log(1 - t + b), standardised, where t is the output on the scale of its range.

    A small margin a or b makes this a logarithm from that end. Two large ones make it a straight line.
    """

    def __init__(self, h: Hyperparameters, reference: Array) -> None:
        """The `reference` values of t, with the ends of the range, get mean 0 and variance 1."""
        self._a, self._b = (SMALLEST_MARGIN + h[name][..., 0] for name in ("lower_margin", "upper_margin"))
        logs = self._logs(torch.from_numpy(np.append(reference, [0, 1])))
        self._mean, self._std = logs.mean(-1, keepdim=True), logs.std(-1, keepdim=True)

    def __call__(self, t: Tensor) -> Tensor:
        return (self._logs(t) - self._mean) / self._std

    def slope(self, t: Tensor) -> Tensor:
        return ((t + self._a).reciprocal() + (1 - t + self._b).reciprocal()) / self._std

    def inverse(self, z: Tensor) -> Tensor:
        """For one draw. Far beyond the runs it is linear, lest one corner of the law rule the variance."""
        inner, width = z.clamp(*self._reach), 1 + self._a + self._b
        share = torch.sigmoid(self._mean + self._std * inner)
        return torch.addcmul(share, share * (1 - share), z - inner, value=self._std.item()) * width - self._a

    @cached_property
    def _reach(self) -> list[float]:
        """The values of z at which the straight lines start. A warp that levels off before that has none."""
        ends = self(torch.from_numpy(np.array([-WARP_REACH, 1 + WARP_REACH]))).numpy()
        return list(np.where(np.isfinite(ends), ends, [-np.inf, np.inf]).tolist())

    def _logs(self, t: Tensor) -> Tensor:
        return torch.log((t + self._a) / (1 - t + self._b))
