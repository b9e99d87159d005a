"""Fitting an emulator in steps, to ever more of the runs.

Each step has never seen the runs that follow it, in its tuning or otherwise. Those runs therefore give honest
scores and a valid independence test, and the steps themselves show how the indices settle.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from kbsi.base.arrays import Array, generator
from kbsi.emulators.base import Regressor, State, Task
from kbsi.emulators.components import decompose
from kbsi.emulators.emulator import Emulator
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of
from kbsi.inputs.sequences import sobol_points

SHARES = (0.4, 0.6, 0.8, 1.0)
_FEWEST_IN_A_STEP = 3
_CALIBRATION_POINTS, _CALIBRATION_PATHS = 1024, 48


@dataclass(frozen=True)
class LearningCurve:
    sizes: list[int]  # how many of the runs each step was fitted to
    emulators: list[Emulator]  # the last is fitted to all the runs
    inflation: Array  # (k,): widens a component's paths where its held-out errors are larger than predicted
    held_out_errors: Array  # (k,): the mean square of those errors
    held_out: Array  # (N, n): predictions for the runs of the last two steps, NaN for the others
    calibration: Array  # (n,): the share of those runs within the predicted interval

    def state(self) -> State:
        return vars(self) | {"emulators": [emulator.state() for emulator in self.emulators]}

    @staticmethod
    def from_state(state: State, regressor: type[Regressor]) -> LearningCurve:
        emulators = [Emulator.from_state(each, regressor) for each in state["emulators"]]
        return replace(LearningCurve(**state), emulators=emulators)


def arranged(x: Array, y: Array, rng: np.random.Generator | None) -> Array:
    """The rows without exact copies, and with repeats of a point side by side.

    `rng` shuffles them, for a table that may be sorted.
    """
    rows = np.sort(np.unique(np.nan_to_num(np.hstack([x, y]), nan=np.inf), axis=0, return_index=True)[1])
    _, firsts, point = np.unique(x[rows], axis=0, return_index=True, return_inverse=True)
    return rows[np.argsort((firsts if rng is None else rng.permutation(len(firsts)))[point], kind="stable")]


@contextmanager
def _torch_on_one_thread() -> Iterator[None]:
    """The order of a threaded sum depends on the number of cores, and an optimum would follow it."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def train(
    method: str,
    regressor: type[Regressor],
    options: Mapping[str, Any],
    law: InputLaw,
    outputs: Sequence[str],
    series: Sequence[Sequence[str]],
    x: Array,
    y: Array,
    plain: Array,
    designed: slice,
    level: float,
    cores: int,
    events: dict[str, list[float]],
    gradients: Mapping[str, Array],
) -> LearningCurve:
    """From arranged runs, with NaN where a run lacks an output. Only `plain` ones, not chosen, are scored.

    The steps divide the `designed` rows. Rows before those serve every step, and rows after them the last.
    For each of the `events`, y holds its quantity.
    """
    starts = designed.start + np.flatnonzero(
        np.append(True, (x[designed][1:] != x[designed][:-1]).any(axis=1))
    )
    sizes = [*(int(starts[round(share * len(starts))]) for share in SHARES[:-1]), len(x)]
    apart = [*series, *([name] for name in (*events, *gradients))]
    components = decompose(y, [[outputs.index(name) for name in each if name in outputs] for each in apart])

    def fit_in_steps(scores: Array, loadings: Array) -> tuple[list[Regressor], Array, float, float]:
        known = np.isfinite(scores)
        used = np.flatnonzero(loadings)
        unit = float(np.min(np.nanstd(y[:, used], axis=0) / abs(loadings[used]))) if len(used) > 1 else None
        task = Task(law, scores[known].min(), scores[known].max(), options, unit)
        if len(used) == 1 and outputs[used[0]] in gradients:
            task = replace(task, gradients=(x[known], gradients[outputs[used[0]]][known]))
        own_x, own_y = x[known], scores[known]
        steps: list[Regressor] = []
        checked = np.full((2, len(own_y)), np.nan)
        # An output that the first runs lack still needs a few for its first step.
        counts = [max(int(known[:size].sum()), min(_FEWEST_IN_A_STEP, len(own_y) // 2)) for size in sizes]
        seen = max(int(known[: designed.stop].sum()), counts[-2])
        for count in counts:
            steps.append(regressor.fit(own_x[:count], own_y[:count], task, steps[-1] if steps else None))
        for k in (-3, -2):
            # Tuned without these runs, but predicting each from all the others, as the last step would.
            unseen = slice(counts[k], min(counts[k + 1], seen))
            left_out = steps[k].conditioned(own_x[:seen], own_y[:seen]).leave_one_out()
            checked[:, unseen] = np.array(left_out)[:, unseen]
        placed = np.full((2, len(x)), np.nan)
        placed[:, known] = checked
        placed[:, ~plain] = np.nan
        error = float(np.nan_to_num(_mean_of_known((scores - placed[0]) ** 2)))
        return steps, placed, error, _inflation(steps[-1], law, error)

    # An event's quantity is often an output too, and is then fitted once.
    keys = [scores.tobytes() for scores in components.scores.T]
    firsts = [keys.index(key) for key in dict.fromkeys(keys)]
    own = components.scores.T[firsts], components.loadings[firsts]
    with _torch_on_one_thread(), ThreadPoolExecutor(cores) as pool:
        found = list((map if cores == 1 or len(firsts) < 2 else pool.map)(fit_in_steps, *own))
    fitted = [found[firsts.index(keys.index(key))] for key in keys]

    support = np.array([marginal.ppf(np.array([1e-8, 1 - 1e-8])) for marginal in law.marginals]).T
    labels = [labels_of(marginal) for marginal in law.marginals]
    emulators = [
        Emulator(
            method,
            list(law.names),
            list(outputs),
            labels,
            support,
            components.centre,
            components.loadings,
            [steps[k] for steps, *_ in fitted],
            events,
        )
        for k in range(len(sizes))
    ]
    predicted, standardised_residuals = (
        np.array([placed for _, placed, *_ in fitted]).reshape(-1, 2, len(x)).transpose(1, 2, 0)
    )
    held_out = components.centre + np.nan_to_num(predicted) @ components.loadings
    held_out[np.isnan(y) | ((np.arange(len(x)) < sizes[-3]) | ~plain)[:, None]] = np.nan
    variances = np.nan_to_num(
        (
            (components.scores - predicted)
            / np.where(standardised_residuals == 0, np.nan, standardised_residuals)
        )
        ** 2
    )
    reach = ndtri((1 + level) / 2) * np.sqrt(variances @ components.loadings**2)
    calibration = _mean_of_known(np.where(np.isnan(held_out), np.nan, abs(y - held_out) <= reach))
    errors = np.array([error for _, _, error, _ in fitted])
    inflation = np.array([factor for *_, factor in fitted])
    return LearningCurve(sizes, emulators, inflation, errors, held_out, calibration)


def _inflation(final: Regressor, law: InputLaw, held_out_error: float) -> float:
    """The one calibration: the held-out mean square error, against the one that the final fit expects."""
    rng = generator(0, "calibration")
    x = law.sample(sobol_points(law.width, _CALIBRATION_POINTS, rng))
    values = final.sample_paths(law, _CALIBRATION_PATHS, 1.0, rng)(x)
    expected = np.mean((values[:, 1:] - values[:, :1]) ** 2) + final.noise() + final.bias()
    return float(np.sqrt(held_out_error / expected)) if held_out_error > expected > 0 else 1.0


def _mean_of_known(values: Array) -> Array:
    count = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)


def scores_by_output(curve: LearningCurve, y: Array, plain: Array) -> dict[str, dict[str, Any]]:
    """Q², calibration and the unexplained share of the variance, for each output that varies."""
    emulator = curve.emulators[-1]
    noise = np.array([regressor.noise() for regressor in emulator.regressors]) @ emulator.loadings**2
    errors = _mean_of_known((y - curve.held_out) ** 2)
    scores = {}
    for j in np.flatnonzero(emulator.loadings.any(axis=0)):
        variance, used = np.nanvar(y[plain, j]) or np.nanvar(y[:, j]), np.flatnonzero(emulator.loadings[:, j])
        shared = np.count_nonzero(emulator.loadings[used[0]]) > 1
        scores[emulator.outputs[j]] = {
            "q2": float(1 - errors[j] / variance),
            "calibration": float(curve.calibration[j]),
            "noise_share": float(min(noise[j] / variance, 1)),
            "runs": int(np.isfinite(y[:, j]).sum()),
            "form": f"shared basis of {len(used)} components"
            if shared
            else emulator.regressors[used[0]].describe(),
        }
    return scores
