"""The mean of a saved process with an ANOVA kernel.

The kernel is 4 + Σ_j A_j + scale Π_j B_j + trend. A_j and B_j are inner products of input j's basis, weighted
by its main and its interaction spectrum.
"""

import numpy as np
from scipy import linalg

from kbsi.base.arrays import Array, chunks
from kbsi.earlier.emulators.basis import IN_GAP, basis_at
from kbsi.earlier.emulators.kriging import State, cholesky, solve

_CONSTANT = 4.0
_MOST_EXACT = 3000
_CENTRES = 2000  # with more than _MOST_EXACT runs, only this many serve as centres
_RIDGE_REACH = 5.0
_FULL_REACH = 2.5


class AnovaMean:
    def __init__(self, state: State) -> None:
        self._state = state
        self._spectra = state["spectra"]
        x = state["x"]
        z = _warped(state["warp"], state["y"])
        exact = len(x) <= _MOST_EXACT
        self._centres = self._features(x if exact else x[:_CENTRES])
        self._weights = self._exact_weights(z) if exact else self._sparse_weights(x, z)

    def __call__(self, x: Array) -> Array:
        return _unwarped(self._state["warp"], self._covariance(self._features(x)) @ self._weights)

    def _features(self, x: Array) -> Array:
        """Returns the basis functions (d, N, columns) at x (N, d).

        In format 1, a ridge direction may count as one more input.
        """
        features = np.stack([basis_at(basis, x[:, j]) for j, basis in enumerate(self._state["bases"])])
        if ridge := self._state.get("ridge"):
            position = np.clip(ridge["direction"] @ features[:, :, 1], -_RIDGE_REACH, _RIDGE_REACH)
            return np.concatenate([features, basis_at(ridge["basis"], position)[None]])
        return features

    def _trend(self, features: Array) -> Array:
        """Returns the trend's terms (N, terms), whose inner product is the trend's kernel."""
        trend = self._state["trend"]
        terms = np.ones((features.shape[1], len(trend["sizes"])))
        for own, degrees in zip(features, trend["degrees"].T, strict=True):
            terms *= own[:, degrees]
        return terms * trend["sizes"]

    def _covariance(self, features: Array) -> Array:
        """Returns the kernel between these points and the centres."""
        spectra, centres = self._spectra, self._centres
        additive = np.hstack(list(features * spectra["main"][:, None])) @ np.hstack(list(centres)).T
        product = spectra["scale"]
        for own, other, spectrum in zip(features, centres, spectra["interaction"], strict=True):
            product = product * ((own * spectrum) @ other.T)
        return _CONSTANT + additive + product + self._trend(features) @ self._trend(centres).T

    def _variance(self, features: Array) -> Array:
        """Returns the kernel between each point and itself."""
        spectra = self._spectra
        squares = features**2
        additive = np.einsum("dip,dp->i", squares, spectra["main"])
        product = spectra["scale"] * np.einsum("dip,dp->di", squares, spectra["interaction"]).prod(axis=0)
        return _CONSTANT + additive + product + (self._trend(features) ** 2).sum(axis=1)

    def _exact_weights(self, z: Array) -> Array:
        """Returns the weights (runs,) when every run is a centre.

        A run in the gap that holds a step has further noise, as large as the step.
        """
        spectra = self._spectra
        jumps = spectra["main"][:, IN_GAP] + spectra["scale"] * spectra["interaction"][:, IN_GAP]
        stepped = [j for j, basis in enumerate(self._state["bases"]) if basis.get("gap")]
        noise = spectra["noise"] + 4 * jumps[stepped] @ self._centres[stepped, :, IN_GAP] ** 2
        return solve(self._covariance(self._centres) + np.diag(noise), z)

    def _sparse_weights(self, x: Array, z: Array) -> Array:
        """Returns the weights (centres,) from projecting all the runs on the centres.

        What the centres cannot express acts as further noise.
        """
        noise = self._spectra["noise"]
        identity = np.eye(_CENTRES)
        root = cholesky(self._covariance(self._centres) + noise * identity)
        gram = np.zeros_like(identity)
        projected = np.zeros(_CENTRES)
        unexpressed = 0.0
        for rows in chunks(len(x), _CENTRES):
            features = self._features(x[rows])
            white = linalg.solve_triangular(root, self._covariance(features).T, lower=True)
            gram += white @ white.T
            projected += white @ z[rows]
            unexpressed += (self._variance(features) - (white**2).sum(axis=0)).sum()
        noise += max(unexpressed / len(x), 0.0)
        return linalg.solve_triangular(root, solve(gram + noise * identity, projected), lower=True, trans="T")


def _warped(warp: State, y: Array) -> Array:
    """Standardises the output, or its shifted logarithm."""
    f = (y - warp["edge"]) / warp["span"]
    if warp["log_offset"] is not None:
        f = np.log(f + np.exp(warp["log_offset"]))
    return (f - warp["mean"]) / warp["std"]


def _unwarped(warp: State, z: Array) -> Array:
    """Undoes `_warped`, except that well beyond the runs the exponential goes on as a line."""
    f = z * warp["std"] + warp["mean"]
    if warp["log_offset"] is not None:
        offset = np.exp(warp["log_offset"])
        limit = np.log1p(offset) + warp.get("reach", _FULL_REACH) * warp["std"]
        f = np.exp(np.minimum(f, limit)) * (1 + np.maximum(f - limit, 0)) - offset
    return warp["edge"] + f * warp["span"]
