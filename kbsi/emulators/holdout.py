"""The losses for the holdout randomisation test: do unseen runs get harder to predict when X_u is redrawn?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.training import LearningCurve
from kbsi.inputs.law import InputLaw, InputSubset

VERSIONS = 16  # the run as it was made, and its redrawn copies
_MOST_FROM_A_STEP = 150


def held_out_losses(
    curve: LearningCurve,
    law: InputLaw,
    subsets: list[InputSubset],
    x: Array,
    y: Array,
    plain: Array,
    rng: np.random.Generator,
) -> Iterator[tuple[InputSubset, Array]]:
    """For each subset, losses (runs, VERSIONS, n).

    Every step is judged on the runs that the next one adds.
    """
    subsets = [subset for subset in subsets if law.can_redraw(subset)]
    independent = [subset for subset in subsets if subset.independent_of_rest]
    # Repeats share their X_u, so only one may count. A chosen run's X_u is no random draw.
    distinct = plain & np.append(True, (x[1:] != x[:-1]).any(axis=1))
    predictions: list[tuple[Array, dict[InputSubset, list[Array]]]] = []
    for emulator, start, stop in zip(curve.emulators, curve.sizes, curve.sizes[1:], strict=False):
        rows = start + np.flatnonzero(distinct[start:stop])[:_MOST_FROM_A_STEP]
        if not len(rows):
            continue
        own = np.repeat(x[rows], VERSIONS, axis=0)
        redrawn = np.arange(len(own)) % VERSIONS > 0
        # Other runs supply the fresh values, which stays right where a table strays from the declared law.
        others = np.where(redrawn[:, None], x[rng.choice(np.flatnonzero(distinct), len(own))], own)
        tied = {
            subset: np.where(
                redrawn[:, None], law.redraw(subset, own, rng.random((len(own), law.width))), own
            )
            for subset in subsets
            if not subset.independent_of_rest
        }
        by_subset: dict[InputSubset, list[Array]] = {subset: [] for subset in subsets}
        for regressor in emulator.regressors:
            mean = regressor.sample_paths(0, 1.0, rng)
            if independent:  # in one call, since an additive emulator shares its work among them
                mixed = mean.pick_freeze([subset.members for subset in independent], own, others)
                for subset, values in zip(independent, mixed, strict=True):
                    by_subset[subset].append(values[:, 0])
            for subset, points in tied.items():
                by_subset[subset].append(mean(points)[:, 0])
        predictions.append((rows, by_subset))

    final = curve.emulators[-1]
    for subset in subsets:
        losses = []
        for rows, by_subset in predictions:
            predicted = (np.array(by_subset[subset]).T @ final.loadings).reshape(len(rows), VERSIONS, -1)
            errors = abs(np.nan_to_num((y[rows] - final.centre)[:, None] - predicted))
            # The scale treats all versions alike, as the test requires. The log keeps one run from deciding.
            scale = errors.mean(axis=(0, 1))
            losses.append(np.log1p((errors / np.where(scale > 0, scale, 1)) ** 2))
        yield subset, np.concatenate(losses)
