"""The Gaussian process, as an emulator. Only fitting and predicting import torch."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.base.errors import listing
from kbsi.emulators.base import Regressor, SamplePaths, State, Task
from kbsi.emulators.gp import constants
from kbsi.emulators.gp.anova import Products
from kbsi.emulators.gp.inputs import Inputs

if TYPE_CHECKING:
    from kbsi.emulators.gp.observations import Observations
    from kbsi.emulators.gp.posterior import Posterior
    from kbsi.emulators.gp.tuning import Draw, Tuning


@dataclass
class GaussianProcess(Regressor):
    x: Array
    y: Array
    gradients: Array  # at these runs and perhaps at later ones, with NaN for none; or with no rows
    inputs: Inputs
    lowest: float  # the process works with t = (y - lowest) / span
    span: float
    limits: Array  # the floor and ceiling of t, or infinite
    reference: Array  # t at the runs of the tuning
    draws: list[Draw]
    tuning: Tuning | None = None  # for the next fit; not saved

    chooses_runs = True

    @classmethod
    def fit(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        from kbsi.emulators.gp.observations import limits_of
        from kbsi.emulators.gp.tuning import Tuning

        if previous and len(previous.y) >= constants.TUNING_RUNS:
            return previous.conditioned(x, y)
        inputs, span = Inputs.of(task.law), task.highest - task.lowest
        t, gradients = (y - task.lowest) / span, x[:0] if task.gradients is None else task.gradients
        rows = np.arange(min(len(y), constants.TUNING_RUNS))
        process = cls(x, y, gradients, inputs, task.lowest, span, limits_of(t), t[rows], [])

        tuning = (
            previous.tuning if previous and previous.tuning else Tuning(inputs.owners, generator(0, "chains"))
        )
        final = len(y) >= min(task.runs, constants.TUNING_RUNS)
        sweeps = constants.FINAL_SWEEPS if final else constants.FURTHER_SWEEPS
        if not previous:
            sweeps += constants.FIRST_SWEEPS - constants.FURTHER_SWEEPS
        draws = tuning.draws(process.observations(rows, constants.TUNING_DERIVATIVES), t[rows], sweeps)
        return replace(process, draws=draws[: constants.DRAWS // (1 if final else 2)], tuning=tuning)

    def conditioned(self, x: Array, y: Array) -> Self:
        return replace(self, x=x, y=y)

    def blocks(self) -> list[Array]:
        """Returns the rows on which the draws are conditioned, in turn. Up to MOST_RUNS, that is all rows."""
        count = min(-(-len(self.y) // constants.MOST_RUNS), constants.MOST_BLOCKS)
        return np.array_split(np.arange(min(len(self.y), count * constants.MOST_RUNS)), count)

    def observations(self, rows: Array, derivatives: int) -> Observations:
        from kbsi.emulators.gp.observations import Observations

        x, t = self.x[rows], (self.y[rows] - self.lowest) / self.span
        gradients = self.gradients[rows] / self.span if len(self.gradients) else np.full_like(x, np.nan)
        return Observations.of(self.inputs, x, t, self.limits, gradients, derivatives)

    def predict(self, x: Array) -> Array:
        return self._posterior.paths(0, 1.0, generator(0), exact=True)(x)[:, 0]

    def sample_paths(self, paths: int, inflation: float, rng: np.random.Generator) -> SamplePaths:
        return self._posterior.paths(paths, inflation, rng)

    def sample(self, x: Array, noise: Array, inflation: float, rng: np.random.Generator) -> Array:
        return self._posterior.paths(noise.shape[1], inflation, rng, exact=True)(x, noise)[:, 1:]

    def leave_one_out(self) -> tuple[Array, Array]:
        mean, variance, _ = self._posterior.left_out
        return self.lowest + self.span * mean, self.span * np.sqrt(variance)

    def noise(self) -> float:
        return float(self.span**2 * self._posterior.left_out[2].mean())

    def describe(self) -> str:
        parts = [f"{len(self._posterior.conditionals)} draws of the hyperparameters"]
        for name, limit in zip(("floor", "ceiling"), self.limits, strict=True):
            if np.isfinite(limit):
                parts.append(f"a {name} at {self.lowest + self.span * limit:.4g}")
        if np.isfinite(self.gradients).any():
            parts.append("gradients")
        if len(blocks := self.blocks()) > 1:
            parts.append(f"{len(blocks)} blocks of {len(blocks[0]):,} runs")
        return listing(parts)

    def state(self) -> State:
        state = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "tuning"}
        return state | {"inputs": asdict(self.inputs), "draws": list(map(asdict, self.draws))}

    @classmethod
    def from_state(cls, state: State) -> Self:
        from kbsi.emulators.gp.tuning import Draw

        draws = [Draw(each["hyperparameters"], Products(**each["products"])) for each in state["draws"]]
        return cls(**state | {"inputs": Inputs.from_state(state["inputs"]), "draws": draws})

    @cached_property
    def _posterior(self) -> Posterior:
        from kbsi.emulators.gp.posterior import Posterior

        return Posterior(self)
