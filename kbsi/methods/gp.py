"""The Gaussian process, as a method."""

from kbsi.emulators.gp.regressor import GaussianProcess
from kbsi.methods.emulated import EmulatedMethod


class GaussianProcessMethod(EmulatedMethod):
    name, label, regressor, paths = "gp", "Gaussian process", GaussianProcess, "posterior paths"

    def default_runs(self) -> int:
        """A little over the usual ten for each input."""
        return max(60, 12 * self.problem.law.d)
