"""What the methods with an emulator share. One of them adds only a regressor, a budget and its wording."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from pydantic import Field

from kbsi.anova.functionals import Functionals
from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.base.options import Count, Section
from kbsi.emulators.functionals import emulated_functionals
from kbsi.emulators.training import fewest_runs
from kbsi.inputs.design import Design
from kbsi.methods import sequential
from kbsi.methods.base import EarlierRound, Method
from kbsi.methods.gaps import gap_patterns, without
from kbsi.simulators.runs import Runs

if TYPE_CHECKING:
    from kbsi.methods.fitted import Fit

MOST_RUNS = 1_000_000
# These set the rounds, and so are part of the store's format.
_FIRST_ROUND, _FIRST_ROUND_BY_INPUT, _ROUND_GROWTH = 24, 3, 1.4
_FEWEST_COMBINATIONS = 4  # one for each step of the learning curve


class EmulatorOptions(Section):
    runs: Count | None = Field(
        None, gt=0, le=MOST_RUNS, description="Simulator runs. With a tolerance, their ceiling."
    )
    reuse: bool = Field(False, description="Also fit to the stored runs that lie within the input ranges.")


class EmulatedMethod(Method):
    family = "emulator"
    Options: ClassVar[type[Section]] = EmulatorOptions
    paths: ClassVar[str] = "sample paths"  # what its intervals come from, for the methods paragraph

    @property
    def chosen_share(self) -> float:
        """Of a later round. The rest is a plain sample, which the test and the scores need."""
        return 1 / 2

    def round_sizes(self) -> list[int]:
        problem, law, ceiling = self.problem, self.problem.law.without_seed(), self.options["runs"]
        if ceiling < fewest_runs(law.d) and not problem.table_runs:
            raise InputError(
                f"methods.{self.name}.runs: {ceiling} runs are too few for {law.d} inputs. Allow at least "
                f"{fewest_runs(law.d)}; {10 * law.d} or more are usual."
            )
        if law.combinations < _FEWEST_COMBINATIONS:
            raise InputError(
                f"methods.{self.name}: the inputs have too few combinations for an emulator. Use direct."
            )
        sizes = [max(_FIRST_ROUND, _FIRST_ROUND_BY_INPUT * law.d)]
        while sizes[-1] < ceiling:
            sizes.append(4 * round(_ROUND_GROWTH * sizes[-1] / 4))
        return [*(sizes[:-1] if problem.tolerance and problem.extendable else []), ceiling]

    def design(self, size: int, earlier: EarlierRound | None = None) -> Design:
        return sequential.design(self.problem, size, earlier, self.chosen_share)

    def design_key(self) -> Any:
        return self.problem.scrambling

    def possible_runs(self) -> Iterator[Array]:
        return sequential.possible_runs(self.problem, self.rounds)

    def usable(self, runs: Runs) -> tuple[Runs, list[str]]:
        law, too_few = self.problem.law.without_seed(), np.zeros(len(runs.outputs), bool)
        # Discrete inputs may have fewer combinations than an emulator usually needs.
        needed = int(np.clip(law.combinations, _FEWEST_COMBINATIONS, fewest_runs(law.d)))
        designed = np.arange(len(runs.y)) < len(runs.y) - runs.reused
        for columns in gap_patterns(runs.y):
            known = designed & np.isfinite(runs.y[:, columns[0]])
            too_few[columns] = len(np.unique(runs.x[known, : law.d], axis=0)) < needed
        remedy = (
            f"An emulator needs {needed} distinct runs: add some, or mend those that failed. Where the "
            f"inputs have few combinations, use the direct method."
        )
        return without(runs, too_few, remedy)

    def fit(self, runs: Runs, cores: int) -> Fit:
        from kbsi.methods.fitting import fit  # imports pandas, which a simulator's job does without

        return fit(self, runs, cores)

    def functionals(self, runs: Runs, fit: Fit | None) -> Iterator[Functionals]:
        assert fit
        problem, curve, (*earlier, final) = self.problem, fit.curve, fit.curve.emulators
        best_q2 = max((score["q2"] for score in fit.validation.scores.values()), default=0)
        # An index errs by about the emulator's relative error at most. While that is ten times the
        # tolerance, a finer integration is of no use.
        in_reach = problem.tolerance and 1 - best_q2 <= (10 * problem.tolerance) ** 2
        shared = (curve.inflation, curve.held_out_errors, problem.law, problem.subsets, problem.seed)
        yield emulated_functionals(
            final, *shared, quick=False, tolerance=problem.tolerance if in_reach else None
        )
        for emulator in earlier:
            yield replace(
                emulated_functionals(emulator, *shared, quick=True, tolerance=None), purpose="learning curve"
            )

    @classmethod
    def source(cls) -> str:
        return f"a {cls.label} emulator"

    @classmethod
    def paragraph(cls, runs: str, manifest: Mapping[str, Any]) -> str:
        q2 = [score["q2"] for score in manifest["emulators"][cls.name].values()] or [np.nan]
        return (
            f"A {cls.label} emulator was fitted to {runs}, with cross-validated Q² "
            f"{'≥' if len(q2) > 1 else '='} {np.floor(min(q2) * 1000) / 1000:.3f}; its "
            f"{manifest['study']['level']:.0%} intervals come from {cls.paths} and include the integration "
            f"error, and independence was tested by holdout randomisation."
        )
