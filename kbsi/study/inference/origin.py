"""How a table's rows were made. That decides which of them weigh in its law, and how much they tell."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import signal, sparse, stats

from kbsi.base.arrays import ROUNDING, Array
from kbsi.base.errors import counted
from kbsi.study.inference.marginals import are_few
from kbsi.tables.inactive import is_blank

_MOST_ROWS = 20_000  # in which a pattern is looked for
_FEWEST_STATES, _MOST_WALKERS = 24, 200
_FAR_LAG = 4
# For independent rows: the variogram, and √n times the standard error of the logarithm of a ratio of two.
_UNRELATED, _SCATTER = (8 / 15) ** 4, 2.3
# In standard errors, for one chain and for the best of all numbers of walkers. By chance, each is met in
# fewer than one table in a thousand.
_CRITICAL_Z = (3.2, 4.5)
_MOST_OF_THEM = 0.75
_TOO_EVEN = 1e-3
_FEW_EFFECTIVE = 30
_KEY = "model.rows: {0} (for kbsi analyze, --rows {0})"


@dataclass(frozen=True)
class Origin:
    kind: Literal["sample", "chain", "design", "trajectories"]
    rows: Array  # the numbers of those that weigh in the law
    share: float = 1.0  # their effective number, as a share of their number
    even: bool = False  # by design, every level of an input is equally likely
    note: str = ""
    warning: str = ""

    @property
    def counts_copies(self) -> bool:
        return self.kind in ("sample", "chain")


def origin_of(inputs: Mapping[str, Array], y: Array, declared: str | None) -> Origin:
    """Returns how the rows were made: as the user has `declared`, or else as their pattern tells."""
    codes = np.column_stack([_codes(values) for values in inputs.values()])
    every = np.arange(len(codes))
    distinct = np.sort(np.unique(codes, axis=0, return_index=True)[1])
    states = _without_repeats(codes)[:_MOST_ROWS]
    if declared in (None, "design") and (count := _trajectories(states)):
        return _of_trajectories(codes, distinct, count)
    stride = _stride(states, y) if declared in (None, "chain") else 0
    if stride or declared == "chain":
        return _of_a_chain(codes, max(stride, 1), len(distinct))
    if len(distinct) == len(codes):
        return Origin("sample", every)
    only = f"Only {len(distinct):,} of the {len(codes):,} rows have distinct inputs."
    noise = "Repeats whose outputs differ show the noise."
    if declared == "sample" or (not declared and _are_chance_copies(codes)):
        note = (
            f"{only} They were taken as independent draws, so every copy counts in the input law. {noise} If "
            f"a run has several rows, give {_KEY.format('design')}."
        )
        return Origin("sample", every, note=note)
    note = (
        f"{only} A run was taken to have several rows, so its copies count once, in the input law too. "
        f"{noise} If they are a chain's rejected steps, give {_KEY.format('chain')}; if they are weights, "
        "give sample."
    )
    return Origin("design", distinct, note=note)


def _codes(values: Array) -> Array:
    """Returns each value's place among the distinct ones, and -1 for a gap."""
    codes = np.full(len(values), -1)
    known = ~is_blank(values)
    codes[known] = np.unique(values[known], return_inverse=True)[1]
    return codes


def _without_repeats(codes: Array) -> Array:
    return codes[np.append(True, (codes[1:] != codes[:-1]).any(axis=1))]


def _is_a_full_grid(codes: Array) -> bool:
    return bool(np.log(codes.max(axis=0) + 1).sum() <= np.log(len(np.unique(codes, axis=0))) + 1e-9)


def _trajectories(states: Array) -> int:
    """Returns the number of blocks in each of which every input takes two values, if the rows are such.

    Morris's trajectories, radial designs and Saltelli's samples are.
    """
    count, d = states.shape
    if d < 2 or states.max() < 2 or _is_a_full_grid(states):
        return 0
    in_order = [np.arange(count) // size for size in range(3, 2 * d + 3) if count % size == 0]
    for blocks in (*in_order, _linked_by_single_changes(states)):
        sizes = np.bincount(blocks)
        pairs = (np.unique(np.c_[blocks, column], axis=0)[:, 0] for column in states.T)
        levels = np.array([np.bincount(owners) for owners in pairs])
        fits = (sizes > 2) & (levels.max(axis=0) == 2) & ((levels == 2).mean(axis=0) >= _MOST_OF_THEM)
        if fits.sum() > 1 and sizes[fits].sum() >= _MOST_OF_THEM * count:
            return int(np.count_nonzero(sizes > 2))
    return 0


def _linked_by_single_changes(states: Array) -> Array:
    """Returns each row's block, where rows that differ in one input share a block, whatever their order."""
    count = len(states)
    terms = (states + 1).astype(np.uint64) * np.random.default_rng(0).integers(
        2**63, size=states.shape[1], dtype=np.uint64
    )
    hashes = terms.sum(axis=1, keepdims=True) - terms  # of each row without each input
    twins = [first[inverse] for _, first, inverse in (np.unique(each, True, True) for each in hashes.T)]
    links = (np.tile(np.arange(count), len(twins)), np.concatenate(twins))
    graph = sparse.coo_matrix((np.ones(len(links[0])), links), (count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1])


def _of_trajectories(codes: Array, distinct: Array, count: int) -> Origin:
    even = all(are_few(np.unique(column), column) for column in codes.T)
    design = "Morris's design" if even else "a radial design or Saltelli's"
    note = (
        f"The rows form {counted(count, 'block')} in each of which every input takes two values, as in "
        f"{design}. So the inputs were taken as independent"
        f"{', with equally likely levels' if even else ''}. If that is wrong, give {_KEY.format('sample')}."
    )
    return Origin("trajectories", distinct, min(1, 2 * count / len(distinct)), even, note)


def _stride(states: Array, y: Array) -> int:
    """Returns the number of rows from one step of a chain to its next, or 0 if the rows are no chain.

    A chain moves less in one step than in four, which rows that are listed cluster by cluster do not. And it
    goes up as often as down, which a sorted table or a Halton sequence does not.
    """
    states = states[:, 2 * np.ptp(states, axis=0) >= _FEWEST_STATES]
    if len(states) < _FEWEST_STATES or not states.size or (states.shape[1] > 1 and _is_a_full_grid(states)):
        return 0
    ranks = stats.rankdata(states, axis=0) / len(states)

    def by_column(lag: int) -> Array:
        return np.asarray(np.mean(abs(ranks[lag:] - ranks[:-lag]) ** 0.5, axis=0))

    def variogram(lag: int) -> float:
        """Returns Cressie and Hawkins's variogram, in which a few long jumps weigh little."""
        return float(by_column(lag).mean() ** 4) + ROUNDING

    def z_statistic(stride: int) -> float:
        return float(
            np.log(variogram(_FAR_LAG * stride) / variogram(stride))
            * np.sqrt(len(ranks) * columns)
            / _SCATTER
        )

    def is_a_chain(stride: int) -> bool:
        # Walkers take turns, so each column is closer at their stride than in the next row.
        if stride > 1 and (by_column(stride) >= np.minimum(by_column(1), by_column(_FAR_LAG * stride))).any():
            return False
        is_close = z_statistic(stride) > _CRITICAL_Z[stride > 1] and variogram(stride) < 0.75 * _UNRELATED
        return is_close and not any(_drifts(column[stride:] - column[:-stride]) for column in ranks.T)

    if any((np.diff(column) >= 0).all() != (np.diff(column) <= 0).all() for column in y.T):
        return 0  # sorted by an output
    columns = ranks.shape[1] ** 2 / np.sum(np.corrcoef(ranks.T) ** 2)  # their effective number
    walkers = max(range(1, min(len(ranks) // (3 * _FAR_LAG), _MOST_WALKERS) + 1), key=z_statistic)
    return next(filter(is_a_chain, (1, walkers)), 0)


def _drifts(steps: Array) -> bool:
    signs = np.sign(steps[steps != 0])
    return bool(abs(signs.sum()) > len(signs) / 3 + 2 * len(signs) ** 0.5)


def _autocorrelation_time(column: Array, stride: int) -> float:
    """Returns 1 + 2 Σ ρ(h), over the lags h before the first at which ρ is not positive."""
    centred = column - column.mean()
    covariances = signal.correlate(centred, centred, method="fft")[len(column) - 1 :: stride]
    return float(2 * covariances[: np.argmax(np.append(covariances, 0) <= 0)].sum() / covariances[0] - 1)


def _of_a_chain(codes: Array, stride: int, distinct: int) -> Origin:
    times = [_autocorrelation_time(stats.rankdata(column), stride) for column in codes.T if np.ptp(column)]
    effective = len(codes) / max(times, default=1)
    walkers = f" of {stride} walkers" if stride > 1 else ""
    copies = " Its repeated rows are rejected steps, and count in the law." if distinct < len(codes) else ""
    note = (
        f"The rows were taken as a chain{walkers}, such as Metropolis's, since each lies near the one "
        f"before. They tell as much about the input law as {counted(round(effective), 'independent row')} "
        f"would.{copies} If they are no chain, give {_KEY.format('design')}."
    )
    warning = (
        f"The chain has only about {effective:.0f} effective rows. That is too few to show the inputs' law "
        "or their dependence, so the indices may be far off. Run it for longer, or declare the laws."
    )
    short = effective < _FEW_EFFECTIVE
    return Origin(
        "chain", np.arange(len(codes)), effective / len(codes), False, note, warning if short else ""
    )


def _are_chance_copies(codes: Array) -> bool:
    """Tells whether the repeated rows look like independent draws that coincide by chance.

    Such draws repeat only where every input has few levels. Their copies are scattered, and their counts
    follow Poisson's law, whereas those of a grid with several rows for a run are even.
    """
    distinct, counts = np.unique(codes, axis=0, return_counts=True)
    shares = [
        np.bincount(column + 1)[own + 1] / len(codes) for column, own in zip(codes.T, distinct.T, strict=True)
    ]
    expected = len(codes) * np.prod(shares, axis=0)
    copies = len(codes) - len(distinct)
    adjacent = len(codes) - len(_without_repeats(codes))
    by_chance = np.sum(counts * (counts - 1)) / len(codes)
    freedom = len(distinct) - 1 - int(codes.max(axis=0).sum())
    too_even = (
        freedom > 0 and stats.chi2.cdf(np.sum((counts - expected) ** 2 / expected), freedom) < _TOO_EVEN
    )
    discrete = 2 * (codes.max() + 1) <= len(distinct) or (codes.shape[1] == 1 and are_few(distinct, codes))
    return bool(discrete and adjacent - by_chance <= (copies - by_chance) / 2 and not too_even)
