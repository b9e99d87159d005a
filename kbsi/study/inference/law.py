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


@dataclass
class TableLaw:
    """`law` starts with the declared marginals and dependence, and the table's own marginals elsewhere."""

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
        """`good` holds the distinct runs that gave an output."""
        law, x = self.law, self.x[generator(0, "rows").permutation(len(self.x))[:MOST_ROWS]]
        self.estimated = Estimated(dict.fromkeys(self.inferred, "empirical"))
        one_hot = relations.one_hot_sets(self.x)
        in_one_hot = [j for members in one_hot for j in members]
        by_design = self.origin.kind == "trajectories"
        design = None if by_design else self._classical_design(in_one_hot)

        labelled = [bool(labels_of(marginal)) for marginal in law.marginals]
        in_design = np.isin(np.arange(law.d), design.inputs if design else []) | by_design
        linear = correlated(x, labelled, self._effective(x)) & ~np.outer(in_design, in_design)
        links = linear | (patterned(x, labelled, self._effective(x)) & ~np.outer(in_design, in_design))
        numbers = [j for j in range(law.d) if not (labelled[j] or in_design[j] or j in in_one_hot)]
        exact = relations.linear_relations(x, numbers)
        for members in [*one_hot, *(each.members for each in exact)]:
            links[np.ix_(members, members)] = True
        tied = connected(links)
        self._name_relations(x, one_hot, exact, [j for members in tied for j in members], numbers)

        if len(self.inferred) == law.d and law.dependence is None:
            misfit = self._fit_dependence(x, tied, linear, one_hot, exact)
        else:
            misfit = [
                j for members in tied if not any(set(members) <= each for each in law.blocks) for j in members
            ]
        if misfit:
            self.warnings.append(
                f"In the runs, {self._names(misfit)} depend on one another in a way that the input law does "
                "not hold, so the indices and tests rest on combinations that were never run. Declare their "
                "dependence, or analyse them as a group."
            )
        declared = [j for j, name in enumerate(law.names) if name not in self.inferred]
        self.warnings += coverage_warnings(self.law, good, [law.names[j] for j in declared])
        candidates = [*tied, *([j] for j in declared)]
        far = partial(
            unvisited.far_from_the_runs, self.law, candidates=candidates, effective=self._effective(self.x)
        )
        found, tried = design or far(good), np.unique(self.x, axis=0)
        self._record(
            found, by_failures=bool(found and not design and len(good) < len(tried) and not far(tried))
        )
        self.estimated = replace(
            self.estimated,
            forms={} if self.origin.even else self.estimated.forms,
            counts_copies=self.origin.counts_copies,
            effective_share=self.origin.share,
            rows_follow_the_law=not design and all(self._is_a_sample_of(j) for j in declared),
        )

    def _effective(self, x: Array) -> float:
        """Returns the effective number of x, a random part of the rows, whose own error adds to theirs."""
        return 1 / (1 / len(x) + (1 / self.origin.share - 1) / len(self.x))

    def _is_a_sample_of(self, j: int) -> bool:
        """By Kolmogorov's test. A level stands at the middle of its step, on both sides."""
        column = self.x[:, j]
        distance = abs(self.law.marginals[j].cdf(column) - (stats.rankdata(column) - 0.5) / len(column)).max()
        return bool(stats.kstwobign.sf(distance * self._effective(self.x) ** 0.5) > _NOT_A_SAMPLE)

    def _classical_design(self, exempt: list[int]) -> unvisited.Unvisited | None:
        distinct, names = np.unique(self.x, axis=0), self.law.names
        design = unvisited.one_at_a_time(distinct, exempt)
        for j in design.inputs if design else ():
            if names[j] in self.inferred and self.laws[names[j]]["distribution"] == "empirical":
                self._set(j, observed_law(distinct[:, j], swept=True), "empirical")
        return design or unvisited.aliased(distinct)

    def _names(self, members: Any) -> str:
        return listing((self.law.names[j] for j in members), 15)

    def _set(self, j: int, declared: dict[str, Any], form: str) -> None:
        name, marginals = self.law.names[j], list(self.law.marginals)
        self.laws[name], self.estimated.forms[name], marginals[j] = declared, form, marginal_from(declared)
        self.law = replace(self.law, marginals=tuple(marginals))

    def _name_relations(
        self,
        x: Array,
        one_hot: list[list[int]],
        exact: list[relations.LinearRelation],
        tied: list[int],
        numbers: list[int],
    ) -> None:
        for members in one_hot:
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
        free = [j for j in numbers if j not in {each.members[-1] for each in exact}]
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

    def _fit_dependence(
        self,
        x: Array,
        tied: list[list[int]],
        linear: Array,
        one_hot: list[list[int]],
        exact: list[relations.LinearRelation],
    ) -> list[int]:
        """Returns the inputs that no model follows."""
        gaussian: list[int] = []
        blocks: list[Copula] = [
            OneHot(tuple(members), self.x[:, members].mean(axis=0)) for members in one_hot
        ]
        misfit, held = [], []
        for members in (each for each in tied if each not in one_hot):
            if any(
                not self.law.marginals[j].continuous
                or stats.mode(x[:, j]).count > max(4, _MOST_TIED * len(x))
                for j in members
            ):
                ordered = [j for j in members if linear[j].any() and not any(j in each for each in one_hot)]
                gaussian += ordered if len(ordered) > 1 else []
                misfit += (
                    members if ordered != members or not self._follows(self._gaussian(members, x), x) else []
                )
                continue
            self._smooth(members, x)
            own = [each for each in exact if each.members[0] in members]
            if not own and self._follows(self._gaussian(members, x), x):
                gaussian += members
                continue
            blocks.append(
                mixture := best_mixture(
                    members, normal_scores(self.law, x)[:, members], self._effective(x) / len(x)
                )
            )
            held += own
            # A member that follows from the others has no innovation to test.
            misfit += [] if self._follows(mixture, x, [each.members[-1] for each in own]) else members
            self.notes.append(
                f"No Gaussian copula follows {self._names(members)}, so a Gaussian mixture of "
                f"{counted(len(mixture.weights), 'component')} was fitted to their normal scores."
            )
        if gaussian:
            copula, names = self._gaussian(sorted(gaussian), x), self.law.names
            self.correlation = [
                (
                    names[copula.members[i]],
                    names[copula.members[k]],
                    round(float(copula.correlation[i, k]), 10),
                )
                for i, k in combinations(range(len(gaussian)), 2)
            ]
            self.law = replace(self.law, dependence=copula)
            self.notes.append(
                f"A Gaussian copula was fitted to {self._names(copula.members)}, which depend on one "
                f"another beyond chance."
            )
        if not tied and self.origin.kind != "trajectories":
            self.notes.append("The inputs show no dependence beyond chance, and are taken as independent.")
        constraints = {
            "coefficients": [each.coefficients.tolist() for each in held],
            "totals": [each.total for each in held],
            "scales": x.std(axis=0).tolist(),
        }
        self.estimated = Estimated(
            self.estimated.forms, True, list(map(block_state, blocks)), constraints if held else None
        )
        self.law = self.estimated.added_to(self.law)
        self._keep_within_edges(x, tied, {j for each in held for j in each.members})
        return misfit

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
        self.estimated, self.law = (
            replace(self.estimated, edges=states),
            replace(self.law, edges=tuple(edges)),
        )

    def _gaussian(self, members: list[int], x: Array) -> EllipticalCopula:
        return EllipticalCopula(tuple(members), score_correlation(normal_scores(self.law, x)[:, members]))

    def _smooth(self, members: list[int], x: Array) -> None:
        normal = np.linalg.eigvalsh(score_correlation(x[:, members]))[0] < _NEARLY_SINGULAR
        normal = normal and all(stats.shapiro(x[:, j]).pvalue > _NOT_NORMAL for j in members)
        for j in members:
            form = "normal" if normal else "smooth"
            self._set(j, continuous_law(self.x[:, j], form), form)

    def _follows(self, copula: Copula, x: Array, untested: list[int] | None = None) -> bool:
        """Under the right law the innovations are independent, in whichever order they are taken."""
        unit, members = stats.norm.cdf(normal_scores(self.law, x)), list(copula.members)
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

    def _record(self, found: unvisited.Unvisited | None, by_failures: bool) -> None:
        if not found:
            return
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
