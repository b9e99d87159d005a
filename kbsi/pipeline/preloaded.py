"""The slow imports of a study's steps. The fork server imports this file, and every step then has them."""

# ruff: noqa: E402, F401
import gc

gc.disable()  # imports make many objects and no garbage

from threadpoolctl import threadpool_info

import kbsi.pipeline.steps
import kbsi.report.page
from kbsi.methods import METHODS
from kbsi.pipeline.session import Session

for name in {round_.method for plan in Session("").plans.values() for round_ in plan.rounds}:
    if regressor := METHODS[name].regressor:
        regressor.load()
threadpool_info()  # it remembers where the libraries are
gc.freeze()  # or each step would search the imports for garbage
gc.enable()
