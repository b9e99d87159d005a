"""Derivatives as further observations of the process (Rasmussen and Williams 2006, section 9.4)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from kbsi.base.arrays import Array


@dataclass(frozen=True)
class Derivatives:
    rows: list[int]  # the runs that have them
    columns: list[int]  # of the standardised inputs
    values: Array  # (rows, columns)

    def joint_covariance(self, xp: Any, u: Any, metric: Any, scale: Any) -> Any:
        """Of the values at the runs u, and then of these derivatives. `xp` is NumPy or torch.

        With r = √5 |M (u - u')|, B = M'M and w = B (u - u'), the Matérn kernel has the derivatives
        ∂k/∂u' = 5/3 scale (1 + r) exp(-r) w, and ∂²k/∂u∂u' = 5/3 scale exp(-r) ((1 + r) B - 5 w w').
        """
        placed, own, rows = u @ metric.T, metric[:, self.columns], self.rows
        norms, turned = (placed**2).sum(1), placed @ own
        r = xp.sqrt(5 * (norms[:, None] + norms - 2 * placed @ placed.T).clip(min=1e-30))
        decay = scale * xp.exp(-r)
        values = 1 + (1 + r + r**2 / 3) * decay
        w, r, decay = turned[:, None] - turned[rows], r[:, rows], 5 / 3 * decay[:, rows]
        mixed = (((1 + r) * decay)[..., None] * w).reshape(len(u), -1)
        w, r, decay = w[rows], r[rows], decay[rows]
        both = xp.einsum("ik,ce->icke", (1 + r) * decay, own.T @ own)
        both = (both - xp.einsum("ikc,ike->icke", 5 * decay[..., None] * w, w)).reshape(mixed.shape[1], -1)
        return xp.vstack([xp.hstack([values, mixed]), xp.hstack([mixed.T, both])])
