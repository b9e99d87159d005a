"""Both AFs from one grid g(X_u,i, Z_j), through its row and column means."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from kbsi.anova.functionals import Role, SampleBlock
from kbsi.arrays import ROUNDING, Array, floor_power_of_two, generator
from kbsi.inputs.law import InputLaw, Split
from kbsi.inputs.marginals import Discrete
from kbsi.inputs.sequences import sobol_points


def grid_shape(law: InputLaw, split: Split, cells: int) -> tuple[int, int, Array | None]:
    """Rows, columns and, where X_u has few enough levels to list them, the rows' probabilities."""
    # More points on the side that has more dimensions.
    share = 0.5 + 0.07 * np.sign(2 * len(split.members) - law.d)
    rows = min(2 ** max(1, int(share * np.log2(cells) + 0.01)), cells // 2)
    marginal = law.marginals[split.members[0]]
    listable = isinstance(marginal, Discrete) and len(marginal.values) <= min(cells // 2, 2 * rows)
    if listable and len(split.members) == 1 and split.closed:
        assert isinstance(marginal, Discrete)
        return len(marginal.values), floor_power_of_two(cells // len(marginal.values)), marginal.probabilities
    return rows, cells // rows, None


@lru_cache(maxsize=64)
def side_units(width: int, count: int, seed: int, side: str, number: int) -> Array:
    """Unit coordinates for one side of a grid. All splits share them."""
    return sobol_points(width, count, generator(seed, "grid", side, number))


def grid_units(law: InputLaw, split: Split, cells: int, seed: int, number: int) -> tuple[Array, Array]:
    """One grid's unit coordinates of X_u and of Z."""
    rows, columns, levels = grid_shape(law, split, cells)
    for_z = side_units(law.width, columns, seed, "z", number)
    if levels is None:
        return side_units(law.width, rows, seed, "u", number), for_z
    return np.repeat((np.cumsum(levels) - levels / 2)[:, None], law.width, axis=1), for_z


def positions(law: InputLaw, split: Split, for_u: Array) -> Array | None:
    """A single input's values at these unit coordinates, for its main-effect curve."""
    j = split.members[0]
    return None if split.last or len(split.members) > 1 else law.marginals[j].ppf(for_u[..., j])


def at_rounding_level(effect: Array, y: Array, axis: tuple[int, ...]) -> Array:
    """Whether an effect is mere residue. The scale-free test would fire on it, so it must count as zero."""
    typical = np.fmax.reduce(abs(y), axis=axis, keepdims=True)
    quiet = ~(np.fmax.reduce(abs(effect), axis=axis, keepdims=True) > ROUNDING * typical)
    if quiet.any():  # one huge run must not raise the bar for all the others
        usual = np.minimum(typical, 100 * np.median(np.nan_to_num(abs(y)), axis=axis, keepdims=True))
        local = np.fmax.reduce(abs(y), axis=axis[0], keepdims=True) if len(axis) > 1 else abs(y)
        quiet &= ~(abs(effect) > ROUNDING * np.maximum(local, usual)).any(axis=axis, keepdims=True)
    return quiet


def grid_block(split: int, role: Role, y: Array, levels: Array | None = None) -> SampleBlock:
    """From outputs (c, K, N, n), with NaN for failed runs. `levels` weighs the K values of X_u."""
    c, rows, columns, n = y.shape
    kept = np.isfinite(y).all(axis=-1, keepdims=True)
    complete = bool(kept.all())
    if complete and levels is None:
        centred = y - y[:, :1, :1]  # a large offset would cost the means their digits
        total = centred - centred.mean(axis=1, keepdims=True)
        total *= ~at_rounding_level(total, y, (1, 2))
        centred -= centred.mean(axis=(1, 2), keepdims=True)
        return SampleBlock(
            split, role, total.mean(axis=2), total.reshape(c, -1, n), centred.reshape(c, -1, n)
        )

    weights: Array = np.asarray(kept) * (1.0 if levels is None else levels[:, None, None])

    def mean(values: Array, axis: int | tuple[int, ...]) -> Array:
        mass = weights.sum(axis=axis, keepdims=True)
        return (values * weights).sum(axis=axis, keepdims=True) / np.where(mass > 0, mass, 1)

    centred = np.where(kept, y - np.fmin.reduce(y, axis=(1, 2), keepdims=True), 0)
    first = np.zeros((c, rows, 1, n))
    # With gaps, each column misses different rows, so the two sets of means are fitted in turn.
    for _ in range(1 if complete else 5):
        total = (centred - mean(centred - first, 1)) * kept
        total *= ~at_rounding_level(total, y, (1, 2))
        first = mean(total, 2)
    centred = (centred - mean(centred, (1, 2))) * kept
    shares = weights[..., 0] / np.maximum(weights.sum(axis=(1, 2)), 1e-300)[..., None]
    return SampleBlock(
        split,
        role,
        first[:, :, 0],
        total.reshape(c, -1, n),
        centred.reshape(c, -1, n),
        shares.sum(axis=2),
        shares.reshape(c, rows * columns),
    )


def quarters(y: Array, levels: Array | None) -> Array:
    """Each grid cut in two along Z and, unless its rows are levels, along X_u."""
    parts = np.concatenate(np.split(y, 2, axis=2))
    return parts if levels is not None else np.concatenate(np.split(parts, 2, axis=1))
