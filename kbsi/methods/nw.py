"""The Nadaraya-Watson estimator, as a method."""

from typing import Literal

from pydantic import Field

from kbsi.emulators.nw.regressor import NadarayaWatson
from kbsi.methods.emulated import EmulatedMethod, EmulatorOptions


class NadarayaWatsonOptions(EmulatorOptions):
    local: Literal["auto", "constant", "linear"] = Field("auto", description="The form of the local fit.")


class NadarayaWatsonMethod(EmulatedMethod):
    name, label = "nw", "Nadaraya-Watson"
    regressor = NadarayaWatson
    Options = NadarayaWatsonOptions
    paths, citation = "a wild bootstrap with a bias allowance", " [conn2019]"

    def default_runs(self) -> int:
        return 1000
