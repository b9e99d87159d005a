"""Making a run twice, to see that its result depends on its own inputs alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbsi.base.errors import InputError
from kbsi.simulators.collecting import selected
from kbsi.simulators.outcomes import ResultChunk, columns_of

_ROUNDING = 1e-5  # of an output's size: sums in single precision depend on their order by up to this much


def differs(
    chunk: ResultChunk, row: int, again: ResultChunk, outputs: Sequence[str] | None, slack: float = 0
) -> bool:
    """Returns whether a single run differs by more than rounding from that row of a chunk.

    `slack` is a share of each output's range in the chunk, by which it may differ too.
    """
    repeated = _by_output(again, outputs)
    for name, values in _by_output(chunk, outputs).items():
        finite = values[np.isfinite(values)]
        if not finite.size:
            continue
        spread = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values), posinf=0).max()
        tolerance = _ROUNDING * abs(finite).max() + slack * spread
        if name not in repeated or repeated[name].shape[1:] != values.shape[1:]:
            return True
        if not np.allclose(repeated[name], values[row], 0, tolerance, equal_nan=True):
            return True
    return False


def _by_output(chunk: ResultChunk, outputs: Sequence[str] | None) -> dict[str | None, np.ndarray]:
    chunk = selected(chunk, outputs)
    arrays = {name: chunk.values[:, columns] for name, (_, columns) in columns_of(chunk.layout).items()}
    return arrays | {name: cells.values for name, cells in chunk.fields.items()}


def random_simulator() -> InputError:
    return InputError(
        "model: the same run gave two results, so the simulator is random, and the direct method would take "
        "its noise for an effect of every input. Draw its random numbers from each run's own seed: give the "
        "function a parameter `seed`, or write {{seed}} in the command or a template. Or use `methods: gp`."
    )
