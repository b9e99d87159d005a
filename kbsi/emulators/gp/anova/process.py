"""The fitted process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kbsi.base.arrays import Array, chunks
from kbsi.base.errors import counted
from kbsi.emulators.base import POOR_Q2, Regressor, SamplePaths, State, Task
from kbsi.emulators.gp.anova.basis import IN_GAP, Basis, features
from kbsi.emulators.gp.anova.paths import AnovaPaths
from kbsi.emulators.gp.anova.posterior import MOST_EXACT, Expansion, Posterior
from kbsi.emulators.gp.anova.spectra import NOISE_FLOOR, Spectra
from kbsi.emulators.gp.anova.trend import Trend
from kbsi.emulators.gp.anova.warp import Warp
from kbsi.inputs.law import InputLaw

# Tuning costs runs² for each input and step, and more runs than this hardly move the optimum.
_MOST_FOR_TUNING = 400
_MOST_FOR_CHOLESKY = 800  # beyond it, GPyTorch changes to an approximate solver
_MOST_FOR_LEVELS = 1500


@dataclass
class AnovaProcess(Regressor):
    x: Array
    y: Array
    bases: list[Basis]
    spectra: Spectra
    warp: Warp
    trend: Trend
    converged: bool = True
    # For the next fit; not saved.
    lines: list[Any] = field(default_factory=list)
    rivals: Sequence[Self] = ()

    @classmethod
    def fit(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        from kbsi.emulators.gp.anova.selection import choose  # imports torch

        most = max(_MOST_FOR_TUNING, min(5 * task.law.d, _MOST_FOR_CHOLESKY))
        if previous and len(previous.y) >= most:
            return previous._extended(x, y)
        few = x[:most], y[:most]
        finalists, lines = choose(*few, task, previous.lines if previous else [])
        best, *rivals = (
            cls(*few, each.bases, each.optimum.spectra, each.optimum.warp, each.trend, each.optimum.converged)
            for each in finalists
        )
        tuned = replace(best, lines=lines, rivals=rivals)
        return tuned._extended(x, y) if len(y) > most else tuned

    def conditioned(self, x: Array, y: Array) -> Self:
        return replace(self, x=x, y=y)

    def predict(self, x: Array) -> Array:
        z = [self._mean(self._features(x[rows]))[:, 0] for rows in chunks(len(x), 2048)]
        return self.warp.edge + self.warp.inverse(np.concatenate([np.zeros(0), *z]))

    def leave_one_out(self) -> tuple[Array, Array]:
        errors, std = self._solved[1]
        return self.warp.edge + self.warp.inverse(self.warp(self.y) - errors), errors / std

    def noise(self) -> float:
        return float(self.spectra.noise * np.mean(self.warp.slope(self.y) ** -2.0))

    def sample_paths(
        self, law: InputLaw, paths: int, inflation: float, rng: np.random.Generator
    ) -> SamplePaths:
        z = self.warp(self.y)[:, None]
        expansion = self._posterior().paths(z, paths, inflation, rng) if paths else self._mean
        nodes = int(np.clip(2**24 // (law.d * len(expansion.weights)), 256, 512 if paths else 1024))
        return AnovaPaths(expansion, self.bases, self.warp, law, nodes)

    def integrable(self) -> bool:
        return self.warp.log_offset is None

    def describe(self) -> str:
        parts = ["ANOVA kernel" + " on a subset of centres" * (len(self.y) > MOST_EXACT)]
        if self.warp.log_offset is not None:
            parts.append("shifted logarithm of the output")
        if len(self.trend.sizes):
            parts.append(f"polynomial trend of {len(self.trend.sizes)} terms")
        if breaks := sum(basis.gap is not None for basis in self.bases):
            parts.append(f"a step or kink in {counted(breaks, 'input')}")
        return ", ".join(parts) + ", whose search did not converge" * (not self.converged)

    def state(self) -> State:
        state = asdict(replace(self, lines=[], rivals=[]))
        del state["lines"], state["rivals"]
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        parts = (Spectra(**state["spectra"]), Warp(**state["warp"]), Trend(**state["trend"]))
        bases = [Basis.from_state(part) for part in state["bases"]]
        return cls(state["x"], state["y"], bases, *parts, state.get("converged", True))

    def _own_error(self) -> float:
        return float(np.mean((self.leave_one_out()[0] - self.y) ** 2))

    def _extended(self, x: Array, y: Array) -> Self:
        """On more runs than the tuning saw. Where they show it to be poor, its rivals get another chance."""

        def grown(gp: Self) -> Self:
            larger = replace(gp, x=x, y=y, rivals=[])
            return larger if len(gp.y) >= _MOST_FOR_LEVELS else larger._relevelled()

        def error(gp: Self) -> float:
            return (
                gp if len(y) <= MOST_EXACT else gp.conditioned(x[:MOST_EXACT], y[:MOST_EXACT])
            )._own_error()

        best, rivals = grown(self), self.rivals if len(self.y) < MOST_EXACT else []
        if rivals and (own := error(best)) > (1 - POOR_Q2) * y.var():
            contenders = [best, *(grown(rival) for rival in rivals)]
            order = np.argsort([own, *map(error, contenders[1:])], kind="stable")
            best, *rivals = (contenders[k] for k in order)
        best.rivals = rivals  # in place, so that it stays solved
        return best

    def _relevelled(self) -> Self:
        """Runs that lie closer together than those of the tuning can show noise that it missed."""
        rows = np.flatnonzero(self._gap_variance(self._features(self.x[:_MOST_FOR_LEVELS])) == 0)
        posterior, z = self.conditioned(self.x[rows], self.y[rows])._posterior(), self.warp(self.y[rows])
        factor, noise = posterior.best_levels(z)
        old = self.spectra
        spectra = replace(
            old, main=factor * old.main, scale=factor * old.scale, noise=max(noise, NOISE_FLOOR)
        )
        trend = replace(self.trend, sizes=factor**0.5 * self.trend.sizes)
        return replace(
            self, spectra=spectra, trend=trend, warp=self.warp.trusted_for(posterior.leave_one_out(z)[0])
        )

    def _features(self, x: Array) -> Array:
        return features(self.bases, x)

    def _posterior(self) -> Posterior:
        # Not kept: a study holds one of these for each output and each size, and each needs runs² numbers.
        own = self._features(self.x)
        return Posterior(own, self.spectra, self.trend, self._gap_variance(own))

    def _gap_variance(self, own: Array) -> Array:
        """For each run in a step's gap, a variance as large as the step, which is nothing at a mere kink."""
        jumps = self.spectra.main[:, IN_GAP] + self.spectra.scale * self.spectra.interaction[:, IN_GAP]
        stepped = [j for j, basis in enumerate(self.bases) if basis.gap]
        return 4 * jumps[stepped] @ own[stepped, :, IN_GAP] ** 2

    @property
    def _mean(self) -> Expansion:
        return self._solved[0]

    @cached_property
    def _solved(self) -> tuple[Expansion, tuple[Array, Array]]:
        """The mean and the leave-one-out errors, which share one costly factorisation."""
        posterior, z = self._posterior(), self.warp(self.y)
        return posterior.mean(z), posterior.leave_one_out(z)
