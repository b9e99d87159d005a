"""An emulator's AFs, for all its outputs and for the measures that a study wants."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from kbsi.anova.functionals import AfSample, Functionals, Need, Sample
from kbsi.base.arrays import Array, generator
from kbsi.emulators import screening
from kbsi.emulators.base import Cost, Regressor, SamplePaths
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.events import EventPaths, probability
from kbsi.emulators.extrapolation import Tails
from kbsi.emulators.integration import RARE, RARITY, IntegrationSizes, integration_sizes
from kbsi.emulators.sampler import Sampler, Scalar
from kbsi.emulators.unexplained import Residual, Unexplained
from kbsi.inputs.law import InputLaw, InputSubset

_OFFSET_POINTS = 512
_LEAST_FROM_TAILS = 0.003  # a share of the variance that moves no interval enough to be worth its time


@dataclass(frozen=True)
class Request:
    """`law` and `subsets` include a stochastic simulator's seed, whose AF is the emulator's noise."""

    law: InputLaw
    subsets: list[InputSubset]
    seed: int
    level: float
    quick: bool = False  # for a learning curve
    tolerance: float | None = None
    emulator_error: float | None = None  # of the best output, relative to its spread
    needs: Mapping[Need, bool] = field(default_factory=dict)  # each with whether the study asked for it
    resampled: Sequence[InputLaw] = ()


def emulated_functionals(
    emulator: Emulator, inflation: Array, held_out_errors: Array, request: Request
) -> Functionals:
    if not emulator.regressors:
        return Functionals(np.zeros((2, len(emulator.outputs))), [])
    law, subsets, regressors = request.law.without_seed(), request.subsets, emulator.regressors
    sizes = (
        IntegrationSizes(16)
        if request.quick
        else integration_sizes(emulator, law, len(subsets), request.tolerance, request.emulator_error)
    )
    means = [each.sample_paths(law, 0, 1.0, generator(request.seed)) for each in regressors]
    # All components must use the same points, and so the same route.
    # So must the steps of a learning curve, whose integration errors then cancel.
    cost = max(Cost.MODERATE if request.quick else Cost.LOW, *(mean.cost for mean in means))
    sampler = Sampler(law, request.resampled, sizes, cost, request.seed)
    limits = emulator.limits
    for regressor, own in zip(regressors, limits, strict=True):
        if (
            own
            and abs(probability(regressor.predict(sampler.plain[:4096]), own, 0.0).mean() - 0.5) > 0.5 - RARE
        ):
            sampler = replace(sampler, sizes=replace(sizes, rarity=RARITY))
    components = [
        _Component(emulator, k, means[k], limits[k], inflation[k], held_out_errors[k], sampler, request)
        for k in range(len(regressors))
    ]
    integrals = law.dependence is None and not any(limits) and all(each.integrable() for each in regressors)
    integrals &= regressors[0].additive or not request.quick
    extrapolated = 0.0 if request.quick or regressors[0].additive else _stretch_tails(components, emulator)

    def sampled(own: Sampler, numbered: Mapping[int, InputSubset], exact: bool) -> list[Sample]:
        return _side_by_side(
            [each.with_noise(own.of_subsets(each.scalar, numbered, exact)) for each in components]
        )

    real = {k: subset for k, subset in enumerate(subsets) if max(subset.members) < law.d}
    streams = [
        each.with_seed(sampler.of_subsets(each.scalar, real, integrals), set(range(len(subsets))) - set(real))
        for each in components
    ]
    samples, loadings = _side_by_side(streams), emulator.loadings
    reference = np.hstack([each.reference for each in components])
    found = Functionals(reference, samples, loadings, events=list(emulator.events))
    if regressors[0].additive:
        bounds = np.array([each.interaction_bounds(law, request.level) for each in regressors])
        found = replace(found, interaction_bounds=bounds.T @ loadings)
    if request.quick:
        return found

    further: list[InputSubset] = []
    if not regressors[0].additive:
        shares = screening.rough_shares(samples, subsets, law.d, loadings)
        further = screening.fixable_sets(law, shares)
        samples += sampled(sampler, dict(enumerate(further, len(subsets))), integrals)
        if "pairs" in request.needs:
            pairs = screening.interacting_pairs(law, shares, request.needs["pairs"])
            sizes = sampler.sizes.coarser(screening.coarsening(len(pairs), request.needs["pairs"]))
            coarse = replace(sampler, sizes=sizes, cost=max(cost, Cost.MODERATE))
            samples += sampled(coarse, dict(enumerate(pairs, len(subsets) + len(further))), False)
            further += pairs
        if "coalitions" in request.needs:
            samples += _side_by_side([list(sampler.of_coalitions(each.scalar)) for each in components])
    samples += _side_by_side(
        [each.with_noise(list(sampler.of_output(each.scalar, each.values))) for each in components]
    )
    variances = reference.var(axis=0) @ loadings**2
    unexplained = np.array([each.unexplained for each in components]) @ loadings**2
    return replace(
        found,
        subsets=further,
        extrapolated=extrapolated,
        centre=emulator.centre + np.array([each.centre for each in components]) @ loadings,
        unexplained=np.minimum(unexplained / np.where(variances > 0, variances, 1), 1),
    )


def _stretch_tails(components: list[_Component], emulator: Emulator) -> Array:
    """Returns the share by which that raises each output's variance.

    All components get their tails or none does, since their samples stand side by side.
    """
    tails = [each.tails(regressor) for each, regressor in zip(components, emulator.regressors, strict=True)]
    values = np.hstack([each.values for each in components])
    stretched = np.hstack([own.stretched(each.values) for own, each in zip(tails, components, strict=True)])
    before, after = (each.var(axis=0) @ emulator.loadings**2 for each in (values, stretched))
    rise = np.asarray((after - before) / np.where(before > 0, before, 1))
    if rise.max() > _LEAST_FROM_TAILS:
        for each, own in zip(components, tails, strict=True):
            each.scalar = replace(each.scalar, tails=own)
    return rise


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
        emulator: Emulator,
        number: int,
        mean: SamplePaths,
        limits: list[float] | None,
        inflation: float,
        held_out_error: float,
        sampler: Sampler,
        request: Request,
    ) -> None:
        regressor, rng = emulator.regressors[number], generator(request.seed, "paths", number)
        paths = regressor.sample_paths(sampler.law, sampler.sizes.paths, inflation, rng)
        values, residual = mean(sampler.plain), Residual.of(regressor, held_out_error, request.law.seeded)
        # Each set of paths gives the output up to a constant of its own.
        some = sampler.plain[:_OFFSET_POINTS]
        offset, of_paths = (np.mean(regressor.predict(some) - each(some)[:, 0]) for each in (mean, paths))
        if limits:
            own, noise = [limit - offset for limit in limits], residual.noise - residual.unmeasured
            mean, paths = (
                EventPaths(mean, own, noise),
                EventPaths(paths, [limit - of_paths for limit in limits], noise),
            )
            values, residual, offset = probability(values, own, noise), residual.of_event(values, own), 0.0
        self.scalar, self.values = Scalar(mean, paths, values.mean(axis=0)), values
        self._noise = Unexplained(residual, len(regressor.y), sampler.sizes.paths, rng)
        self.reference = values - values.mean() + self._noise.values(1, len(values))[0]
        self.centre, self._offset, self._is_event = offset + values.mean(), float(offset), bool(limits)
        self.unexplained = (
            residual.noise if regressor.additive else residual.most(1, self.reference.var() or 1)
        )

    def tails(self, regressor: Regressor) -> Tails:
        return Tails(0, 1, 0, 0) if self._is_event else Tails.of(regressor).less(self._offset)

    def with_noise(self, samples: list[Sample]) -> list[Sample]:
        return [each for sample in samples for each in self._noise.added(sample)]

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
