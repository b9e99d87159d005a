"""The Gaussian process, as a method."""

from typing import Any

import numpy as np
from pydantic import Field

from kbsi.base.errors import InputError
from kbsi.base.options import Count
from kbsi.emulators.gp.regressor import GaussianProcess
from kbsi.methods import sequential
from kbsi.methods.emulated import EmulatedMethod, EmulatorOptions

# With `rounds`, these make half of all the runs chosen. They are part of the store's format.
_FIRST_ROUND_SHARE, _CHOSEN_SHARE = 1 / 3, 3 / 4
_FEWEST_IN_A_ROUND = 4


class GaussianProcessOptions(EmulatorOptions):
    rounds: Count | None = Field(
        None,
        gt=0,
        le=20,
        description="Spend the runs in this many rounds, and choose most of the later ones.",
    )


class GaussianProcessMethod(EmulatedMethod):
    name, label = "gp", "Gaussian process"
    regressor = GaussianProcess
    Options = GaussianProcessOptions
    paths = "posterior paths, with the hyperparameters integrated out,"
    citation = " [oakley2004]"

    def default_runs(self) -> int:
        """Returns a little over the usual ten runs for each input."""
        return max(60, 12 * len(self.problem.law.varying))

    @staticmethod
    def fewest_runs(d: int) -> int:
        """Returns the same number for any d, since the process screens inputs that outnumber the runs."""
        return 10

    @property
    def _fixed_rounds(self) -> bool:
        return bool(self.options.get("rounds", 1) > 1)

    @property
    def chosen_share(self) -> float:
        return _CHOSEN_SHARE if self._fixed_rounds else super().chosen_share

    def design_key(self) -> Any:
        return [super().design_key(), self.chosen_share] if self._fixed_rounds else super().design_key()

    def schedule(self) -> list[int]:
        usual = super().schedule()
        if not self._fixed_rounds:
            return usual
        problem = self.problem
        runs = self.options["runs"]
        rounds = self.options["rounds"]
        obstacles = {
            "a tolerance sets its own rounds": problem.tolerance,
            "kbsi cannot choose runs that are given or handed back": not problem.extendable,
            "runs are chosen only for a simulator that is not random, and at most "
            f"{sequential.MOST_WITH_CHOICE:,} runs": not sequential.can_choose(problem, runs),
        }
        for reason, applies in obstacles.items():
            if applies:
                raise InputError(f"methods.{self.name}.rounds: {reason}. Remove rounds.")
        later = _FEWEST_IN_A_ROUND * (rounds - 1)
        fewest = EmulatedMethod.fewest_runs(len(problem.law.varying))
        # Where the first round cannot have more runs than inputs, it has half of all, to screen them.
        first = max(round(_FIRST_ROUND_SHARE * runs), fewest)
        if runs < fewest + later:
            first = max(runs // 2, self.fewest_runs(problem.law.d))
        if runs < (needed := first + later):
            raise InputError(
                f"methods.{self.name}.rounds: {runs} runs are too few for {rounds} rounds. Ask for fewer "
                f"rounds, or for at least {max(needed, 6 * (rounds - 1))} runs."
            )
        return [round(size) for size in np.linspace(first, runs, rounds).tolist()]
