"""What is kept of one split's blocks as they stream past, and the indices that follow from it."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from kbsi.anova.functionals import Block, PairBlock, SampleBlock, SwapBlock
from kbsi.arrays import Array, chunks
from kbsi.indices import intervals
from kbsi.indices.discrepancy import Sample, Scaled, condensing_error, covariance, from_covariances
from kbsi.indices.independence import Outcome, disjoint_pair_sums, pair_sums, paper_test
from kbsi.indices.intervals import Interval
from kbsi.indices.targets import Targets
from kbsi.kernels.base import Kernel, VarianceKernel

FIRST, TOTAL, OUTPUT = range(3)
# No emulator resolves an effect below this share of the output's size, and a root would magnify its residue.
_RESOLUTION = 1e-5


@dataclass(frozen=True)
class Request:
    kernels: dict[str, Kernel]
    q: float
    level: float
    standardise: bool


class Tally:
    def __init__(self, targets: list[Targets], request: Request, test: bool) -> None:
        self._targets, self._request, self._test = targets, request, test
        self._groups = 48 if len(targets) <= 4 else 16  # hundreds of outputs would take minutes
        self._covariances: dict[str, list[Array]] = defaultdict(list)  # by role: (c, 3, k, k)
        # By role, targets, kernel and part.
        self._terms: dict[tuple[str, int, str, int], list[Scaled]] = defaultdict(list)
        self._squares: dict[tuple[str, int, int], list[Array]] = defaultdict(list)  # role, targets, part
        self._sums: dict[tuple[int, str], list[tuple[Scaled, Scaled]]] = defaultdict(list)

    def add(self, block: Block) -> None:
        wants_covariance = any(
            isinstance(kernel, VarianceKernel) for kernel in self._request.kernels.values()
        )
        if isinstance(block, PairBlock):
            self._add_pairs(block)
        elif isinstance(block, SwapBlock):
            if wants_covariance:
                matrices = np.stack([covariance(*pair) for pair in block.factors()], axis=1)
                if block.adjustment is not None:
                    matrices += block.adjustment[..., None] * np.eye(matrices.shape[-1])
                self._covariances["swap"].append(matrices)
        else:
            parts = [
                (block.first, block.first_weights),
                (block.total, block.weights),
                (block.output, block.weights),
            ]
            needed = block.role == "paths" or (block.role == "sample" and "swap" not in self._covariances)
            if wants_covariance and needed:
                self._covariances[block.role].append(
                    np.stack([covariance(v, v, w) for v, w in parts], axis=1)
                )
            for number in range(len(self._targets)):
                for part, (values, weights) in enumerate(parts):
                    self._add_sample(block, number, part, values, weights)

    def interval(self, number: int, label: str, part: int, undetected: Array) -> Interval:
        """For one set of targets. `undetected` marks those for which a test found no dependence."""
        kernel, level = self._request.kernels[label], self._request.level
        if ("pairs", number, label, part) in self._terms:
            af, output = (self._terms["pairs", number, label, p][0] for p in (part, OUTPUT))
            return intervals.from_pairs(af, output, self._request.q, level)
        exponent = self._request.q / kernel.root
        sides = self._sides("swap", number, label, part) or self._sides("sample", number, label, part)
        assert sides
        found = intervals.from_replicates(*sides, exponent, level)
        if coarse := self._sides("coarse", number, label, part):
            found = intervals.with_grid_bias(found, intervals.from_replicates(*coarse, exponent, level))
        if paths := self._sides("paths", number, label, part):
            found = intervals.with_paths(found, *paths, exponent, level)
            size = np.concatenate(self._squares["sample", number, part]).mean(axis=0)
            found = found.zeroed(size < _RESOLUTION**2 * self._targets[number].spread.trace[:, 0])
        allowance = found.estimate * (1e-9 if kernel.root < 1 else condensing_error(self._groups))
        return found.widened(allowance, allowance).down_to_zero(self._may_be_zero(number, part, undetected))

    def outcome(self, number: int, label: str) -> Outcome:
        return paper_test(self._sums[number, label], self._request.q, self._request.level)

    def _add_sample(
        self, block: SampleBlock, number: int, part: int, values: Array, weights: Array | None
    ) -> None:
        targets = self._targets[number]
        for some in chunks(len(values), 2**17 // (values.shape[1] * targets.spread.variance.size)):
            sample = Sample(
                targets.view(values[some]),
                None if weights is None else weights[some],
                targets.spread,
                block.role == "paths",
                self._groups,
            )
            if part != OUTPUT:
                self._squares[block.role, number, part].append(sample.mean_square())
            if part != OUTPUT and block.role == "paths":
                from_mean = replace(sample, values=sample.values - targets.view(values[:1]))
                self._squares["distance", number, part].append(from_mean.mean_square())
            for label, kernel in self._request.kernels.items():
                if not isinstance(kernel, VarianceKernel):
                    self._terms[block.role, number, label, part].append(sample.discrepancy(kernel))
                if self._test and part == TOTAL and block.role == "sample":
                    self._sums[number, label].append(disjoint_pair_sums(sample, kernel))

    def _add_pairs(self, block: PairBlock) -> None:
        for number, targets in enumerate(self._targets):
            for part, values in enumerate((block.first, block.total, block.output)):
                pairs = targets.view(values)
                for label, kernel in self._request.kernels.items():
                    terms, log_factor = kernel.terms(pairs[:, 0], pairs[:, 1], targets.spread)
                    self._terms["pairs", number, label, part].append(Scaled(terms, log_factor))
                    if part == TOTAL:
                        self._sums[number, label].append(pair_sums(terms[:1], log_factor[:1]))

    def _sides(self, role: str, number: int, label: str, part: int) -> tuple[Scaled, Scaled] | None:
        """The AF's discrepancies and the output's, for each copy of a role."""
        kernel, targets = self._request.kernels[label], self._targets[number]
        if isinstance(kernel, VarianceKernel) and role in self._covariances:
            af, output = (
                from_covariances(
                    kernel,
                    np.concatenate([matrices[:, p] for matrices in self._covariances[role]]),
                    targets.projection,
                    targets.spread,
                    pool=role != "paths",
                )
                for p in (part, OUTPUT)
            )
            return af, output
        if (role, number, label, part) in self._terms:
            af, output = (Scaled.joined(self._terms[role, number, label, p]) for p in (part, OUTPUT))
            return af, output
        return None

    def _may_be_zero(self, number: int, part: int, undetected: Array) -> Array:
        """An index measures a size, so noise alone lifts it above zero. Is the AF within that noise?"""

        def squares(role: str) -> Array:
            return np.concatenate(self._squares[role, number, part])

        within = np.zeros(len(self._targets[number].names), bool)
        if ("coarse", number, part) in self._squares and part == FIRST:
            within |= squares("coarse").mean(axis=0) > 1.25 * squares("sample").mean(axis=0)
        if ("paths", number, part) in self._squares:
            error = np.quantile(squares("distance")[1:], self._request.level, axis=0)
            # An emulator can be sure of chance patterns, so without the test's support it must show more.
            within |= squares("paths")[0] <= error * np.where(undetected, 10, 1)
        return within
