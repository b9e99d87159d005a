"""Learning the bandwidth matrix by leave-one-out cross-validation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize

from kbsi.arrays import Array
from kbsi.emulators.nw.smoother import Smoother

_MOST_SLOPES = 10
_MOST_QUERIES = 500
Shape = Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]  # parameters to (metric, slopes)


@dataclass(frozen=True)
class Bandwidth:
    metric: Array
    slopes: Array
    form: str
    score: float  # log of the cross-validated error, plus a charge for each parameter
    curved: bool


class Search:
    def __init__(self, runs: Array, y: Array) -> None:
        self._runs, self._y = torch.from_numpy(runs), torch.from_numpy((y - y.mean()) / (y.std() or 1))
        self._queries = min(len(y), _MOST_QUERIES)
        self._barred = torch.zeros(self._queries, len(y), dtype=torch.float64).fill_diagonal_(-torch.inf)

    def best(self, local: str) -> Bandwidth:
        count, width = self._runs.shape
        nothing = torch.zeros(0, width, dtype=torch.float64)
        start = np.full(width, np.log(count ** (1 / (4 + width)) * min(1, (4 / width) ** 0.5)))
        diagonal = self._fit(lambda p: (p.exp().diag(), nothing), start, "diagonal", bounds=(-7, 6))
        constant = [diagonal]
        if 1 < width <= 40:
            constant += self._oblique(diagonal.metric, nothing)
        best = min(constant, key=_score)
        if local == "constant":
            return best
        linear = [self._diagonal_linear(np.diag(diagonal.metric))]
        if len(constant) > 1 and (oblique := min(constant[1:], key=_score)).score < diagonal.score + 0.3:
            linear.append(self._oblique_linear(oblique))
        if local == "linear":
            return min(linear, key=_score)
        return min([best, *linear, *self._diagonal_curved(linear[0])], key=_score)

    def _oblique(self, diagonal: Array, nothing: torch.Tensor) -> list[Bandwidth]:
        """A full matrix finds the directions, and its leading ones start the low-rank fits."""
        width = len(diagonal)

        def shape(p: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            return p.reshape(-1, width), nothing

        found = [self._fit(shape, (diagonal + 0.2 * np.eye(width)).ravel(), "full", steps=25)]
        _, sizes, directions = np.linalg.svd(found[0].metric)
        for rank in range(1, min(width, 4)):
            found.append(self._fit(shape, (sizes[:rank, None] * directions[:rank]).ravel(), f"rank-{rank}"))
            if rank > 1 and found[-1].score > found[-2].score:
                break
        return found

    def _diagonal_linear(self, sharpness: Array) -> Bandwidth:
        width = len(sharpness)
        runs = self._runs.numpy()
        trend = abs(np.linalg.solve(runs.T @ runs + np.eye(width), runs.T @ self._y.numpy()))
        chosen = np.argsort(-(sharpness / sharpness.max() + trend / (trend.max() or 1)))[:_MOST_SLOPES]
        start = np.append(np.log(0.7 * sharpness + 0.05), np.full(len(chosen), -1.0))
        return self._fit(
            self._diagonal_shape(chosen),
            start,
            "diagonal",
            bounds=(-7, 6),
        )

    def _diagonal_curved(self, linear: Bandwidth) -> list[Bandwidth]:
        """Only where few inputs have narrow bandwidths, since each adds two terms to every local fit."""
        sharpness = np.diag(linear.metric)
        chosen = np.flatnonzero(sharpness > 0.15 * sharpness.max())
        if len(chosen) > _MOST_SLOPES // 2 or self._queries < 30 * len(chosen):
            return []
        start = np.append(np.log(0.8 * sharpness), np.zeros(len(chosen)))
        return [self._fit(self._diagonal_shape(chosen), start, "diagonal", 20, (-7, 6), curved=True)]

    def _diagonal_shape(self, sloped: Array) -> Shape:
        width = self._runs.shape[1]
        axes = torch.eye(width, dtype=torch.float64)[sloped.copy()]
        return lambda p: (p[:width].exp().diag(), p[width:, None].exp() * axes)

    def _oblique_linear(self, constant: Bandwidth) -> Bandwidth:
        _, sizes, directions = np.linalg.svd(constant.metric, full_matrices=False)
        start = 0.6 * sizes[:, None] * directions

        def shape(p: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            metric = p[1:].reshape(start.shape)
            return metric, p[0].clamp(max=3).exp() * metric[:_MOST_SLOPES]

        return self._fit(shape, np.append(-1.0, start), constant.form)

    def _fit(
        self,
        shape: Shape,
        start: Array,
        form: str,
        steps: int = 35,
        bounds: tuple[float, float] = (-300, 300),
        curved: bool = False,
    ) -> Bandwidth:
        def objective(values: Array) -> tuple[float, Array]:
            parameters = torch.tensor(values, requires_grad=True)
            weights = Smoother(self._runs, *shape(parameters), curved, torch).weights(
                self._runs[: self._queries], self._barred
            )
            loss = (((weights @ self._y - self._y[: self._queries]) ** 2).mean() + 1e-7).log()
            return loss.item(), torch.autograd.grad(loss, parameters)[0].numpy()

        options = {"maxfun": steps, "maxiter": steps, "ftol": 3e-4}
        found = optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=[bounds] * len(start), options=options
        )
        metric, slopes = shape(torch.from_numpy(found.x))
        return Bandwidth(
            metric.numpy(), slopes.numpy(), form, found.fun + 4 * len(start) / self._queries, curved
        )


def _score(bandwidth: Bandwidth) -> float:
    return bandwidth.score
