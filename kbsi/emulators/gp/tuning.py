"""Drawing the hyperparameters from their posterior."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from kbsi.base.arrays import Array
from kbsi.base.workers import Report
from kbsi.emulators.gp import anova, censoring, constants, selection
from kbsi.emulators.gp.anova import Products
from kbsi.emulators.gp.censoring import Sites
from kbsi.emulators.gp.chains import Chains
from kbsi.emulators.gp.constants import PRIORS, LogNormal
from kbsi.emulators.gp.fitted import Draws
from kbsi.emulators.gp.inputs import Inputs
from kbsi.emulators.gp.kernel import Kernel
from kbsi.emulators.gp.likelihood import Likelihood, Terms
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.gp.warp import Warp

_LOG_ODDS = np.log(constants.PRODUCTS / constants.CANDIDATE_PRODUCTS)  # that a candidate is included


class Prior:
    """The prior of the hyperparameters, each of which is a function of one standard normal score."""

    def __init__(self, inputs: Inputs, outputs: int, ridges: int = constants.RIDGES) -> None:
        columns = np.flatnonzero(inputs.is_active).tolist()
        places: dict[str, Sequence[object]] = {
            "process": [0],
            "screening": [0] if inputs.others else [],
            "input": inputs.active.tolist(),
            "noisy input": inputs.active.tolist() if inputs.is_random else [],
            "noisy column and degree": list(product((1, 2), columns)) if inputs.is_random else [],
            "column": columns,
            "ridge": range(ridges),
            "column and ridge": list(product(range(ridges), columns)),
            "output": range(outputs),
        }
        self.labels = [(name, each) for name, prior in PRIORS.items() for each in places[prior.one_for]]
        self._sizes = [len(places[prior.one_for]) for prior in PRIORS.values()]
        logs = [
            prior if isinstance(prior, LogNormal) else LogNormal("process", 0, 0) for prior in PRIORS.values()
        ]
        self._medians = torch.from_numpy(np.repeat([prior.median for prior in logs], self._sizes))
        self._most = torch.from_numpy(np.repeat([prior.most for prior in logs], self._sizes))
        self._spreads = torch.from_numpy(np.repeat([prior.spread for prior in PRIORS.values()], self._sizes))
        self.size = sum(self._sizes)
        self.is_noise = np.repeat([name == "noise" for name in PRIORS], self._sizes)

    def places_in(self, other: Prior) -> Array:
        """Returns the place of each of these normal scores in the other prior, or -1 if it has none."""
        places = {label: k for k, label in enumerate(other.labels)}
        return np.array([places.get(label, -1) for label in self.labels])

    def __call__(self, normal_scores: Tensor) -> dict[str, Tensor]:
        normal = (normal_scores * self._spreads).unsqueeze(-2)
        positive = self._medians * normal.exp()
        values = torch.where(self._medians > 0, positive / (1 + positive / self._most), normal)
        h = dict(zip(PRIORS, values.split(self._sizes, -1), strict=True))
        # The kernel has sizes of its own, so only the outputs' ratios count.
        return h | {"output_size": h["output_size"] / h["output_size"].log().mean(-1, keepdim=True).exp()}


class Target:
    """The posterior density of each chain's normal scores, given that chain's products."""

    def __init__(
        self,
        observations: Observations,
        reference: Array,
        products: list[Products],
        ridges: int = constants.RIDGES,
    ) -> None:
        self._observations, self._reference = observations, reference
        self.prior = Prior(observations.inputs, len(reference), ridges)
        self._sites = Sites.first(np.tile(observations.side, (len(products), 1)))
        self._use(products)

    def energy(self, positions: Array, highest: Array | float) -> tuple[Array, Array]:
        """Returns minus the log density, up to a constant, and its gradient.

        Where the energy is below `highest`, the censored runs' sites follow the chain to its new position.
        """
        normal_scores = torch.from_numpy(positions).requires_grad_()
        terms, log_jacobian = self._terms(normal_scores)
        energies = np.full(len(positions), np.inf)
        precisions = np.ones(self._sites.depth.shape)
        along = Terms(*(np.zeros(each.shape) for each in terms))
        for chain, likelihood in enumerate(self._likelihoods(terms)):
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # the chain then turns back
                energies[chain], gradient, precisions[chain] = likelihood.solve()
                for whole, own in zip(along, gradient, strict=True):
                    whole[chain] = own
        # The chain rule goes through one scalar, since torch spends a second on imports if given several.
        outer = np.concatenate([*(each.ravel() for each in along), -np.ones(len(positions))])
        linear = torch.cat([each.flatten() for each in (*terms, log_jacobian)]) @ torch.from_numpy(outer)
        (gradients,) = torch.autograd.grad(linear, normal_scores)

        energies += (positions**2).sum(axis=1) / 2 - log_jacobian.detach().numpy()
        energies -= _LOG_ODDS * np.array([len(each) for each in self.products])
        if (side := self._observations.side).any():
            sites, corrections = censoring.updated(self._sites, side, along.z[:, 0], precisions)
            energies -= np.nan_to_num(corrections)
            self._sites = Sites(*np.where((energies < highest)[:, None], sites, self._sites))
        return energies, gradients.numpy() + positions

    def redraw_products(self, positions: Array, rng: np.random.Generator) -> None:
        observations = self._observations
        normal_scores = torch.from_numpy(positions)
        terms = self._terms(normal_scores)[0]
        z = terms.z.numpy()
        relevance = self.prior(normal_scores)["relevance"].numpy()[:, 0, observations.inputs.owners]
        places = observations.inputs.positions(observations.active[~observations.is_derivative])
        basis = observations.basis
        limits = anova.knot_limits(places)
        redrawn = []
        for chain, likelihood in enumerate(self._likelihoods(terms)):
            products = self.products[chain]
            present = self._product_columns[chain]
            rest = likelihood.covariance - present @ present.T
            with suppress(np.linalg.LinAlgError):  # the products then stay as they are for this sweep
                products = anova.moved_knots(products, rest, z[chain], basis, limits, rng)
                pool = products + anova.candidates(products, relevance[chain], places, rng)
                columns = pool.values(basis)
                included = np.arange(len(pool)) < len(products)
                covariance = rest + columns[included].T @ columns[included]
                products = pool[anova.gibbs_sweep(covariance, z[chain], columns, included, _LOG_ODDS, rng)]
            redrawn.append(products)
        self._use(redrawn)

    def active_inputs(self, positions: Array, chain: int) -> Array:
        """Returns the inputs that should be active, by that chain's present hyperparameters."""
        observations, own = self._observations, positions[[chain]]
        inputs = observations.inputs

        def likelihood(changed: Observations) -> tuple[Array, Array]:
            """Returns the covariance and z. Copies of the observations have the same sites."""
            target = Target(changed, self._reference, [self.products[chain]])
            target._sites = Sites(*(np.resize(each[chain], (1, len(changed.run))) for each in self._sites))
            terms = target._terms(torch.from_numpy(own))[0]
            return next(target._likelihoods(terms)).covariance, terms.z[0].numpy()

        def without(left_out: Sequence[int]) -> tuple[Array, Array]:
            """Returns the covariance and z with those inputs held at their means."""
            u = np.where(np.isin(inputs.encoding.owners, left_out), 0, observations.u)
            return likelihood(replace(observations, u=u))

        def slopes(j: int) -> Array:
            """Returns a central difference of the first output's fit along that input, at each run."""
            step = constants.SLOPE_STEP * (
                np.arange(len(inputs.is_active)) == np.searchsorted(inputs.encoding.owners, j)
            )
            covariance, z = likelihood(observations.with_copies([step, -step]))
            itself, ahead, behind = np.split(covariance[:, : len(observations.run)], 3)
            return np.asarray((ahead - behind) @ np.linalg.solve(itself, z[0, : len(itself)]))

        whole = selection.log_likelihood(*without([]))
        losses = np.array([whole - selection.log_likelihood(*without([j])) for j in inputs.active])
        needed = losses > -selection.log_odds(len(losses) - 1, len(inputs.encoding.labels))
        kept = inputs.active[np.argsort(-losses)[: needed.sum()]].tolist()
        return selection.selected(
            observations, *without(inputs.active[~needed].tolist()), kept, list(map(slopes, kept[:1]))
        )

    def copy_from(self, sources: Array) -> None:
        self._sites = Sites(*(each[sources] for each in self._sites))
        self._use([self.products[chain] for chain in sources])

    def _use(self, products: list[Products]) -> None:
        self.products = products
        self._product_columns = [each.values(self._observations.basis).T for each in products]

    def _terms(self, normal_scores: Tensor) -> tuple[Terms[Tensor], Tensor]:
        """Returns the terms of the likelihood, and the logarithm of the warp's Jacobian."""
        h = self.prior(normal_scores)
        observations = self._observations
        sites = self._sites
        kernel = Kernel(h, observations.inputs)
        warped = observations.under(h, Warp(h, self._reference))
        features = kernel.features(torch.from_numpy(observations.active))
        terms = Terms(
            metric=features.metric,
            metric_variance=kernel.metric_variance,
            trend=features.trend,
            effect_sizes=kernel.effect_sizes,
            run_noise=warped.run_noise,
            own_noise=warped.own_noise + torch.from_numpy(sites.variance),
            z=warped.z + torch.from_numpy((observations.side * sites.depth)[:, None]),
        )
        return terms, warped.log_jacobian

    def _likelihoods(self, terms: Terms[Tensor]) -> Iterator[Likelihood]:
        by_chain = zip(*(each.detach().numpy() for each in terms), strict=True)
        for own, products in zip(by_chain, self._product_columns, strict=True):
            yield Likelihood(Terms(*own), self._observations.effects, products, self._observations.run)


class Tuning:
    """Chains that go on from one fit to the next, so that the fits to fewer runs serve as their warm-up."""

    def __init__(self, observations: Observations, screens: bool, rng: np.random.Generator) -> None:
        self.inputs, self._screens, self._rng = observations.inputs, screens, rng
        if screens:  # nothing is tuned yet, so the covariance is that of a constant and white noise
            size = len(observations.run)
            active = selection.selected(observations, np.eye(size) + size, observations.t, [], [])
            self.inputs = replace(self.inputs, active=active)
        self._chains = Chains(Prior(self.inputs, len(observations.t)).size, rng)
        self._products = [Products.none()] * constants.CHAINS
        self._best = 0

    def _target(self, observations: Observations, reference: Array) -> Target:
        """Returns the density for these observations, and moves the chains to a good start for it."""
        chains = self._chains
        target = Target(replace(observations, inputs=self.inputs), reference, self._products)
        for _ in range(constants.CENSORING_UPDATES if observations.side.any() else 0):
            target.energy(chains.positions, np.inf)
        # New runs may contradict a chain that fitted the earlier ones exactly. Noise lets it move again.
        raised = np.array([chains.positions + rise * target.prior.is_noise for rise in constants.NOISE_RISES])
        best = np.argmin(
            np.nan_to_num([target.energy(each, -np.inf)[0] for each in raised], nan=np.inf), axis=0
        )
        chains.positions = raised[best, np.arange(len(best))]
        return target

    def _sweep(self, target: Target) -> None:
        target.redraw_products(self._chains.positions, self._rng)
        energies = self._chains.advance(target.energy, constants.STEPS_IN_A_SWEEP)
        # A chain that is stuck in a far poorer mode would spoil the average.
        straggling = energies > energies.min() + constants.ENERGY_GAP * target.prior.size**0.5
        sources = np.where(straggling, energies.argmin(), np.arange(len(energies)))
        self._chains.copy_from(sources)
        target.copy_from(sources)
        self._products = target.products
        self._best = int(energies.argmin())

    def best_chain(self) -> tuple[Array, Products]:
        """Returns the normal scores, (1, size), and the products of the chain with the lowest energy."""
        return self._chains.positions[[self._best]], self._products[self._best]

    def _activate(self, active: Array, outputs: int) -> None:
        """Makes these inputs the active ones. Those that stay keep their hyperparameters and products."""
        before = self.inputs
        self.inputs = replace(self.inputs, active=active)
        self._chains.rearrange(Prior(self.inputs, outputs).places_in(Prior(before, outputs)))
        columns = np.where(self.inputs.is_active, self.inputs.is_active.cumsum() - 1, -1)[before.is_active]
        self._products = [each.on_columns(columns) for each in self._products]

    def draws(self, observations: Observations, reference: Array, sweeps: int, report: Report) -> Draws:
        """Returns a draw from each chain for each sweep of the second half, the latest first."""
        target = self._target(observations, reference)
        fewest, most = constants.SELECTIONS
        selections = most if self._screens else 0
        for done in range(1, selections + 1):
            self._sweep(target)
            active = self.inputs.active
            with suppress(np.linalg.LinAlgError):  # the active inputs then stay as they are
                active = target.active_inputs(self._chains.positions, self._best)
            report(done / (selections + sweeps))
            if not np.array_equal(active, self.inputs.active):
                self._activate(active, len(reference))
                target = self._target(observations, reference)
            elif done >= fewest:
                break
        positions: list[Array] = []
        products: list[Products] = []
        for sweep in range(sweeps):
            self._sweep(target)
            if sweep >= sweeps // 2:
                positions[:0] = self._chains.positions.copy()
                products[:0] = target.products
            report((selections + sweep + 1) / (selections + sweeps))
        h = target.prior(torch.from_numpy(np.array(positions)))
        most = max(map(len, products))
        factors = [np.pad(each.factors, ((0, most - len(each)), (0, 0), (0, 0))) for each in products]
        sizes = [np.pad(each.sizes, (0, most - len(each))) for each in products]
        return Draws(
            {name: each.numpy().copy() for name, each in h.items()}, np.array(factors), np.array(sizes)
        )
