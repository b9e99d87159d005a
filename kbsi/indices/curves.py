"""What the report draws of the AFs themselves: main-effect curves and distributions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from kbsi.anova.functionals import Block, PairBlock, SampleBlock
from kbsi.arrays import Array
from kbsi.inputs.law import SEED, InputLaw, Split
from kbsi.inputs.marginals import Discrete

PROBABILITIES = [0.025, 0.25, 0.5, 0.75, 0.975]
_MOST_OUTPUTS = 6


def drawn_outputs(outputs: Sequence[str], series: Mapping[str, Any]) -> list[str]:
    """A few outputs for the figures that show one each: single ones, then steps along the series."""
    steps = {name for described in series.values() for name in described["outputs"]}
    single, stepped = (
        [name for name in outputs if name not in steps],
        [name for name in outputs if name in steps],
    )

    drawn = single[: _MOST_OUTPUTS - 2 * bool(stepped)]
    places = np.linspace(0, len(stepped) - 1, min(len(stepped), 2 if single else 4) + 2)[1:-1]
    return drawn + list(dict.fromkeys(stepped[round(place)] for place in places))


class Sketcher:
    """Watches the blocks go by, so that they are read only once."""

    def __init__(
        self,
        law: InputLaw,
        splits: list[Split],
        outputs: Sequence[str],
        drawn: list[str],
        loadings: Array | None,
        level: float,
    ) -> None:
        self._law, self._splits, self._drawn, self._level = law, splits, drawn, level
        basis = np.eye(len(outputs)) if loadings is None else loadings
        self._projection = basis[:, [outputs.index(name) for name in drawn]]
        self.sketches: dict[str, dict[str, dict[str, Any]]] = {name: {} for name in drawn}  # output, input

    def watch(self, blocks: Iterable[Block]) -> Iterator[Block]:
        seen = set()
        for block in blocks:
            split = self._splits[block.split]
            key = (block.split, getattr(block, "role", type(block)))
            if self._drawn and key not in seen and not split.last:
                seen.add(key)
                if isinstance(block, PairBlock):
                    self._distribution(split, block.total[0], None)
                if isinstance(block, SampleBlock) and block.role == "sample":
                    self._distribution(split, block.total, block.weights)
                hidden = self._law.seeded and split.name == SEED
                if (
                    isinstance(block, SampleBlock)
                    and block.at is not None
                    and len(block.first) > 1
                    and not hidden
                ):
                    self._curve(split, block)
            yield block

    def _record(self, split: Split, **columns: Array) -> None:
        for k, output in enumerate(self._drawn):
            self.sketches[output].setdefault(split.name, {}).update(
                {key: v[:, k].tolist() for key, v in columns.items()}
            )

    def _distribution(self, split: Split, total: Array, weights: Array | None) -> None:
        values = total.reshape(-1, total.shape[-1]) @ self._projection
        mass = None if weights is None else weights.ravel()
        self._record(
            split, total=np.quantile(values, PROBABILITIES, axis=0, weights=mass, method="inverted_cdf")
        )

    def _curve(self, split: Split, block: SampleBlock) -> None:
        assert block.at is not None
        marginal = self._law.marginals[split.members[0]]
        nodes = np.unique(marginal.ppf(np.linspace(0.02, 0.98, 49)))
        if isinstance(marginal, Discrete) and len(marginal.values) <= 24:
            nodes = marginal.levels
        curves = []
        for at, first in zip(np.broadcast_to(block.at, block.first.shape[:2]), block.first, strict=True):
            order = np.argsort(at)
            curves.append(
                [np.interp(nodes, at[order], column[order]) for column in (first @ self._projection).T]
            )
        values, tail = np.swapaxes(curves, 1, 2), (1 + self._level) / 2
        if block.role == "paths":
            effect, (low, high) = values[0], np.quantile(values[1:], [1 - tail, tail], axis=0)
        else:
            effect = values.mean(axis=0)
            margin = stdtrit(len(values) - 1, tail) * values.std(axis=0, ddof=1) / np.sqrt(len(values))
            low, high = effect - margin, effect + margin
        self._record(
            split, at=np.broadcast_to(nodes[:, None], effect.shape), effect=effect, low=low, high=high
        )
