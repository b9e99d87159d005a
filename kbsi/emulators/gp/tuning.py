"""Drawing the hyperparameters from their posterior."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from kbsi.base.arrays import Array
from kbsi.emulators.gp import anova, censoring, constants
from kbsi.emulators.gp.anova import Products
from kbsi.emulators.gp.censoring import Sites
from kbsi.emulators.gp.chains import Chains
from kbsi.emulators.gp.constants import PRIORS, LogNormal
from kbsi.emulators.gp.fitted import Draw
from kbsi.emulators.gp.kernel import Kernel
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.gp.warp import Warp

_LOG_ODDS = np.log(constants.PRODUCTS / constants.CANDIDATE_PRODUCTS)  # that a candidate is included


class Prior:
    """Each hyperparameter is a function of one standard normal score."""

    def __init__(self, owners: Array) -> None:
        counts = {"process": 1, "input": owners.max() + 1, "column": len(owners), "ridge": constants.RIDGES}
        counts["column and ridge"] = len(owners) * constants.RIDGES
        self._sizes = [int(counts[prior.one_for]) for prior in PRIORS.values()]
        logs = [
            prior if isinstance(prior, LogNormal) else LogNormal("process", 0, 0) for prior in PRIORS.values()
        ]
        self._medians = torch.from_numpy(np.repeat([prior.median for prior in logs], self._sizes))
        self._most = torch.from_numpy(np.repeat([prior.most for prior in logs], self._sizes))
        self._spreads = torch.from_numpy(np.repeat([prior.spread for prior in PRIORS.values()], self._sizes))
        self.size = sum(self._sizes)
        self.is_noise = np.repeat([name == "noise" for name in PRIORS], self._sizes)

    def __call__(self, scores: Tensor) -> dict[str, Tensor]:
        normal = (scores * self._spreads).unsqueeze(-2)
        positive = self._medians * normal.exp()
        values = torch.where(self._medians > 0, positive / (1 + positive / self._most), normal)
        return dict(zip(PRIORS, values.split(self._sizes, -1), strict=True))


class Target:
    """The posterior density of each chain's scores, given that chain's products."""

    def __init__(self, observations: Observations, reference: Array, products: list[Products]) -> None:
        self._observations, self._reference = observations, reference
        self.prior = Prior(observations.inputs.owners)
        self._sites = Sites.first(np.tile(observations.side, (len(products), 1)))
        self._use(products)

    def energy(self, positions: Array, highest: Array | float) -> tuple[Array, Array]:
        """Returns minus the log density, up to a constant, and its gradient.

        Where the energy is below `highest`, the censored runs' sites follow the chain to its new position.
        """
        scores = torch.from_numpy(positions).requires_grad_()
        covariance, z, log_jacobian = self._model(scores)
        with torch.no_grad():
            root, failures = torch.linalg.cholesky_ex(covariance)
            failed = (failures != 0) | ~root.diagonal(dim1=-2, dim2=-1).isfinite().all(-1)
            if failed.any():
                root[failed] = torch.from_numpy(np.eye(z.shape[-1]))
            inverse = torch.cholesky_inverse(root).mT
            weights = (inverse @ z.unsqueeze(-1)).squeeze(-1)
            diagonal = inverse.diagonal(dim1=-2, dim2=-1).numpy().copy()
            values = (weights * z).sum(-1) / 2 + root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - log_jacobian
            # The energy's derivative along the covariance is (K⁻¹ - α α') / 2, with α = K⁻¹ z.
            along_covariance = inverse.baddbmm_(weights[..., None], weights[:, None], beta=0.5, alpha=-0.5)
        outer = (along_covariance, weights, -torch.ones_like(log_jacobian))
        (gradients,) = torch.autograd.grad((covariance, z, log_jacobian), scores, outer)

        energies = values.masked_fill(failed, np.inf).numpy() + (positions**2).sum(axis=1) / 2
        energies -= _LOG_ODDS * np.array([len(each) for each in self.products])
        if (side := self._observations.side).any():
            sites, corrections = censoring.updated(self._sites, side, weights.numpy(), diagonal)
            energies -= np.nan_to_num(corrections)
            self._sites = Sites(*np.where((energies < highest)[:, None], sites, self._sites))
        return energies, gradients.numpy() + positions

    def redraw_products(self, positions: Array, rng: np.random.Generator) -> None:
        observations, scores = self._observations, torch.from_numpy(positions)
        covariances, z, _ = (each.numpy() for each in self._model(scores))
        relevance = self.prior(scores)["relevance"].numpy()[:, 0, observations.inputs.owners]
        places, basis, redrawn = observations.inputs.positions(observations.u), observations.basis, []
        for chain, products in enumerate(self.products):
            rest = covariances[chain] - self._of_products[chain].numpy()
            with suppress(np.linalg.LinAlgError):  # the products then stay as they are for this sweep
                products = anova.moved_knots(products, rest, z[chain], basis, rng)
                pool = products + anova.candidates(products, relevance[chain], places, rng)
                columns, included = pool.values(basis), np.arange(len(pool)) < len(products)
                covariance = rest + columns[included].T @ columns[included]
                products = pool[anova.gibbs_sweep(covariance, z[chain], columns, included, _LOG_ODDS, rng)]
            redrawn.append(products)
        self._use(redrawn)

    def copy_from(self, sources: Array) -> None:
        self._sites = Sites(*(each[sources] for each in self._sites))
        self._use([self.products[chain] for chain in sources])

    def _use(self, products: list[Products]) -> None:
        columns = [each.values(self._observations.basis) for each in products]
        self.products, self._of_products = products, torch.from_numpy(np.array([c.T @ c for c in columns]))

    def _model(self, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the observations' covariance, their warped values, and the warp's log Jacobian."""
        h, observations = self.prior(scores), self._observations
        kernel, warp = Kernel(h, observations.inputs.owners), Warp(h, self._reference)
        covariance = observations.covariance(kernel, warp, self._of_products, self._sites)
        return covariance, *observations.warped(warp, self._sites)


class Tuning:
    """Chains that go on from one fit to the next, so that the fits to fewer runs serve as their warm-up."""

    def __init__(self, owners: Array, rng: np.random.Generator) -> None:
        self._rng, self._chains = rng, Chains(Prior(owners).size, rng)
        self._products = [Products.none()] * constants.CHAINS

    def draws(self, observations: Observations, reference: Array, sweeps: int) -> list[Draw]:
        """Returns a draw from each chain for each sweep of the second half, the latest first."""
        chains, target, draws = self._chains, Target(observations, reference, self._products), []
        for _ in range(constants.CENSORING_UPDATES if observations.side.any() else 0):
            target.energy(chains.positions, np.inf)
        # New runs may contradict a chain that fitted the earlier ones exactly. Noise lets it move again.
        raised = np.array([chains.positions + rise * target.prior.is_noise for rise in constants.NOISE_RISES])
        best = np.argmin(
            np.nan_to_num([target.energy(each, -np.inf)[0] for each in raised], nan=np.inf), axis=0
        )
        chains.positions = raised[best, np.arange(len(best))]
        for sweep in range(sweeps):
            target.redraw_products(chains.positions, self._rng)
            energies = chains.advance(target.energy, constants.STEPS_IN_A_SWEEP)
            # A chain that is stuck in a far poorer mode would spoil the average.
            straggling = energies > energies.min() + constants.ENERGY_GAP * target.prior.size**0.5
            sources = np.where(straggling, energies.argmin(), np.arange(len(energies)))
            chains.copy_from(sources)
            target.copy_from(sources)
            if sweep >= sweeps // 2:
                for position, products in zip(chains.positions, target.products, strict=True):
                    values = target.prior(torch.from_numpy(position.copy()))
                    draws.append(Draw({name: each.numpy() for name, each in values.items()}, products))
        self._products = target.products
        return draws[::-1]
