"""Emulators that earlier releases saved, beside the predictions that those releases made at NEW."""

import numpy as np
import pytest

import kbsi
from kbsi.system import archive
from tests.support.helpers import ROOT

NEW = np.random.default_rng(1).random((5, 3))
SAVED = [
    *(f"emulators-format-1/{name}" for name in ("ridge", "logarithm")),
    *(f"emulators-format-2/{name}" for name in ("anova", "metric", "gradients", "nw", "db")),
]


@pytest.mark.parametrize("name", SAVED)
def test_it_predicts_the_same_and_says_how_to_get_paths(name):
    emulator = kbsi.load_emulator(ROOT / f"tests/support/{name}.zip")
    expected = np.loadtxt(ROOT / f"tests/support/{name}.txt").reshape(len(NEW), -1)
    assert emulator.predict(NEW) == pytest.approx(expected, rel=1e-7)
    with pytest.raises(kbsi.InputError, match="Run its study again"):
        emulator.sample(NEW)
    with pytest.raises(kbsi.InputError, match="repeats no stored run"):
        emulator.predict(NEW, return_std=True)


def test_a_later_format_is_refused(tmp_path):
    archive.save(tmp_path / "later.zip", {"format": 5, "method": "gp"})
    with pytest.raises(kbsi.InputError, match="Upgrade kbsi"):
        kbsi.load_emulator(tmp_path / "later.zip")
