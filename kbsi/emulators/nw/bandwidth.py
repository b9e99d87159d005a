"""Learning the bandwidth matrix by leave-one-out cross-validation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize

from kbsi.base.arrays import Array
from kbsi.emulators.nw.smoother import Smoother

_MOST_SLOPES = 10
_MOST_QUERIES = 500  # runs that are left out in turn; the cost grows with their number
_MOST_OBLIQUE = 40  # inputs, since a full matrix has their square as parameters
_CHARGE = 4  # for each parameter, on n log(mean square): twice Akaike's, as the search tries many forms
_LOG_BOUNDS = (-7, 6)  # of an inverse bandwidth: from ignoring an input to following the nearest run
# A local polynomial has less bias than a constant, so its search starts from wider windows.
_WIDER_FOR_LINEAR, _WIDER_FOR_OBLIQUE, _WIDER_FOR_QUADRATIC = 0.7, 0.6, 0.8
_LEAST_DIAGONAL, _LEAST_OBLIQUE = 0.05, 0.2  # so that a start is not stuck where the gradient vanishes
_NEARLY_AS_GOOD = 0.3  # an oblique fit within this of the diagonal's score is tried with slopes too
_NARROW = 0.15  # of the largest inverse bandwidth
_RUNS_FOR_A_SQUARE = 30
Shape = Callable[[torch.Tensor], tuple[torch.Tensor, torch.Tensor]]  # parameters to (metric, slopes)


@dataclass(frozen=True)
class Bandwidth:
    metric: Array
    slopes: Array
    form: str
    score: float  # log of the cross-validated error, plus a charge for each parameter
    curved: bool


class Search:
    """A search over the forms of the bandwidth matrix and of the local fit."""

    def __init__(self, runs: Array, y: Array) -> None:
        self._runs = torch.from_numpy(runs)
        self._y = torch.from_numpy((y - y.mean()) / (y.std() or 1))
        self._queries = min(len(y), _MOST_QUERIES)
        self._mask = torch.zeros(self._queries, len(y), dtype=torch.float64).fill_diagonal_(-torch.inf)

    def best(self, local: str) -> Bandwidth:
        count, width = self._runs.shape
        no_slopes = torch.zeros(0, width, dtype=torch.float64)
        # Scott's rule, widened for more than four inputs.
        start = np.full(width, np.log(count ** (1 / (4 + width)) * min(1, (4 / width) ** 0.5)))
        diagonal = self._fit(lambda p: (p.exp().diag(), no_slopes), start, "diagonal", bounds=_LOG_BOUNDS)
        constant = [diagonal]
        if 1 < width <= _MOST_OBLIQUE:
            constant += self._oblique(diagonal.metric, no_slopes)
        best = min(constant, key=_score)
        if local == "constant":
            return best
        linear = [self._diagonal_linear(np.diag(diagonal.metric))]
        if len(constant) > 1:
            oblique = min(constant[1:], key=_score)
            if oblique.score < diagonal.score + _NEARLY_AS_GOOD:
                linear.append(self._oblique_linear(oblique))
        if local == "linear":
            return min(linear, key=_score)
        return min([best, *linear, *self._diagonal_curved(linear[0])], key=_score)

    def _oblique(self, diagonal: Array, no_slopes: torch.Tensor) -> list[Bandwidth]:
        """Fits a full matrix, and then matrices of low rank that start from its leading directions."""
        width = len(diagonal)

        def shape(p: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            return p.reshape(-1, width), no_slopes

        found = [self._fit(shape, (diagonal + _LEAST_OBLIQUE * np.eye(width)).ravel(), "full", steps=25)]
        _, sizes, directions = np.linalg.svd(found[0].metric)
        for rank in range(1, min(width, 4)):
            found.append(self._fit(shape, (sizes[:rank, None] * directions[:rank]).ravel(), f"rank-{rank}"))
            if rank > 1 and found[-1].score > found[-2].score:
                break
        return found

    def _diagonal_linear(self, inverse_bandwidths: Array) -> Bandwidth:
        width = len(inverse_bandwidths)
        runs = self._runs.numpy()
        trend = abs(np.linalg.solve(runs.T @ runs + np.eye(width), runs.T @ self._y.numpy()))
        importance = inverse_bandwidths / inverse_bandwidths.max() + trend / (trend.max() or 1)
        chosen = np.argsort(-importance)[:_MOST_SLOPES]
        start = np.append(
            np.log(_WIDER_FOR_LINEAR * inverse_bandwidths + _LEAST_DIAGONAL), np.full(len(chosen), -1.0)
        )
        return self._fit(self._diagonal_shape(chosen), start, "diagonal", bounds=_LOG_BOUNDS)

    def _diagonal_curved(self, linear: Bandwidth) -> list[Bandwidth]:
        """Returns a locally quadratic fit if few inputs have narrow bandwidths, and otherwise none.

        Each such input adds two terms to every local fit.
        """
        inverse_bandwidths = np.diag(linear.metric)
        chosen = np.flatnonzero(inverse_bandwidths > _NARROW * inverse_bandwidths.max())
        if len(chosen) > _MOST_SLOPES // 2 or self._queries < _RUNS_FOR_A_SQUARE * len(chosen):
            return []
        start = np.append(np.log(_WIDER_FOR_QUADRATIC * inverse_bandwidths), np.zeros(len(chosen)))
        shape = self._diagonal_shape(chosen)
        return [self._fit(shape, start, "diagonal", steps=20, bounds=_LOG_BOUNDS, curved=True)]

    def _diagonal_shape(self, sloped: Array) -> Shape:
        width = self._runs.shape[1]
        axes = torch.eye(width, dtype=torch.float64)[sloped.copy()]
        return lambda p: (p[:width].exp().diag(), p[width:, None].exp() * axes)

    def _oblique_linear(self, constant: Bandwidth) -> Bandwidth:
        _, sizes, directions = np.linalg.svd(constant.metric, full_matrices=False)
        start = _WIDER_FOR_OBLIQUE * sizes[:, None] * directions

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
                self._runs[: self._queries], self._mask
            )
            loss = (((weights @ self._y - self._y[: self._queries]) ** 2).mean() + 1e-7).log()
            return loss.item(), torch.autograd.grad(loss, parameters)[0].numpy()

        options = {"maxfun": steps, "maxiter": steps, "ftol": 3e-4}
        found = optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=[bounds] * len(start), options=options
        )
        metric, slopes = shape(torch.from_numpy(found.x))
        return Bandwidth(
            metric.numpy(), slopes.numpy(), form, found.fun + _CHARGE * len(start) / self._queries, curved
        )


def _score(bandwidth: Bandwidth) -> float:
    return bandwidth.score
