"""The law of a table's inputs: fitted where it is not declared, and tested against the rows."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from kbsi.base.arrays import Array, generator
from kbsi.base.errors import counted, listing
from kbsi.inputs.dependence import Copula, EllipticalCopula, OneHot
from kbsi.inputs.estimation import (
    MOST_ROWS,
    Estimated,
    block_state,
    continuous_law,
    normal_scores,
    score_correlation,
)
from kbsi.inputs.families import marginal_from
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of
from kbsi.inputs.mixture import best_mixture
from kbsi.study.inference import relations, unvisited
from kbsi.study.inference.edges import edges_of
from kbsi.study.inference.independence import connected, correlated, patterned
from kbsi.study.inference.marginals import coverage_warnings, observed_law
from kbsi.study.inference.origin import Origin

_MOST_TIED = 0.2  # the share of the rows that one value may have, in a column that a mixture is to follow
_NEARLY_SINGULAR = 0.03  # an eigenvalue of the correlations; below it, even a spline's error shows
_NOT_NORMAL = 0.002  # Shapiro and Wilk's p-value
_NOT_A_SAMPLE = 0.001  # Kolmogorov's
_RUNS_BY_INPUT = 10


@dataclass(frozen=True)
class _Ties:
    """How the columns of a table depend on one another."""

    blocks: list[list[int]]  # the sets of columns that are tied in any way
    correlated: Array  # (d, d), boolean
    one_hot: list[list[int]]
    exact: list[relations.LinearRelation]
    numeric: list[int]  # the columns among which exact relations are looked for

    @property
    def members(self) -> list[int]:
        return [j for block in self.blocks for j in block]


@dataclass
class TableLaw:
    """The input law of a table, while it is being inferred.

    `law` starts with the declared marginals and dependence, and the table's own marginals elsewhere.
    """

    law: InputLaw
    laws: dict[str, Any]  # each input's, as a study file would declare it
    inferred: list[str]
    x: Array  # the rows that weigh in the law, failed runs too: they also tell how the inputs were sampled
    origin: Origin
    correlation: list[tuple[str, str, float]] = field(default_factory=list)
    estimated: Estimated = field(default_factory=Estimated)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def infer(self, good: Array) -> None:
        """Fits the law and tests it against the rows. `good` holds the distinct runs that gave an output."""
        x = self.x[generator(0, "rows").permutation(len(self.x))[:MOST_ROWS]]
        self.estimated = Estimated(dict.fromkeys(self.inferred, "empirical"))
        one_hot = relations.one_hot_sets(self.x)
        design = None
        if self.origin.kind != "trajectories":
            design = self._classical_design([j for members in one_hot for j in members])
        ties = self._ties(x, one_hot, design)
        self._name_relations(x, ties)

        if len(self.inferred) == self.law.d and self.law.dependence is None:
            misfit = self._fit_dependence(x, ties)
        else:
            misfit = self._undeclared(ties.blocks)
        if misfit:
            self.warnings.append(
                f"In the runs, {self._names(misfit)} depend on one another in a way that the input law does "
                "not hold, so the indices and tests rest on combinations that were never run. Declare their "
                "dependence, or analyse them as a group."
            )
        declared = [j for j, name in enumerate(self.law.names) if name not in self.inferred]
        self.warnings += coverage_warnings(self.law, good, [self.law.names[j] for j in declared])
        if design:
            self._record(design, by_failures=False)
        else:
            self._record_far_parts(good, [*ties.blocks, *([j] for j in declared)])
        self.estimated = replace(
            self.estimated,
            forms={} if self.origin.even else self.estimated.forms,
            counts_copies=self.origin.counts_copies,
            effective_share=self.origin.share,
            rows_follow_the_law=not design and all(self._is_a_sample_of(j) for j in declared),
        )

    def _ties(self, x: Array, one_hot: list[list[int]], design: unvisited.Unvisited | None) -> _Ties:
        """Finds the dependence among the columns. A pattern that a design explains does not count."""
        d = self.law.d
        labelled = [bool(labels_of(marginal)) for marginal in self.law.marginals]
        in_one_hot = {j for members in one_hot for j in members}
        in_design = np.isin(np.arange(d), design.inputs if design else []) | (
            self.origin.kind == "trajectories"
        )
        tested = ~np.outer(in_design, in_design)
        linear = correlated(x, labelled, self._effective(x)) & tested
        links = linear | (patterned(x, labelled, self._effective(x)) & tested)
        numeric = [j for j in range(d) if not (labelled[j] or in_design[j] or j in in_one_hot)]
        exact = relations.linear_relations(x, numeric)
        for members in [*one_hot, *(each.members for each in exact)]:
            links[np.ix_(members, members)] = True
        return _Ties(connected(links), linear, one_hot, exact, numeric)

    def _undeclared(self, blocks: list[list[int]]) -> list[int]:
        """Returns the members of the blocks that the declared dependence does not cover."""
        return [
            j for block in blocks if not any(set(block) <= each for each in self.law.blocks) for j in block
        ]

    def _record_far_parts(self, good: Array, candidates: list[list[int]]) -> None:
        """Records the part of the law that lies far from every good run, and whether failures caused it."""
        far = partial(
            unvisited.far_from_the_runs, self.law, candidates=candidates, effective=self._effective(self.x)
        )
        if found := far(good):
            tried = np.unique(self.x, axis=0)
            self._record(found, by_failures=len(good) < len(tried) and not far(tried))

    def _effective(self, x: Array) -> float:
        """Returns the effective number of x, a random part of the rows, whose own error adds to theirs."""
        return 1 / (1 / len(x) + (1 / self.origin.share - 1) / len(self.x))

    def _is_a_sample_of(self, j: int) -> bool:
        """Tells whether column j passes Kolmogorov's test against its marginal.

        A level stands at the middle of its step, in the sample's distribution function and in the law's.
        """
        column = self.x[:, j]
        distance = abs(self.law.marginals[j].cdf(column) - (stats.rankdata(column) - 0.5) / len(column)).max()
        return bool(stats.kstwobign.sf(distance * self._effective(self.x) ** 0.5) > _NOT_A_SAMPLE)

    def _classical_design(self, exempt: list[int]) -> unvisited.Unvisited | None:
        distinct = np.unique(self.x, axis=0)
        names = self.law.names
        design = unvisited.one_at_a_time(distinct, exempt)
        for j in design.inputs if design else ():
            if names[j] in self.inferred and self.laws[names[j]]["distribution"] == "empirical":
                self._set(j, observed_law(distinct[:, j], swept=True), "empirical")
        return design or unvisited.aliased(distinct)

    def _names(self, members: Any) -> str:
        return listing((self.law.names[j] for j in members), 15)

    def _set(self, j: int, declared: dict[str, Any], form: str) -> None:
        name = self.law.names[j]
        self.laws[name] = declared
        self.estimated.forms[name] = form
        marginals = list(self.law.marginals)
        marginals[j] = marginal_from(declared)
        self.law = replace(self.law, marginals=tuple(marginals))

    def _name_relations(self, x: Array, ties: _Ties) -> None:
        """Warns of one-hot columns, of fixed sums, and of columns that are functions of others."""
        exact, tied = ties.exact, ties.members
        for members in ties.one_hot:
            self.warnings.append(
                f"{self._names(members)} are one-hot columns: no two of them are 1 in the same run, so each "
                "one's indices include the others' effect. For the index of the choice among them, give it "
                "as one column of labels, or analyse them as a group."
            )
        for each in (each for each in exact if each.is_sum):
            self.warnings.append(
                f"{self._names(each.members)} add up to {each.total:.3g} in every run. Under this constraint "
                "none of them can change alone, so their independent indices are 0, and the others include "
                "what each one carries through the rest."
            )
        functions = {each.members[-1]: each.members[:-1] for each in exact if not each.is_sum}
        free = [j for j in ties.numeric if j not in {each.members[-1] for each in exact}]
        in_sums = {j for each in exact if each.is_sum for j in each.members}
        candidates = [j for j in free if j in tied and j not in in_sums and self.law.marginals[j].continuous]
        functions |= relations.smooth_functions(self.law, x, candidates, free)
        if functions:
            kept = ",".join(
                f'"{name}"' if "," in name else name
                for j, name in enumerate(self.law.names)
                if j not in functions
            )
            found = "; ".join(
                f"{self.law.names[j]} is a function of {self._names(of)}"
                for j, of in sorted(functions.items())
            )
            self.warnings.append(
                f"{found}. Such a column is probably an output, and as an input it takes the credit for "
                f"those that it follows from. To leave it out, give --inputs {shlex.quote(kept)} (in a study "
                "or in Python, inputs)."
            )

    def _fit_dependence(self, x: Array, ties: _Ties) -> list[int]:
        """Fits a copula to each block of tied inputs, and returns the inputs that no copula follows."""
        gaussian: list[int] = []
        blocks: list[Copula] = [
            OneHot(tuple(members), self.x[:, members].mean(axis=0)) for members in ties.one_hot
        ]
        misfit, held = [], []
        for members in (each for each in ties.blocks if each not in ties.one_hot):
            if any(self._has_atoms(j, x) for j in members):
                ordered, follows = self._gaussian_part(members, x, ties)
                gaussian += ordered
            else:
                self._smooth(members, x)
                own = [each for each in ties.exact if each.members[0] in members]
                if not own and self._follows(self._gaussian(members, x), x):
                    gaussian += members
                    continue
                mixture = self._mixture(members, x)
                blocks.append(mixture)
                held += own
                # A member that follows from the others has no innovation to test.
                follows = self._follows(mixture, x, [each.members[-1] for each in own])
            if not follows:
                misfit += members
        if gaussian:
            self._adopt_gaussian(sorted(gaussian), x)
        if not ties.blocks and self.origin.kind != "trajectories":
            self.notes.append("The inputs show no dependence beyond chance, and are taken as independent.")
        self.estimated = Estimated(
            self.estimated.forms,
            dependence=True,
            blocks=list(map(block_state, blocks)),
            constraints=_constraints_state(held, x),
        )
        self.law = self.estimated.added_to(self.law)
        self._keep_within_edges(x, ties.blocks, {j for each in held for j in each.members})
        return misfit

    def _has_atoms(self, j: int, x: Array) -> bool:
        """Tells whether column j is discrete or often repeats one value, which no mixture can follow."""
        if not self.law.marginals[j].continuous:
            return True
        return bool(stats.mode(x[:, j]).count > max(4, _MOST_TIED * len(x)))

    def _gaussian_part(self, members: list[int], x: Array, ties: _Ties) -> tuple[list[int], bool]:
        """Returns the members that a Gaussian copula can tie, and whether that follows the whole block."""
        ordered = [
            j for j in members if ties.correlated[j].any() and not any(j in each for each in ties.one_hot)
        ]
        follows = ordered == members and self._follows(self._gaussian(members, x), x)
        return (ordered if len(ordered) > 1 else []), follows

    def _mixture(self, members: list[int], x: Array) -> Copula:
        mixture = best_mixture(members, normal_scores(self.law, x)[:, members], self._effective(x) / len(x))
        self.notes.append(
            f"No Gaussian copula follows {self._names(members)}, so a Gaussian mixture of "
            f"{counted(len(mixture.weights), 'component')} was fitted to their normal scores."
        )
        return mixture

    def _adopt_gaussian(self, members: list[int], x: Array) -> None:
        copula = self._gaussian(members, x)
        names = [self.law.names[j] for j in members]
        self.correlation = [
            (names[i], names[k], round(float(copula.correlation[i, k]), 10))
            for i, k in combinations(range(len(members)), 2)
        ]
        self.law = replace(self.law, dependence=copula)
        self.notes.append(
            f"A Gaussian copula was fitted to {self._names(members)}, which depend on one another beyond "
            "chance."
        )

    def _keep_within_edges(self, x: Array, tied: list[list[int]], in_equations: set[int]) -> None:
        free = [
            [j for j in each if self.law.marginals[j].continuous and j not in in_equations] for each in tied
        ]
        if not tied or not (edges := edges_of(self.law, x, free)):
            return
        self.notes.append(
            "The rows end at a straight edge in "
            f"{self._names(sorted({j for each in edges for j in each.members}))}, as under a constraint, "
            "and the input law keeps within it."
        )
        states = [{key: values.tolist() for key, values in vars(each).items()} for each in edges]
        self.estimated = replace(self.estimated, edges=states)
        self.law = replace(self.law, edges=tuple(edges))

    def _gaussian(self, members: list[int], x: Array) -> EllipticalCopula:
        return EllipticalCopula(tuple(members), score_correlation(normal_scores(self.law, x)[:, members]))

    def _smooth(self, members: list[int], x: Array) -> None:
        normal = np.linalg.eigvalsh(score_correlation(x[:, members]))[0] < _NEARLY_SINGULAR
        normal = normal and all(stats.shapiro(x[:, j]).pvalue > _NOT_NORMAL for j in members)
        for j in members:
            form = "normal" if normal else "smooth"
            self._set(j, continuous_law(self.x[:, j], form), form)

    def _follows(self, copula: Copula, x: Array, untested: list[int] | None = None) -> bool:
        """Tells whether the copula follows the rows.

        Under the right law the innovations are independent, in whichever order they are taken.
        """
        unit = stats.norm.cdf(normal_scores(self.law, x))
        members = list(copula.members)
        tested = [j for j in members if j not in (untested or [])]
        if not all(self.law.marginals[j].continuous for j in members):  # a level hides its innovation
            return True
        return not any(
            patterned(
                copula.innovations(given, unit)[:, tested], [False] * len(tested), self._effective(x)
            ).any()
            for given in (tested, tested[-1:])
            if not untested or given == tested
        )

    def _record(self, found: unvisited.Unvisited, by_failures: bool) -> None:
        names = [self.law.names[j] for j in found.inputs]
        self.estimated = replace(self.estimated, unvisited=found.share, unvisited_inputs=names)
        remedy = (
            f"About {_RUNS_BY_INPUT * self.law.d} runs in which all inputs vary together over their whole "
            "ranges would settle it, such as a Latin hypercube or the runs that kbsi design writes."
        )
        if by_failures:
            remedy = "That part holds the runs that gave no output."
        elif self.law.dependence and found.share < 1:
            remedy = "Runs that are drawn from the whole law, with its dependence, would settle it."
        self.warnings.append(
            f"These runs cannot settle the indices. The values of {listing(names, 15)} {found.cause}. The "
            f"intervals were widened to match, and no input can be called fixable. {remedy}"
        )


def _constraints_state(held: list[relations.LinearRelation], x: Array) -> dict[str, Any] | None:
    """Returns the relations as the plain data from which `Constraints` is made, or None without any."""
    if not held:
        return None
    return {
        "coefficients": [each.coefficients.tolist() for each in held],
        "totals": [each.total for each in held],
        "scales": x.std(axis=0).tolist(),
    }
