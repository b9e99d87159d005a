"""The mean of a saved process with learned metrics, with or without the simulator's gradients.

With u the standardised inputs, the kernel is 1 + Σ scale Matérn_5/2(|M (u - u')|), over one or two metrics M.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from kbsi.base.arrays import Array
from kbsi.earlier.emulators.kriging import State, solve
from kbsi.emulators.encoding import Encoding
from kbsi.system.records import from_state

_MOST_RUNS, _MOST_DERIVATIVES = 1000, 1200  # predictions use only the first runs and derivatives


class MetricMean:
    def __init__(self, state: State) -> None:
        self._state = state
        self._encoding = from_state(Encoding, state["encoding"])
        self._runs = self._encoding(state["x"][:_MOST_RUNS])
        self._weights = solve(*self._system())

    def __call__(self, x: Array) -> Array:
        return _unwarped(self._state["warp"], self._covariance(self._encoding(x)) @ self._weights)

    def _covariance(self, u: Array) -> Array:
        """Returns the covariance of the values at u with all that was observed."""
        covariance = np.ones((len(u), len(self._runs)))
        for metric, scale in zip(self._state["metrics"], self._state["scales"], strict=True):
            r = _distances(u, self._runs, metric)
            covariance += scale * (1 + r + r**2 / 3) * np.exp(-r)
        return covariance

    def _system(self) -> tuple[Array, Array]:
        """Returns the covariance of the observations, with their noise, and the observations."""
        z = _warped(self._state["warp"], self._state["y"][:_MOST_RUNS])
        covariance = self._covariance(self._runs)
        return covariance + self._state["nugget"] * np.eye(*covariance.shape), z


class GradientMean(MetricMean):
    """The mean of a process with one metric, which has observed derivatives as well as values.

    They are those of some runs along some columns of u, and come after the values.

    With r = √5 |M (u - u')|, B = M'M and w = B (u - u'), the kernel has the derivatives
    ∂k/∂u' = 5/3 scale exp(-r) (1 + r) w, and ∂²k/∂u∂u' = 5/3 scale exp(-r) ((1 + r) B - 5 w w').
    """

    def __init__(self, state: State) -> None:
        self._metric, self._columns = state["metrics"][0], state["columns"]
        slopes = state["slopes"][: len(state["y"])] * _warp_slope(state["warp"], state["y"])[:, None]
        known = np.flatnonzero(np.isfinite(slopes).all(axis=1))
        self._rows = known[: _MOST_DERIVATIVES // max(len(self._columns), 1)]
        self._derivatives = slopes[self._rows].ravel()
        self._b = self._metric.T @ self._metric[:, self._columns]
        super().__init__(state)

    def _pairs(self, u: Array) -> tuple[Array, Array, Array]:
        """Returns r, w and 5/3 scale exp(-r), between the points u and the runs that have derivatives."""
        others = self._runs[self._rows]
        r = _distances(u, others, self._metric)
        w = (u @ self._b)[:, None] - others @ self._b
        return r, w, 5 / 3 * self._state["scales"][0] * np.exp(-r)

    def _covariance(self, u: Array) -> Array:
        r, w, decay = self._pairs(u)
        mixed = ((1 + r) * decay)[..., None] * w
        return np.hstack([super()._covariance(u), mixed.reshape(len(u), -1)])

    def _system(self) -> tuple[Array, Array]:
        top, z = super()._system()
        count = len(self._derivatives)
        r, w, decay = self._pairs(self._runs[self._rows])
        both = np.einsum("ik,ce->icke", (1 + r) * decay, self._b[self._columns])
        both -= np.einsum("ik,ikc,ike->icke", 5 * decay, w, w)
        corner = both.reshape(count, count) + self._state["derivative_nugget"] * np.eye(count)
        bottom = np.hstack([top[:, len(z) :].T, corner])
        return np.vstack([top, bottom]), np.append(z, self._derivatives)


def _distances(u: Array, others: Array, metric: Array) -> Array:
    return np.sqrt(5) * cdist(u @ metric.T, others @ metric.T)


def _warped(warp: State, y: Array) -> Array:
    """Standardises t, the output on [0, 1]. With margins a and b, it takes log((t + a) / (1 - t + b))."""
    f = t = (y - warp["lowest"]) / warp["span"]
    if margins := warp["margins"]:
        f = np.log(t + margins[0]) - np.log(1 - t + margins[1])
    return (f - warp["mean"]) / warp["std"]


def _warp_slope(warp: State, y: Array) -> Array:
    """Returns the derivative of `_warped` with respect to t."""
    t = (y - warp["lowest"]) / warp["span"]
    if margins := warp["margins"]:
        return (1 / (t + margins[0]) + 1 / (1 - t + margins[1])) / warp["std"]
    return np.ones_like(t) / warp["std"]


def _unwarped(warp: State, z: Array) -> Array:
    t = f = z * warp["std"] + warp["mean"]
    if margins := warp["margins"]:
        t = expit(f) * (1 + sum(margins)) - margins[0]
    return warp["lowest"] + warp["span"] * t
