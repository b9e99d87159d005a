"""An emulator's AFs, for all its outputs and for the measures that a study wants."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from kbsi.anova.coalitions import COALITION_REPLICATES, Coalitions
from kbsi.anova.functionals import CoalitionSample, Functionals, Need, OutputSample, Role
from kbsi.base.arrays import Array
from kbsi.base.workers import Workers
from kbsi.emulators import screening
from kbsi.emulators.columns import Columns, Source, side_by_side
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.integration import (
    COALITION_CELLS,
    MOST_PLAIN_POINTS,
    REPLICATES,
    Effort,
    Points,
)
from kbsi.emulators.rare import RareEvent
from kbsi.emulators.sampler import Integrand
from kbsi.emulators.tilt import RARE
from kbsi.inputs.law import InputLaw, InputSubset

_COALITIONS_ON_PATHS = 2  # replicates
_Layout = list[tuple[int, list[float] | None, Array]]  # see `_layout`


@dataclass(frozen=True)
class Request:
    """The AFs that a study asks of an emulator.

    `law` and `subsets` include a stochastic simulator's seed, whose AF is the emulator's noise.
    """

    law: InputLaw
    subsets: list[InputSubset]
    seed: int
    level: float
    variances_only: bool
    without_indices: Sequence[str]  # events that all runs show, or none
    wholes: Array  # (n, W): each column's weight in its scalar, series or field
    may_be_noisy: bool  # as the runs of a table may be, since kbsi cannot repeat them
    rough: bool = False  # for a learning curve
    brief: bool = False  # for another law
    tolerance: float | None = None
    needs: Mapping[Need, bool] = field(default_factory=dict)  # each with whether the study asked for it
    resampled: Sequence[InputLaw] = ()


def emulated_functionals(emulator: Emulator, request: Request, workers: Workers) -> list[Functionals]:
    """Returns the AFs of all the outputs but the rare events, and then those of each of these."""
    if not emulator.regressors:
        return [Functionals(np.zeros((2, len(emulator.outputs))), [])]
    regressors = emulator.regressors
    # The noise of a simulator that may be random is the effect of one more input.
    is_random = request.law.seeded or (request.may_be_noisy and not regressors[0].additive)
    law, *resampled = (each.with_seed() if is_random else each for each in (request.law, *request.resampled))
    layout = list(_layout(emulator))
    loadings = np.vstack([own for _, _, own in layout])
    parts = _parts(layout, np.isin(emulator.outputs, request.without_indices))
    effort = Effort(
        load=len(request.subsets) * max(len(parts), 1),
        rough=request.rough,
        brief=request.brief,
        has_tolerance=bool(request.tolerance),
        variances_only=request.variances_only,
    )
    points = Points(law, request.seed)
    sources = [Source(emulator, number, effort.paths, points) for number in range(len(regressors))]
    size = _plain_size(sources, effort, request.tolerance)
    # An output and its events share these values, so they are computed before the columns that use them.
    workers.each(lambda source: source.unmixed("replicates", (), size), sources)
    columns = [
        Columns.of(sources[k], limits, size, effort.paths, request.law.seeded) for k, limits, _ in layout
    ]
    integrand = Integrand(columns, points, [Points(each, request.seed) for each in resampled], effort)
    rare = {
        emulator.outputs[own.argmax()]: RareEvent(each.source, each.limits, is_usual=each.centre.item() > 0.5)
        for each, (_, _, own) in zip(columns, layout, strict=True)
        if each.limits and not RARE < each.centre.item() < 1 - RARE
    }
    # A user's dependency model cannot be inverted, to find the event in another order of the inputs.
    on_their_own = (
        []
        if law.model or regressors[0].additive
        else [name for name in rare if name not in request.without_indices]
    )
    parts = _parts(layout, np.isin(emulator.outputs, [*request.without_indices, *on_their_own]))

    samples = side_by_side(workers.each(lambda each: list(_of_the_output(integrand, each)), columns))
    reference = samples[0].output.reshape(size, -1)
    variances = reference.var(axis=0) @ loadings**2
    beyond = np.concatenate([each.beyond_the_runs for each in columns]) @ loadings**2
    found = Functionals(
        reference,
        samples,
        loadings,
        centre=emulator.centre + np.concatenate([each.centre for each in columns]) @ loadings,
        extrapolated=beyond / np.where(variances > 0, variances, 1),
        events=list(emulator.events),
        noise=np.concatenate([each.noise.noise for each in columns]) @ loadings**2,
        fine_detail=np.concatenate([each.noise.fine_detail for each in columns]) @ loadings**2,
        rare={} if request.rough else {name: (event.chances, event.is_usual) for name, event in rare.items()},
        grids=lambda _, subset: integrand.grid_values(subset, loadings),
        sampler=integrand.sampler,
        parts=parts,
    )
    if regressors[0].additive:
        bounds = np.array([each.interaction_bounds(law, request.level) for each in regressors])
        return [replace(found, interaction_bounds=bounds.T @ emulator.loadings)]
    if request.rough:
        return [found]
    sets: list[InputSubset] = []
    if parts:
        shares = screening.rough_shares(integrand, request.subsets, loadings, parts, request.wholes, workers)
        sets, pairs = screening.fixable_sets(law.without_seed(), shares), []
        if "pairs" in request.needs:
            pairs = screening.interacting_pairs(integrand, shares, request.needs["pairs"], workers)
        coalitions = _coalitions(integrand) if "coalitions" in request.needs else []
        found = replace(found, subsets=[*sets, *pairs], coalitions=coalitions)
    outputs = np.equal.outer(on_their_own, emulator.outputs) * 1.0 if on_their_own else []
    return [
        found,
        *(
            rare[name].functionals(request.subsets, sets, own[None])
            for name, own in zip(on_their_own, outputs, strict=True)
        ),
    ]


def _plain_size(sources: list[Source], effort: Effort, tolerance: float | None) -> int:
    """Returns the number of points in the plain sample.

    With a tolerance, it grows until the integration error of each variance is small beside either the paths'
    spread or the tolerance. A skewed output needs many points for that.
    """
    size = effort.plain_points
    if not tolerance:
        return size
    for source in sources:
        on_paths = source.unmixed("paths", (), effort.plain_points_on_paths).var(axis=1).std(axis=0)
        while size < MOST_PLAIN_POINTS:
            values = source.unmixed("replicates", (), size)[0]
            variances = (
                ((values - values.mean(axis=0)) ** 2).reshape(REPLICATES, -1, values.shape[1]).mean(axis=1)
            )
            error = variances.std(axis=0, ddof=1) / np.sqrt(REPLICATES)
            if (error <= np.maximum(on_paths / 3, variances.mean(axis=0) * tolerance / 4)).all():
                break
            size *= 4
    return size


def _layout(emulator: Emulator) -> Iterator[tuple[int, list[float] | None, Array]]:
    """Yields the regressor's number, any event's limits and the loadings of each `Columns` of a sample."""
    is_event = np.isin(emulator.outputs, list(emulator.events))
    for k, own in enumerate(emulator.components):
        loadings = emulator.loadings[own]
        if loadings[:, ~is_event].any():
            yield k, None, loadings * ~is_event
        for j in np.flatnonzero(loadings.any(axis=0) & is_event).tolist():
            yield k, emulator.events[emulator.outputs[j]], np.eye(1, len(is_event), j)


def _parts(layout: _Layout, left_out: Array) -> list[list[int]]:
    """Groups the outputs, other than those `left_out`, into lists that need the same columns."""
    uses = np.array([loadings.any(axis=0) for _, _, loadings in layout]).T
    parts: dict[bytes, list[int]] = {}
    for j in np.flatnonzero(uses.any(axis=1) & ~left_out).tolist():
        parts.setdefault(uses[j].tobytes(), []).append(j)
    return list(parts.values())


def _of_the_output(integrand: Integrand, columns: Columns) -> Iterator[OutputSample]:
    """Yields the samples of the output itself: on the mean, on the paths, and under any resampled laws."""
    source, few = columns.source, integrand.effort.plain_points_on_paths
    values: dict[Role, Array] = {
        "replicates": columns.plain.reshape(REPLICATES, -1, len(columns.centre)),
        "paths": columns.centred(source.unmixed("paths", (), few)),
    }
    if integrand.resampled:
        under = [source.mean(points.sample("a", few)) for points in (integrand.points, *integrand.resampled)]
        values["laws"] = columns.centred(np.concatenate(under))
    return (columns.noise.added(OutputSample(role, own)) for role, own in values.items())


def _coalitions(integrand: Integrand) -> list[Callable[[], list[CoalitionSample]]]:
    """Returns the tasks that give the samples for Shapley effects."""
    law, seed = integrand.points.law, integrand.points.seed

    def values(role: Role, own: Coalitions) -> Array:
        """Returns the emulator's values on the coalitions' grids, (c, subsets, K, N, k)."""
        y = integrand.at(role, np.concatenate([own.points(subset) for subset in own.subsets]))
        return y.reshape(len(y), len(own.subsets), *own.shape, -1)

    def of_the_mean(number: int) -> list[CoalitionSample]:
        own = Coalitions(law, integrand.effort.coalition_cells(law, integrand.cost), seed, number)
        return list(own.replicate(values("replicates", own)[0]))

    def of_the_paths(number: int) -> list[CoalitionSample]:
        own = Coalitions(law, COALITION_CELLS, seed, number)
        return [own.sample("paths", values("paths", own))]

    def under_the_laws() -> list[CoalitionSample]:
        own = Coalitions(law, COALITION_CELLS // 2, seed, 0)
        laws = (integrand.points, *integrand.resampled)
        return [
            own.sample("laws", np.concatenate([values("laws", replace(own, law=each.law)) for each in laws]))
        ]

    tasks: list[Callable[[], list[CoalitionSample]]] = [under_the_laws] if integrand.resampled else []
    tasks += [partial(of_the_paths, number) for number in range(_COALITIONS_ON_PATHS)]
    return tasks + [partial(of_the_mean, number) for number in range(COALITION_REPLICATES)]
