"""Microcanonical Langevin Monte Carlo (Robnik, De Luca, Silverstein and Seljak 2023), on a batch of chains.

A chain moves at constant speed, and the gradient only turns it. So no gradient, however steep, can throw it
far. There is no Metropolis correction: the step's small bias is the price of one gradient for each step.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.gp import constants

# From positions (chains, size) to minus the log density, (chains,), and its gradient.
Energy = Callable[[Array], tuple[Array, Array]]


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


class Chains:
    """For a density whose prior is standard normal."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._rng, shape = rng, (constants.CHAINS, size)
        self.positions = constants.FIRST_SPREAD * rng.standard_normal(shape)
        self._directions = _unit(rng.standard_normal(shape))
        identity = np.tile(np.eye(size), (constants.CHAINS, 1, 1))
        # The mean squares of the steps, and of the gradient's changes over them.
        self._moves = identity * constants.FIRST_SPREAD**2
        self._changes = identity / constants.FIRST_SPREAD**2

    def advance(self, energy: Energy, steps: int) -> Array:
        """Returns each chain's median energy over the steps."""
        scaling, size = self._preconditioner(), self.positions.shape[1]
        values, gradients = energy(self.positions)
        energies, moves, changes = [], [], []
        for _ in range(steps):
            self._turn(np.nan_to_num(gradients[:, None] @ scaling)[:, 0])
            move = constants.STEP_SIZE * size**0.5 * (scaling @ self._directions[..., None])[..., 0]
            new_values, new_gradients = energy(self.positions + move)
            # A chain bounces off a place where the density cannot be computed.
            failed = ~np.isfinite(new_values + new_gradients.sum(axis=1))
            move[failed], new_values[failed], new_gradients[failed] = 0, values[failed], gradients[failed]
            self._directions[failed] *= -1
            energies.append(new_values)
            moves.append(move)
            changes.append(np.nan_to_num(new_gradients - gradients))
            self.positions, values, gradients = self.positions + move, new_values, new_gradients
        for mean_square, seen in ((self._moves, moves), (self._changes, changes)):
            rows = np.stack(seen, axis=1) / constants.STEP_SIZE
            mean_square += constants.ADAPTATION * (rows.mT @ rows / steps - mean_square)
        return np.asarray(np.median(np.nan_to_num(energies, nan=np.inf, posinf=np.inf), axis=0))

    def copy_from(self, sources: Array) -> None:
        """Puts each chain in the place of its source. Their random turns then part them."""
        self.positions = self.positions[sources]
        self._moves, self._changes = self._moves[sources], self._changes[sources]

    def _turn(self, gradients: Array) -> None:
        """Turns each direction downhill, by the exact solution for a constant gradient, and a bit at random."""
        size, slope = gradients.shape[1], np.linalg.norm(gradients, axis=1, keepdims=True)
        downhill = -gradients / np.maximum(slope, np.finfo(float).tiny)
        decay = np.exp(-constants.STEP_SIZE * size**0.5 * slope / (size - 1))
        along = (self._directions * downhill).sum(axis=1, keepdims=True)
        turned = downhill * (1 - decay) * (1 + decay + along * (1 - decay)) + 2 * decay * self._directions
        noise = np.sqrt(np.expm1(2 / constants.STEPS_TO_FORGET) / size)
        self._directions = _unit(_unit(turned) + noise * self._rng.standard_normal(turned.shape))

    def _preconditioner(self) -> Array:
        """Returns T with T T' = H⁻¹, where H is the energy's typical Hessian.

        A move s changes the gradient by H s. So with S and C their mean squares, H solves H S H = C. That
        holds far from equilibrium too, where the gradient's own mean square would be much too large.
        """
        identity = np.eye(self.positions.shape[1])
        shrunk = 1 - constants.SHRINKAGE * (1 - identity)
        root = np.linalg.cholesky(self._moves * shrunk)
        # Adding S keeps H from falling below the prior's Hessian.
        values, vectors = np.linalg.eigh(root.mT @ ((self._changes + self._moves) * shrunk) @ root)
        values = np.maximum(values, np.finfo(float).eps * values[:, -1:])
        return np.asarray(root @ vectors * values[:, None] ** -0.25)
