"""The losses for the holdout randomisation test: do unseen runs get harder to predict when X_u is redrawn?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbsi.arrays import Array
from kbsi.emulators.training import Ladder
from kbsi.inputs.law import InputLaw, Split

VERSIONS = 16  # the run as it was made, and its redrawn copies
_MOST_FROM_A_STEP = 150


def held_out_losses(
    ladder: Ladder,
    law: InputLaw,
    splits: list[Split],
    x: Array,
    y: Array,
    plain: Array,
    rng: np.random.Generator,
) -> Iterator[tuple[Split, Array]]:
    """For each split, losses (runs, VERSIONS, n). Every step is judged on the runs that the next one adds."""
    splits = [split for split in splits if law.can_redraw(split)]
    closed = [split for split in splits if split.closed]
    # Repeats share their X_u, so only one may count. A chosen run's X_u is no random draw.
    distinct = plain & np.append(True, (x[1:] != x[:-1]).any(axis=1))
    predictions: list[tuple[Array, dict[Split, list[Array]]]] = []
    for emulator, start, stop in zip(ladder.steps, ladder.sizes, ladder.sizes[1:], strict=False):
        rows = start + np.flatnonzero(distinct[start:stop])[:_MOST_FROM_A_STEP]
        if not len(rows):
            continue
        own = np.repeat(x[rows], VERSIONS, axis=0)
        redrawn = np.arange(len(own)) % VERSIONS > 0
        # Other runs supply the fresh values, which stays right where a table strays from the declared law.
        others = np.where(redrawn[:, None], x[rng.choice(np.flatnonzero(distinct), len(own))], own)
        tied = {
            split: np.where(redrawn[:, None], law.redraw(split, own, rng.random((len(own), law.width))), own)
            for split in splits
            if not split.closed
        }
        by_split: dict[Split, list[Array]] = {split: [] for split in splits}
        for regressor in emulator.regressors:
            surface = regressor.surface(law, 0, 1.0, rng)
            # A surface gives the output up to a constant.
            offset = np.median(regressor.predict(regressor.x[:64]) - surface(regressor.x[:64])[:, 0])
            values = (
                dict(zip(closed, surface.swapped([s.members for s in closed], own, others), strict=True))
                if closed
                else {}
            )
            for split in splits:
                by_split[split].append(
                    offset + (values[split] if split.closed else surface(tied[split]))[:, 0]
                )
        predictions.append((rows, by_split))

    final = ladder.steps[-1]
    for split in splits:
        losses = []
        for rows, by_split in predictions:
            predicted = (np.array(by_split[split]).T @ final.loadings).reshape(len(rows), VERSIONS, -1)
            errors = abs(np.nan_to_num((y[rows] - final.centre)[:, None] - predicted))
            # The scale treats all versions alike, as the test requires. The log keeps one run from deciding.
            scale = errors.mean(axis=(0, 1))
            losses.append(np.log1p((errors / np.where(scale > 0, scale, 1)) ** 2))
        yield split, np.concatenate(losses)
