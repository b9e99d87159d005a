"""Outputs for which sample means mislead: heavy tails, or a few dominant runs."""

from __future__ import annotations

import numpy as np

from kbsi.base.arrays import Array, chunks
from kbsi.base.doubts import Doubt
from kbsi.base.errors import listing
from kbsi.indices.discrepancy import shuffle
from kbsi.indices.targets import JOINT, Targets
from kbsi.kernels.base import Kernel

_TAIL_SAMPLE = 200  # fewer points say nothing about a tail
_NORMAL_IQR = 1.349  # the interquartile range of the standard normal law
_NO_VARIANCE = 1.5  # a tail index that lies well below 2, beyond which the variance exists
# Hill's estimate from k values has a relative standard error of 1 / √k, which is 0.22 for the fewest, 20.
_FEWEST_IN_TAIL = 20
# One run, a handful of runs or a handful of kernel terms dominates a sum if it holds more than this share.
_ONE_RUN, _FEW_RUNS, _FEW_TERMS = 0.9, 0.6, 0.5


def tail_index(centred: Array) -> Array:
    """Returns Hill's (1975) estimate, for each column, of the order from which moments stop existing."""
    if len(centred) < _TAIL_SAMPLE:
        return np.full(centred.shape[1], np.inf)
    count = _in_the_tail(len(centred))
    ordered = np.sort(np.ascontiguousarray(centred.T)).T
    median = (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
    ends = np.concatenate([ordered[: count + 1], ordered[-count - 1 :]])
    largest = np.sort(abs(ends - median), axis=0)[-count - 1 :]
    usable = (largest[0] > 0) & (largest[-1] > largest[0])
    mean_log = np.log(largest[1:, usable] / largest[0, usable]).mean(axis=0)
    index = np.full(centred.shape[1], np.inf)
    index[usable] = 1 / mean_log
    return index


def _in_the_tail(count: int) -> int:
    return max(_FEWEST_IN_TAIL, count // 500)  # the largest 0.2%


def _few(count: int) -> int:
    """Returns how many of `count` values are a handful: 3% of them, and from 2 to 10."""
    return int(np.clip(count * 3 // 100, 2, 10))  # an even design meets both tails


def output_scale(centred: Array, tails: Array, may_be_robust: Array) -> tuple[Array, Array]:
    """Returns each output's variance for the default α, and whether a robust one had to stand in."""
    variance = (centred**2).mean(axis=0)
    robust = (np.subtract(*np.quantile(centred, [0.75, 0.25], axis=0)) / _NORMAL_IQR) ** 2
    one_run_dominates = (centred**2).max(axis=0) > _ONE_RUN * len(centred) * variance
    replaced = may_be_robust & (robust > 0) & ((tails < _NO_VARIANCE) | one_run_dominates)
    return np.where(replaced, robust, variance), replaced


def dominated(y: Array) -> Array:
    """Returns, for each output, whether a handful of all the runs hold most of its variance."""
    head = y[0 : min(len(y), 4096)]
    centre = np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0 for c in head.T])
    # A grid repeats each value of an input, so a handful of values can be a few per thousand of the runs.
    few = max(_few(len(y)), min(len(y) // 400, 10**5))
    total = np.zeros(len(centre))
    largest = np.zeros((0, len(centre)))
    for rows in chunks(len(y), 2**21 // len(centre) + few):
        squares = np.nan_to_num(y[rows] - centre) ** 2
        total += squares.sum(axis=0)
        largest = np.partition(np.concatenate([largest, squares]), -few, axis=0)[-few:]
    return (largest.sum(axis=0) > _FEW_RUNS * total) & (len(y) >= 20)


def lacking_moments(reference: Array, targets: list[Targets], kernels: dict[str, Kernel]) -> list[Doubt]:
    """Returns doubts on the numbers that do not converge, since the outputs' tails are too heavy for them."""
    tails: dict[str, float] = {}
    dominated_sums: dict[str, list[str]] = {label: [] for label in kernels}
    for some in targets:
        sample = reference[: max(2**14, 2**22 // some.size)]
        orders = tail_index(np.linalg.norm(some.view(sample), axis=-1).T)
        # Two standard errors up, since an output that is only skewed can look as heavy by chance.
        tails |= zip(some.names, orders * (1 + 2 / _in_the_tail(len(sample)) ** 0.5), strict=True)
        for label, kernel in kernels.items():
            values = some.under(kernel.norm).view(reference[: max(512, 2**20 // some.size)])
            partners = np.take(values, shuffle(values.shape[-2], 0), -2)
            if kernel.root == 1 and values.shape[-2] >= _TAIL_SAMPLE:  # other kernels sum over no pairs
                terms = np.sort(abs(kernel.terms(values, partners, some.scale)[0]), axis=-1)
                few = terms[:, -_few(terms.shape[-1]) :].sum(axis=-1) > _FEW_TERMS * terms.sum(axis=-1)
                dominated_sums[label] += np.array(some.names)[few].tolist()
    remedy = "Use the gaussian or laplacian kernel, or the output's logarithm as a derived output."
    doubts = []
    for label, kernel in kernels.items():
        if names := [name for name, order in tails.items() if order < kernel.moments]:
            reason = f"The tails of {listing(names)} are too heavy for the {label} kernel."
            doubts.append(Doubt(reason, remedy, names, kernels=[label], joint=False))
        if names := dominated_sums[label]:
            reason = f"For the {label} kernel, a few terms dominate the sum for {listing(names)}."
            doubts.append(
                Doubt(reason, "Use a smaller alpha or another kernel.", names, kernels=[label], joint=False)
            )
    for moment, statistic in enumerate(("mean", "std"), 1):
        if names := [name for name, order in tails.items() if order < moment and name != JOINT]:
            reason = f"The tails of {listing(names)} are too heavy for a {statistic}."
            doubts.append(Doubt(reason, "Go by the quantiles.", names, statistics=[statistic], joint=False))
    return doubts
