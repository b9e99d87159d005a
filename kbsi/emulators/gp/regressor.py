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
from kbsi.emulators.gp.fitted import Draw, FittedProcess
from kbsi.emulators.gp.inputs import Inputs

if TYPE_CHECKING:
    from kbsi.emulators.gp.posterior import Posterior
    from kbsi.emulators.gp.tuning import Tuning


@dataclass
class GaussianProcess(FittedProcess, Regressor):
    tuning: Tuning | None = None  # for the next fit; not saved

    chooses_runs = True

    @classmethod
    def fit(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        from kbsi.emulators.gp.observations import Observations, limits_of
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
        sweeps = constants.FURTHER_SWEEPS if previous else constants.FIRST_SWEEPS
        if final:
            sweeps += constants.FINAL_SWEEPS - constants.FURTHER_SWEEPS
        draws = tuning.draws(Observations.of(process, rows, constants.TUNING_DERIVATIVES), t[rows], sweeps)
        return replace(process, draws=draws[: constants.DRAWS // (1 if final else 2)], tuning=tuning)

    def conditioned(self, x: Array, y: Array) -> Self:
        return replace(self, x=x, y=y)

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
        draws = [Draw(each["hyperparameters"], Products(**each["products"])) for each in state["draws"]]
        return replace(cls(**state), inputs=Inputs.from_state(state["inputs"]), draws=draws)

    @cached_property
    def _posterior(self) -> Posterior:
        from kbsi.emulators.gp.posterior import Posterior

        return Posterior(self)
