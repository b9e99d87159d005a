"""The slow imports of a study's steps. The fork server imports this file, and every step then has them."""

import gc
import os

import kbsi.pipeline.steps
import kbsi.report.page  # noqa: F401
from kbsi.methods import METHODS
from kbsi.pipeline.snakefile import METHODS_IN_USE

for name in os.environ.pop(METHODS_IN_USE, "").split():
    if regressor := METHODS[name].regressor:
        regressor.load()
gc.freeze()  # or each step would search all the imports' objects for garbage
