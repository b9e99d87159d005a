"""An emulator's AFs, for all its outputs and for the measures that a study wants."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from kbsi.anova.functionals import AfSample, Functionals, Need, Sample
from kbsi.base.arrays import generator
from kbsi.emulators import screening
from kbsi.emulators.base import Regressor
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.events import EventPaths, probability
from kbsi.emulators.integration import RARE, RARITY, IntegrationSizes, integration_sizes
from kbsi.emulators.sampler import Sampler, Scalar
from kbsi.emulators.unexplained import Residual, Unexplained
from kbsi.inputs.law import InputLaw, InputSubset


@dataclass(frozen=True)
class Request:
    """`law` and `subsets` include a stochastic simulator's seed, whose AF is the emulator's noise."""

    law: InputLaw
    subsets: list[InputSubset]
    seed: int
    level: float
    variances_only: bool
    quick: bool = False  # for a learning curve
    tolerance: float | None = None
    emulator_error: float | None = None  # of the best output, relative to its spread
    needs: Mapping[Need, bool] = field(default_factory=dict)  # each with whether the study asked for it
    resampled: Sequence[InputLaw] = ()


def emulated_functionals(emulator: Emulator, request: Request) -> Functionals:
    if not emulator.regressors:
        return Functionals(np.zeros((2, len(emulator.outputs))), [])
    law, subsets, regressors = request.law.without_seed(), request.subsets, emulator.regressors
    sizes = (
        IntegrationSizes(16)
        if request.quick
        else integration_sizes(emulator, law, len(subsets), request.tolerance, request.emulator_error)
    )
    sizes = replace(sizes, variances_only=request.variances_only)
    rngs = [generator(request.seed, "paths", k) for k in range(len(regressors))]
    # All components must use the same points.
    cost = regressors[0].sample_paths(0, 1.0, rngs[0]).cost
    sampler = Sampler(law, request.resampled, sizes, cost, request.seed)
    limits = emulator.limits
    for regressor, own in zip(regressors, limits, strict=True):
        if (
            own
            and abs(probability(regressor.predict(sampler.plain[:4096]), own, 0.0).mean() - 0.5) > 0.5 - RARE
        ):
            sampler = replace(sampler, sizes=replace(sizes, rarity=RARITY))
    components = [
        _Component(*each, sampler, request.law.seeded)
        for each in zip(regressors, limits, emulator.inflation, rngs, strict=True)
    ]
    additive = regressors[0].additive
    exact = additive and not any(limits)

    def sampled(own: Sampler, numbered: Mapping[int, InputSubset]) -> list[Sample]:
        return _side_by_side(
            [each.with_noise(own.of_subsets(each.scalar, numbered, exact)) for each in components]
        )

    real = {k: subset for k, subset in enumerate(subsets) if max(subset.members) < law.d}
    streams = [
        each.with_seed(sampler.of_subsets(each.scalar, real, exact), set(range(len(subsets))) - set(real))
        for each in components
    ]
    samples, loadings = _side_by_side(streams), emulator.loadings
    reference = np.hstack([each.reference for each in components])
    found = Functionals(reference, samples, loadings, events=list(emulator.events))
    if additive:
        bounds = np.array([each.interaction_bounds(law, request.level) for each in regressors])
        found = replace(found, interaction_bounds=bounds.T @ loadings)
    if request.quick:
        return found

    further: list[InputSubset] = []
    if not additive:
        shares = screening.rough_shares(samples, subsets, law.d, loadings)
        further = screening.fixable_sets(law, shares)
        samples += sampled(sampler, dict(enumerate(further, len(subsets))))
        if "pairs" in request.needs:
            pairs = screening.interacting_pairs(law, shares, request.needs["pairs"])
            sizes = sampler.sizes.coarser(screening.coarsening(len(pairs), request.needs["pairs"]))
            coarse = replace(sampler, sizes=sizes)
            samples += sampled(coarse, dict(enumerate(pairs, len(subsets) + len(further))))
            further += pairs
        if "coalitions" in request.needs:
            samples += _side_by_side([list(sampler.of_coalitions(each.scalar)) for each in components])
    samples += _side_by_side(
        [each.with_noise(list(sampler.of_output(each.scalar, each.values))) for each in components]
    )
    variances = reference.var(axis=0) @ loadings**2
    beyond = np.array([each.beyond_the_runs for each in components]) @ loadings**2
    return replace(
        found,
        subsets=further,
        extrapolated=beyond / np.where(variances > 0, variances, 1),
        centre=emulator.centre + np.hstack([each.scalar.centre for each in components]) @ loadings,
    )


def _side_by_side(streams: list[list[Sample]]) -> list[Sample]:
    """Each sample with a column for each component."""
    shared = ("subset", "role", "first_weights", "weights", "at", "gains")

    def joined(samples: tuple[Any, ...]) -> Any:
        names = [each.name for each in fields(samples[0]) if each.name not in shared]
        return replace(
            samples[0],
            **{name: np.concatenate([vars(each)[name] for each in samples], axis=-1) for name in names},
        )

    return list(map(joined, zip(*streams, strict=True)))


class _Component:
    """One regressor, or the event that its limits make of it."""

    def __init__(
        self,
        regressor: Regressor,
        limits: list[float] | None,
        inflation: float,
        rng: np.random.Generator,
        sampler: Sampler,
        seeded: bool,
    ) -> None:
        mean, paths = (regressor.sample_paths(count, inflation, rng) for count in (0, sampler.sizes.paths))
        values, residual = mean(sampler.plain), Residual.of(regressor, seeded)
        # The variance that would go if the emulator stayed within the range of the runs.
        self.beyond_the_runs = values.var() - values.clip(regressor.y.min(), regressor.y.max()).var()
        if limits:
            noise = residual.noise - residual.unmeasured
            mean, paths = EventPaths(mean, limits, noise), EventPaths(paths, limits, noise)
            values, residual = probability(values, limits, noise), residual.of_event(values, limits)
            self.beyond_the_runs = 0.0
        self.scalar, self.values = Scalar(mean, paths, values.mean(axis=0)), values
        self._noise = Unexplained(residual, len(regressor.y), sampler.sizes.paths, inflation, rng)
        self.reference = values - values.mean() + self._noise.values(1, len(values))[0]

    def with_noise(self, samples: list[Sample]) -> list[Sample]:
        return list(map(self._noise.added, samples))

    def with_seed(self, samples: list[Sample], numbers: set[int]) -> list[Sample]:
        """With noise, and with that noise as the AFs of these subsets."""
        own = [
            each
            for each in samples
            if isinstance(each, AfSample) and each.subset == 0 and each.role != "half_grids"
        ]
        return self.with_noise(samples) + [
            self._noise.alone(each, number) for number in numbers for each in own
        ]
