"""The Gaussian process, as an emulator. Only fitting and predicting import torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Self

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.base.errors import counted, listing
from kbsi.base.workers import Report
from kbsi.emulators.base import Regressor, SamplePaths, Task, even_normal_scores
from kbsi.emulators.gp import constants
from kbsi.emulators.gp.fitted import Draws, FittedProcess
from kbsi.emulators.gp.inputs import Inputs

if TYPE_CHECKING:
    from kbsi.emulators.gp.posterior import Posterior
    from kbsi.emulators.gp.tuning import Tuning
else:
    Tuning = object  # loading a saved process evaluates its annotations


@dataclass
class GaussianProcess(FittedProcess, Regressor):
    # The next fit starts from these chains, and from the normal scores of the sparse mean's hyperparameters.
    tuning: Tuning | None = field(default=None, metadata={"saved": False})
    mode: Array | None = field(default=None, metadata={"saved": False})

    chooses_runs = True

    @classmethod
    def load(cls) -> None:
        for name in ("tuning", "posterior"):
            import_module(f"{__package__}.{name}")
        import_module(f"{__package__}.compiled").load()

    @classmethod
    def can_share(cls, y: Array) -> bool:
        """Returns False for an output with a floor or ceiling, whose censored runs change the covariance."""
        return not np.isfinite(_limits_of((y - y.min()) / np.ptp(y))).any()

    @classmethod
    def step_costs(cls, sizes: Sequence[int], d: int) -> list[float]:
        costs = []
        for before, size in zip([0, *sizes], sizes, strict=False):
            tuned = min(size, constants.TUNING_RUNS)
            final = size >= min(sizes[-1], constants.TUNING_RUNS)
            sweeps = 0 if before >= constants.TUNING_RUNS else _sweeps(not before, final)
            sweep = 0.08 + (tuned / 450) ** 2 * (1 + d / 60)
            solving = size**2 * (2e-6 + size * 2e-10)
            if sizes[-1] > constants.MOST_RUNS:
                inducing = min(size, constants.INDUCING_POINTS)
                solving = (
                    3 + min(size, constants.MODE_RUNS) * 1e-3 * (1 + d / 100) + size * inducing**2 * 6e-11
                )
            costs.append(sweeps * sweep + solving)
        return costs

    @classmethod
    def fit(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        if task.runs <= constants.MOST_RUNS:
            return cls._tuned(x, y, task, previous)
        from kbsi.emulators.gp import large

        def part(number: int) -> Report:
            return lambda share: task.report((number + share) / 3)

        process = cls._tuned(x, y, replace(task, report=part(0)), previous)
        assert process.tuning
        start, products = process.tuning.best_chain()
        start = large.with_more_ridges(process, start) if process.mode is None else process.mode
        mode = large.mode(process, start, process.mode is not None, products, part(1))
        return replace(process, mode=mode, sparse=large.sparse_mean(process, mode, products, part(2)))

    @classmethod
    def _tuned(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        from kbsi.emulators.gp.observations import Observations
        from kbsi.emulators.gp.selection import screens
        from kbsi.emulators.gp.tuning import Tuning

        if previous and len(previous.y) >= constants.TUNING_RUNS:
            return previous.conditioned(x, y)
        inputs = previous.inputs if previous else Inputs.of(task.law, task.is_random)
        span = task.highest - task.lowest
        t = ((y - task.lowest) / span).T
        gradients = x[:0] if task.gradients is None else task.gradients
        rows = np.arange(min(len(y), constants.TUNING_RUNS))
        # Rounds crowd runs near an output's ends, which makes no floor unless those are exactly alike.
        counted_runs = ~np.isin(range(len(y)), task.chosen) | np.isin(t[0], (0, 1))
        limits = _limits_of(np.where(counted_runs, t[0], 0.5)) if len(t) == 1 else np.array([-np.inf, np.inf])
        process = cls(
            x=x,
            y=y,
            gradients=gradients,
            inputs=inputs,
            lowest=task.lowest,
            span=span,
            limits=limits,
            reference=t[:, rows],
            draws=Draws({}, np.zeros(0), np.zeros(0)),
            sparse=None,
        )

        observations = Observations.of(process, rows, constants.TUNING_DERIVATIVES)
        tuning = previous.tuning if previous else None
        tuning = tuning or Tuning(
            observations, screens(len(inputs.active), task.runs), generator(0, "chains")
        )
        final = len(y) >= min(task.runs, constants.TUNING_RUNS)
        draws = tuning.draws(observations, process.reference, _sweeps(not previous, final), task.report)
        draws = draws[: constants.DRAWS // (1 if final else 2)]
        return replace(process, inputs=tuning.inputs, draws=draws, tuning=tuning)

    @property
    def least_inflation(self) -> float:
        return 0.0 if self.sparse else 1.0

    def conditioned(self, x: Array, y: Array) -> Self:
        return replace(self, x=x, y=y)

    def of_outputs(self, kept: list[int]) -> Self:
        if len(kept) == len(self.span):
            return self
        if sparse := self.sparse:
            sparse = replace(sparse, draw=sparse.draw.of_outputs(kept), weights=sparse.weights[:, kept])
        return replace(
            self,
            y=self.y[:, kept],
            lowest=self.lowest[kept],
            span=self.span[kept],
            reference=self.reference[kept],
            draws=self.draws.of_outputs(kept),
            sparse=sparse,
        )

    def predict(self, x: Array) -> Array:
        return self._posterior.paths(0, np.ones(1), generator(0), exact=True)(x)[0]

    def sample_paths(self, paths: int, inflation: Array, rng: np.random.Generator) -> SamplePaths:
        return self._posterior.paths(paths, inflation, rng)

    def random_paths(
        self, paths: int, inflation: Array, rng: np.random.Generator, normal_scores: Callable[[Array], Array]
    ) -> SamplePaths:
        return replace(self._posterior.paths(paths, inflation, rng), of_the_seed=normal_scores)

    def sample(self, x: Array, noise: Array, inflation: Array, rng: np.random.Generator) -> Array:
        return self._posterior.paths(len(noise), inflation, rng, exact=True)(x, noise)[1:]

    def noisy_paths(self, paths: int, inflation: Array, rng: np.random.Generator) -> Callable[[Array], Array]:
        found = self._posterior.paths(paths, inflation, rng)
        normal_scores = even_normal_scores(paths, len(inflation), rng)
        return lambda x: found(x, np.broadcast_to(normal_scores, (paths, len(x), len(inflation))))

    def leave_one_out(self) -> tuple[Array, Array]:
        mean, variance, _ = self._posterior.left_out
        return self.lowest + self.span * mean, self.span * np.sqrt(variance)

    def noise(self) -> Array:
        return np.asarray(self.span**2 * self._posterior.left_out[2].mean(axis=0))

    def describe(self) -> str:
        parts = [f"{self._posterior.draws} draws of the hyperparameters"]
        if len(self.span) > 1:
            parts[0] += f" that {len(self.span)} outputs share"
        if self.screened_out:
            parts.append(counted(len(self.inputs.active), "active input"))
        for name, limit in zip(("floor", "ceiling"), self.limits, strict=True):
            if np.isfinite(limit):
                parts.append(f"a {name} at {self.lowest[0] + self.span[0] * limit:.4g}")
        if np.isfinite(self.gradients).any():
            parts.append("gradients")
        if self.sparse:
            parts.append(f"a mean on {len(self.sparse.rows):,} inducing points")
        return listing(parts)

    @cached_property
    def _posterior(self) -> Posterior:
        from kbsi.emulators.gp.posterior import Posterior

        return Posterior(self)


def _sweeps(first: bool, final: bool) -> int:
    sweeps = constants.FINAL_SWEEPS if final else constants.FURTHER_SWEEPS
    return sweeps + constants.FIRST_SWEEPS - constants.FURTHER_SWEEPS if first else sweeps


def _limits_of(t: Array) -> Array:
    """Returns the floor and the ceiling on which many of an output's t lie: 0 or -inf, and 1 or inf."""
    counts = np.sum([t < constants.FLOOR_WIDTH, t > 1 - constants.FLOOR_WIDTH], axis=1)
    many = counts >= max(constants.FLOOR_SHARE * len(t), constants.FLOOR_RUNS)
    return np.where(many, [0, 1], [-np.inf, np.inf])
