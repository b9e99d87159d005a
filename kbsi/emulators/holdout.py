"""The losses for the holdout randomisation test: do unseen runs get harder to predict when X_u is redrawn?"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.emulators.base import Regressor
from kbsi.emulators.training import TrainingRuns
from kbsi.inputs.law import InputSubset

VERSIONS = 16  # the run as it was made, and its redrawn copies
_MOST_FROM_A_STEP = 150


class Holdout:
    """The held-out runs of the test. Each step of the fit is judged on the runs that the next one adds."""

    def __init__(self, runs: TrainingRuns, subsets: Sequence[InputSubset], seed: int) -> None:
        self._runs, self._seed = runs, seed
        self.subsets = [subset for subset in subsets if runs.law.can_redraw(subset)]
        # Repeats share their X_u, so only one may count. A chosen run's X_u is no random draw.
        self._distinct = runs.plain & np.append(True, (runs.x[1:] != runs.x[:-1]).any(axis=1))
        self._rows = [
            start + np.flatnonzero(self._distinct[start:stop])[:_MOST_FROM_A_STEP]
            for start, stop in zip(runs.sizes, runs.sizes[1:], strict=False)
        ]

    def predictions(self, steps: Sequence[Regressor]) -> Array:
        """Predicts the held-out runs with each subset redrawn, (subsets, runs × VERSIONS, m).

        Every emulator gets the same redrawn values.
        """
        law = self._runs.law
        x = self._runs.x
        rng = generator(self._seed, "holdout")
        independent = [subset for subset in self.subsets if subset.independent_of_rest]
        found = []
        for regressor, rows in zip(steps, self._rows, strict=False):
            if not len(rows):
                continue
            mean = regressor.mean_path()
            own = np.repeat(x[rows], VERSIONS, axis=0)
            redrawn = (np.arange(len(own)) % VERSIONS > 0)[:, None]
            # Other runs supply the fresh values, which stays right where a table strays from its law.
            others = np.where(redrawn, x[rng.choice(np.flatnonzero(self._distinct), len(own))], own)
            values = {}
            if independent:  # in one call, since an additive emulator shares its work among them
                mixed = mean.pick_freeze([subset.members for subset in independent], own, others)
                values = dict(zip(independent, mixed, strict=True))
            for subset in (subset for subset in self.subsets if not subset.independent_of_rest):
                fresh = law.redraw(subset, own, rng.random((len(own), law.width)))
                values[subset] = mean(np.where(redrawn, fresh, own))
            found.append(
                np.reshape([values[subset] for subset in self.subsets], (-1, len(own), regressor.y.shape[1]))
            )
        return np.concatenate(found, axis=1)

    def losses(self, predicted: Array) -> Array:
        """Returns the losses, (runs, VERSIONS, n), of one subset's predictions, (runs × VERSIONS, n)."""
        losses, start = [], 0
        for rows in filter(len, self._rows):
            stop = start + len(rows) * VERSIONS
            own = predicted[start:stop].reshape(len(rows), VERSIONS, -1)
            start = stop
            errors = abs(np.nan_to_num(self._runs.y[rows, None] - own))
            # The scale treats all versions alike, as the test requires. The log keeps one run from deciding.
            scale = errors.mean(axis=(0, 1))
            losses.append(np.log1p((errors / np.where(scale > 0, scale, 1)) ** 2))
        return np.concatenate(losses)
