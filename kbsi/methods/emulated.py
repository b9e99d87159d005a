"""What the methods with an emulator share. Each of them adds only a regressor, a budget and its wording."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field

from kbsi.anova.direct import MOST_PLAIN_RUNS
from kbsi.anova.functionals import Functionals, PlainRuns
from kbsi.base.arrays import Array, generator
from kbsi.base.doubts import Doubt
from kbsi.base.errors import InputError, counted
from kbsi.base.options import Count, Section
from kbsi.base.workers import Workers
from kbsi.emulators.functionals import Request, emulated_functionals
from kbsi.inputs.design import Design
from kbsi.inputs.estimation import resampled_laws
from kbsi.methods import sequential
from kbsi.methods.base import EarlierRound, Method
from kbsi.methods.gaps import gap_patterns, without
from kbsi.methods.gradients import set_apart, without_wrong_gradients
from kbsi.simulators.runs import Runs

if TYPE_CHECKING:
    from kbsi.methods.fitted import Fit

MOST_RUNS = 1_000_000
# These set the rounds, and so are part of the store's format.
_FIRST_ROUND, _FIRST_ROUND_BY_INPUT, _ROUND_GROWTH = 24, 3, 1.4
_FEWEST_COMBINATIONS = 4  # one for each step of the learning curve
FEWEST_OCCURRENCES = 3  # of an event, and of its opposite; with fewer, an emulator extrapolates to it


class EmulatorOptions(Section):
    runs: Count | None = Field(
        None, gt=0, le=MOST_RUNS, description="Simulator runs. With a tolerance, their ceiling."
    )
    reuse: bool = Field(False, description="Also fit to the stored runs that lie within the input ranges.")


class EmulatedMethod(Method):
    family = "emulator"
    Options: ClassVar[type[Section]] = EmulatorOptions
    paths: ClassVar[str] = "sample paths"  # what its intervals come from, for the methods paragraph
    citation: ClassVar[str] = ""

    @property
    def chosen_share(self) -> float:
        """Returns the share of a later round's runs that the emulator chooses.

        The rest is a plain sample, which the independence test and the validation need.
        """
        return 1 / 2

    def round_sizes(self) -> list[int]:
        problem = self.problem
        law = self.problem.law.without_seed()
        ceiling = self.options["runs"]
        d = len(law.varying)
        if ceiling < self.fewest_runs(d) and not problem.table_runs:
            raise InputError(
                f"methods.{self.name}.runs: {ceiling} runs are too few for {d} inputs. Allow at least "
                f"{self.fewest_runs(d)}; {10 * d} or more are usual."
            )
        if law.combinations < _FEWEST_COMBINATIONS:
            raise InputError(
                f"methods.{self.name}: the inputs have too few combinations for an emulator. Use direct."
            )
        sizes = [max(_FIRST_ROUND, _FIRST_ROUND_BY_INPUT * d)]
        while sizes[-1] < ceiling:
            sizes.append(4 * round(_ROUND_GROWTH * sizes[-1] / 4))
        return [*(sizes[:-1] if problem.tolerance and problem.extendable else []), ceiling]

    def design(self, size: int, earlier: EarlierRound | None = None) -> Design:
        return sequential.design(self.problem, size, earlier, self.chosen_share)

    def design_key(self) -> Any:
        return self.problem.scrambling

    def possible_runs(self) -> Iterator[Array]:
        return sequential.possible_runs(self.problem, self.rounds)

    def has_stored_round_after(self, size: int, is_stored: Callable[[Array], Array]) -> bool:
        rounds = self.rounds[: self.rounds.index(size) + 2]
        stored = [x[is_stored(x)] for x in sequential.possible_runs(self.problem, rounds)]
        return len(np.unique(np.concatenate(stored), axis=0)) >= rounds[-1] > size

    def usable(self, runs: Runs) -> Runs:
        law = self.problem.law.without_seed()
        runs = without_wrong_gradients(set_apart(runs, self.problem.gradients, self.problem.law), law)
        too_few = np.zeros(len(runs.outputs), bool)
        # Discrete inputs may have fewer combinations than an emulator usually needs.
        needed = int(np.clip(law.combinations, _FEWEST_COMBINATIONS, self.fewest_runs(len(law.varying))))
        designed = (np.arange(len(runs.y)) < len(runs.y) - runs.reused) & (law.ranks(runs.x) == 0)
        needed = min(needed, _FEWEST_COMBINATIONS) if law.level else needed
        for columns in gap_patterns(runs.y):
            known = designed & np.isfinite(runs.y[:, columns[0]])
            too_few[columns] = len(np.unique(runs.x[known, : law.d], axis=0)) < needed
        remedy = (
            f"An emulator needs {needed} distinct runs: add some, or mend those that failed. Where the "
            f"inputs have few combinations, use the direct method."
        )
        return without(runs, too_few, remedy)

    def doubts(self, runs: Runs) -> list[Doubt]:
        remedy = "Add runs near its threshold, as rounds: 4 does, or move that, which repeats no run."
        return self.rare_events(runs, FEWEST_OCCURRENCES, remedy)

    def notes(self, runs: Runs) -> list[str]:
        """Returns a note on how large a regime all the runs could have missed.

        By the rule of three, its probability is at most 3 / n, with 95% confidence. The n draws from the law
        all miss a region of that probability with the chance (1 - 3 / n)ⁿ ≈ exp(-3) ≈ 0.05.
        """
        own = runs.head(len(runs.y) - runs.reused)
        counts = np.isfinite(own.y).any(axis=1) & (self.problem.law.ranks(own.x) == 0)
        count = len(np.unique(own.x[counts], axis=0))
        if len(runs.chosen) or count in (0, self.problem.law.combinations):
            return []
        note = (
            f"No interval covers a regime that no run met. With {counted(count, 'run')}, "
            f"such a regime could hold up to {300 / count:.2g}% of the input law."
        )
        if self.problem.extendable and sequential.can_choose(self.problem, len(runs.y)):
            note += " The gp method with rounds: 4 looks for one."
        return [note]

    def _request(self, runs: Runs) -> Request:
        problem = self.problem
        return Request(
            law=problem.law,
            subsets=problem.subsets,
            seed=problem.seed,
            level=problem.level,
            variances_only=problem.variances_only,
            without_indices=runs.constant_events,
            may_be_noisy=bool(problem.table_runs),
        )

    def rough_functionals(self, runs: Runs, fit: Fit, step: int) -> Functionals:
        found = emulated_functionals(
            fit.curve.emulators[step], replace(self._request(runs), rough=True), Workers()
        )
        return replace(found, purpose="learning curve")

    def functionals(self, runs: Runs, fit: Fit | None, workers: Workers) -> Iterator[Functionals]:
        assert fit
        problem, law = self.problem, self.problem.law.without_seed()
        laws = list(resampled_laws(law, runs.x, problem.estimated, generator(problem.seed, "laws")))
        request = replace(self._request(runs), tolerance=problem.tolerance, needs=self.needs, resampled=laws)
        found = emulated_functionals(fit.curve.emulators[-1], request, workers)
        if "runs" in self.needs:
            plain = runs.plain(problem.law)
            plain = plain[np.sort(np.unique(runs.x[plain], axis=0, return_index=True)[1])]
            plain = generator(problem.seed, "plain").permutation(plain)[:MOST_PLAIN_RUNS]
            found = replace(found, samples=[*found.samples, PlainRuns(runs.x[plain], runs.y[plain])])
        yield found

    @classmethod
    def source(cls) -> str:
        return f"a {cls.label} emulator"

    @classmethod
    def paragraph(cls, runs: str, manifest: Mapping[str, Any]) -> str:
        study = manifest["study"]
        validation = manifest["emulators"][cls.name].values()
        emulator = f"A {cls.label} emulator{cls.citation}"
        if any("active input" in each["form"] for each in validation):
            emulator += ", with a sparse prior on the inputs,"
        fitted_to = runs
        if any("gradients" in each["form"] for each in validation):
            fitted_to += " and their gradients"
        design = " from a table" if manifest["from_a_table"] else " on a scrambled Halton design [owen2017]"
        if chosen := manifest["chosen_runs"][cls.name]:
            design += (
                f", of which {chosen:,} were chosen in rounds, at the emulator's extremes and by variance "
                "reduction [cohn1996]"
            )
        if levels := study.get("fidelity", {}).get("levels", [])[1:]:
            design += f", of which {levels[-1]['runs']:,} were at the costliest level [kennedy2000]"
        q2 = [each["q2"] for each in validation] or [np.nan]
        accuracy = f"{np.floor(min(q2) * 1000) / 1000:.3f}"
        if len(q2) > 1:
            accuracy = f"at least {accuracy}"
        return (
            f"{emulator} was fitted to {fitted_to}{design}. Its cross-validated Q² was {accuracy}. "
            f"The {study['level']:.0%} intervals come from {cls.paths} and include the integration error. "
            "Independence was tested by holdout randomisation [tansey2022], with adjusted p-values "
            "[holm1979]."
        )
