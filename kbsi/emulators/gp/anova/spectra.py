"""The kernel's hyperparameters, the spectra that they set, and their prior.

The log of every spectrum is linear in the hyperparameters, which keeps their derivatives simple.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammaln

from kbsi.base.arrays import Array
from kbsi.emulators.gp.anova.basis import COSINE, COSINES, DEGREE, IN_GAP, KINK, POLYNOMIAL, RAW, STEP, Basis

CONSTANT = 4.0  # prior variance of the standardised output's mean
LOG_LIMITS = (-60, 30)  # of any size, against overflow
NOISE_FLOOR = 1e-9  # keeps the covariance positive definite when runs nearly repeat

# For each input: the prior mean, the spread that all inputs share, and each input's own spread.
_PRIOR = np.array(
    [
        (-3.0, 3.0, 2.0),  # size of the smooth main effect
        (-7.0, 4.0, 2.5),  # size of the rough main effect
        (-3.0, 2.5, 2.0),  # size of the smooth factor in interactions
        (-7.0, 4.0, 2.5),  # size of the rough factor
        (-5.0, 3.0, 3.0),  # size of the main effect that is linear in a skewed input
        (-5.0, 3.0, 3.0),  # size of that factor
        (-4.0, 1.0, 4.0),  # size of a step's main effect
        (-4.0, 1.0, 4.0),  # size of a step's factor
        (-3.0, 1.0, 3.0),  # size of a kink's main effect
        (-3.0, 1.0, 3.0),  # size of a kink's factor
        (1.0, 1.0, 0.6),  # geometric decay of the polynomials
        (0.6, 0.5, 0.3),  # factorial decay of the polynomials
        (3.5, 1.0, 0.4),  # power-law decay of the cosines: 4 suits a kink, 2 a jump
        (0.0, 0.5, 0.6),  # even against odd functions
    ]
)
_SIZES = 10
_DECAY, _FACTORIAL, _POWER, _PARITY = range(_SIZES, _SIZES + 4)
_RELEVANCE = 3.0  # spread of a term that an input's sizes have in common
# After the inputs' come the log of the interactions' scale and the log of the noise.
_SHARED = np.array([(-1.0, 3.0), (-9.0, 6.0)])
KINDS = len(_PRIOR)


@dataclass(frozen=True)
class Spectra:
    main: Array  # (d, columns)
    interaction: Array  # (d, columns); the constant column holds the 1 of 1 + B_j
    scale: float
    noise: float


def exponents(bases: list[Basis]) -> Array:
    """(2, d, columns, KINDS): the log spectra of main effects and interactions, for each hyperparameter."""
    slopes = np.zeros((2, len(bases), len(bases[0].factor), KINDS))
    degrees, waves = np.arange(1, DEGREE + 1), np.arange(1, COSINES + 1)
    for part, j in np.ndindex(2, len(bases)):
        own = slopes[part, j]
        if bases[j].labelled:
            own[1:, 2 * part] = 1
        else:
            own[POLYNOMIAL, 2 * part] = own[COSINE, 2 * part + 1] = own[RAW, 4 + part] = 1
            own[[STEP, IN_GAP], 6 + part] = own[KINK, 8 + part] = 1
            own[POLYNOMIAL, _DECAY], own[POLYNOMIAL, _FACTORIAL] = 1 - degrees, -gammaln(degrees + 1)
            own[COSINE, _POWER] = -np.log((4 + waves**2) / 5) / 2
            own[POLYNOMIAL, _PARITY], own[COSINE, _PARITY] = degrees % 2 == 0, waves % 2 == 0
    return slopes


@lru_cache(maxsize=4)
def prior(d: int) -> tuple[Array, Array]:
    """The mean and precision of the Gaussian prior.

    It is hierarchical: an input's hyperparameter is the mean, plus a normal term that all inputs share, plus
    one of its own.
    """
    mean = np.tile(_PRIOR[:, 0], (d, 1))
    mean[:, :_SIZES] -= np.log(max(d / 5, 1))
    own = np.diag(_PRIOR[:, 2] ** 2)
    own[:_SIZES, :_SIZES] += _RELEVANCE**2
    alone, together = np.linalg.inv(own), np.linalg.inv(own + d * np.diag(_PRIOR[:, 1] ** 2))
    precision = np.zeros((d * KINDS + 2, d * KINDS + 2))
    precision[:-2, :-2] = np.kron(np.eye(d), alone) + np.kron(np.full((d, d), 1 / d), together - alone)
    precision[-2:, -2:] = np.diag(_SHARED[:, 1] ** -2)
    return np.concatenate([mean.ravel(), _SHARED[:, 0]]), precision


def first_guess(d: int) -> Array:
    theta = prior(d)[0].copy()
    theta[-1] = -5.0  # some noise at first smooths the evidence, and avoids poor optima
    return theta


def shrunk(theta: Array, share: float) -> Array:
    """The same kernel, for an output of which only this share of the variance is left to explain."""
    smaller = theta.copy()
    smaller[:-2].reshape(-1, KINDS)[:, [0, 1, 4]] += np.log(share)
    smaller[-2:] += np.log(share)
    return smaller


def with_breaks(theta: Array, inputs: list[int]) -> Array:
    """The same kernel, with these inputs' roughness handed over to their step and kink."""
    changed = theta.copy()
    sizes = changed[:-2].reshape(-1, KINDS)
    for j in inputs:
        sizes[j, [6, 8]], sizes[j, [7, 9]] = np.logaddexp(*sizes[j, :2]), np.logaddexp(*sizes[j, 2:4])
        sizes[j, [1, 3]] -= 3
    return changed
