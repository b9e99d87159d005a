"""Fitting an emulator in steps, to ever more of the runs.

Each step has never seen the runs that follow it, in its tuning or otherwise. Those runs therefore give honest
scores and a valid independence test, and the steps themselves show how the indices settle.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from kbsi.base.arrays import Array
from kbsi.emulators.base import Regressor, State, Task
from kbsi.emulators.components import decompose
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.torch_settings import standard_settings
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of

SHARES = (0.4, 0.6, 0.8, 1.0)
_FEWEST_IN_A_STEP = 3


@dataclass(frozen=True)
class LearningCurve:
    sizes: list[int]  # how many of the runs each step was fitted to
    emulators: list[Emulator]  # the last is fitted to all the runs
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


@dataclass(frozen=True)
class TrainingRuns:
    """Arranged runs."""

    law: InputLaw
    x: Array
    y: Array  # with NaN where a run lacks an output; for an event, its quantity
    outputs: Sequence[str]
    series: Sequence[Sequence[str]]  # the outputs that make up each one
    events: dict[str, list[float]]
    gradients: Mapping[str, Array]
    plain: Array  # whether a run is a draw from the law, and not chosen or reused; only those are scored
    designed: slice  # the steps divide these rows; rows before them serve every step, and rows after the last

    @property
    def sizes(self) -> list[int]:
        """The number of rows in each step. Repeats of a point stay together."""
        x = self.x[self.designed]
        starts = self.designed.start + np.flatnonzero(np.append(True, (x[1:] != x[:-1]).any(axis=1)))
        return [*(int(starts[round(share * len(starts))]) for share in SHARES[:-1]), len(self.x)]


class _Steps(NamedTuple):
    """Of one component."""

    regressors: list[Regressor]
    predicted: Array  # (N,), for the held-out runs, and NaN for the others
    std: Array
    inflation: float


def train(
    method: str,
    regressor: type[Regressor],
    options: Mapping[str, Any],
    runs: TrainingRuns,
    level: float,
    cores: int,
) -> LearningCurve:
    law, y, outputs = runs.law, runs.y, list(runs.outputs)
    apart = [*runs.series, *([name] for name in (*runs.events, *runs.gradients))]
    components = decompose(y, [[outputs.index(name) for name in each if name in outputs] for each in apart])

    def fit(k: int) -> _Steps:
        scores = components.scores[:, k]
        known, name = np.isfinite(scores), outputs[abs(components.loadings[k]).argmax()]
        gradients = runs.gradients[name][known] if name in runs.gradients else None
        task = Task(law, scores[known].min(), scores[known].max(), int(known.sum()), options, gradients)
        return _fit_in_steps(regressor, task, runs, scores)

    # An event's quantity is often an output too, and is then fitted once.
    keys = [scores.tobytes() for scores in components.scores.T]
    firsts = [keys.index(key) for key in dict.fromkeys(keys)]
    with standard_settings(), ThreadPoolExecutor(cores) as pool:
        found = list((map if cores == 1 or len(firsts) < 2 else pool.map)(fit, firsts))
    fitted = [found[firsts.index(keys.index(key))] for key in keys]

    final = Emulator(
        method=method,
        inputs=list(law.names),
        outputs=outputs,
        labels=[labels_of(marginal) for marginal in law.marginals],
        support=np.array([marginal.ppf(np.array([1e-8, 1 - 1e-8])) for marginal in law.marginals]).T,
        centre=components.centre,
        loadings=components.loadings,
        regressors=[],
        events=runs.events,
        inflation=np.array([each.inflation for each in fitted]),
        truncation=components.truncation(y),
    )
    emulators = [
        replace(final, regressors=[each.regressors[k] for each in fitted]) for k in range(len(SHARES))
    ]
    predicted, std = (
        np.nan_to_num([[each.predicted, each.std] for each in fitted]).reshape(-1, 2, len(y)).swapaxes(0, 1)
    )
    held_out = components.centre + predicted.T @ components.loadings
    held_out[np.isnan(y) | ((np.arange(len(y)) < runs.sizes[-3]) | ~runs.plain)[:, None]] = np.nan
    reach = ndtri((1 + level) / 2) * np.sqrt(std.T**2 @ components.loadings**2 + final.truncation**2)
    calibration = _mean_of_known(np.where(np.isnan(held_out), np.nan, abs(y - held_out) <= reach))
    return LearningCurve(runs.sizes, emulators, held_out, calibration)


def _fit_in_steps(regressor: type[Regressor], task: Task, runs: TrainingRuns, scores: Array) -> _Steps:
    known = np.flatnonzero(np.isfinite(scores))
    x, y = runs.x[known], scores[known]
    # An output that the first runs lack still needs a few for its first step.
    counts = [max(int(np.sum(known < size)), min(_FEWEST_IN_A_STEP, len(y) // 2)) for size in runs.sizes]
    steps: list[Regressor] = []
    for count in counts:
        steps.append(regressor.fit(x[:count], y[:count], task, steps[-1] if steps else None))

    held_out, seen = (
        np.full((2, len(scores)), np.nan),
        max(int(np.sum(known < runs.designed.stop)), counts[-2]),
    )
    for k in (-3, -2):
        # Tuned without these runs, but predicting each from all the others, as the last step would.
        unseen = slice(counts[k], min(counts[k + 1], seen))
        held_out[:, known[unseen]] = np.array(steps[k].conditioned(x[:seen], y[:seen]).leave_one_out())[
            :, unseen
        ]
    # The one calibration: the held-out runs' mean square error, against the one that was predicted for them.
    # Chosen runs count here, and they check the tails.
    predicted, std = held_out
    error, expected = _mean_of_known((scores - predicted) ** 2), _mean_of_known(std**2)
    return _Steps(steps, predicted, std, float(np.sqrt(error / expected)) if error > expected > 0 else 1.0)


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
