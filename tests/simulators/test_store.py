import itertools
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from kbsi import InputError, load_emulator
from kbsi.pipeline.plan import Repeats
from kbsi.pipeline.stored_runs import StoredRuns
from kbsi.simulators.collecting import collect
from kbsi.simulators.store import row_keys, run_id
from kbsi.stages import sampling
from kbsi.study.declarations import law_from
from kbsi.study.loading import load_studies
from kbsi.system import archive
from tests.support.helpers import ROOT, base, units
from tests.support.simulating import simulate, write


@pytest.fixture
def format_1(tmp_path):
    """What `kbsi run` stored for three studies of y = x1 + 2 x2."""
    zipfile.ZipFile(ROOT / "tests/support/format-1.zip").extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["command", "keywords", "vectorised"])
def test_stored_runs_of_format_1_are_not_made_again(format_1, name):
    (loaded,) = load_studies(format_1 / f"{name}.yaml")
    stored = StoredRuns(loaded, format_1 / "results" / name, Repeats())
    study, store, simulator = loaded.study, stored.store, stored.simulator
    for method in study.methods.values():
        design = method.design(method.rounds[-1])
        chunks, made = zip(
            *sampling.simulate(study, simulator, design, slice(0, design.size), store), strict=True
        )
        assert not any(made)
        y = collect(design.size, chunks, None, []).outputs["y"]
        assert y == pytest.approx(base(design.at(np.arange(design.size))))


def test_an_emulator_of_format_1_predicts(format_1):
    emulator = load_emulator(format_1 / "results/vectorised/emulator-gp.zip")
    assert emulator.predict(np.array([[1.0, 0.5]]))[0, 0] == pytest.approx(2, abs=0.01)


def test_a_store_of_a_later_format_is_refused(tmp_path):
    archive.write_text(tmp_path / "out/store" / ("a" * 16) / "identity.json", '{"format": 2, "identity": {}}')
    with pytest.raises(InputError, match="Upgrade kbsi"):
        simulate(tmp_path, {"command": ["echo", "{{x1}}"]})


def test_row_keys_tell_similar_rows_apart():
    levels = np.array([-2.0, -1, 0, 1, 2, 3, 0.5, 1e-300])
    x = np.stack(np.meshgrid(*[levels] * 6), axis=-1).reshape(-1, 6)
    assert len(np.unique(row_keys(law_from(units(6), None, False), x))) == len(x)


def test_another_processors_rounding_changes_no_key():
    law = law_from({"a": stats.lognorm(0.5), "b": stats.norm(), "c": stats.gamma(2)}, None, False)
    rng = np.random.default_rng(0)
    x = law.sample(rng.random((200, 3)))
    there = np.nextafter(x, rng.choice([-np.inf, np.inf], x.shape))
    assert (row_keys(law, x) == row_keys(law, there)).all()
    assert [run_id(law, point) for point in x] == [run_id(law, point) for point in there]


@given(st.floats(-1e13, 1e13), st.integers(-30, 30))
def test_runs_of_a_narrow_law_keep_keys_of_their_own(low, exponent):
    unit = 10.0**exponent
    for marginal in (
        stats.uniform(low * unit, unit),
        stats.beta(0.05, 0.05, scale=unit),
        stats.randint(10**12, 10**13),
    ):
        law = law_from({"a": marginal}, None, False)
        x = law.sample((np.arange(500)[:, None] + 0.5) / 500)
        assert len(set(row_keys(law, x))) == len(np.unique(x))


def test_no_changed_bit_of_an_archive_gives_other_numbers(tmp_path):
    values, path = np.arange(1200.0).reshape(600, 2), tmp_path / "a.zip"  # longer than zipfile's buffer
    archive.save(path, {"values": values})
    whole, refused = path.read_bytes(), 0
    places = [*range(200), *range(len(whole) - 400, len(whole))]
    for place, bit in itertools.product(places, (1, 4, 128)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ bit]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(archive.load(path)["values"], values, strict=True)
        except archive.DamagedError:
            refused += 1
    assert refused > len(places)


def test_the_runs_of_a_damaged_archive_are_made_again_with_a_note(tmp_path):
    write(tmp_path, {"m.py": "def f(x):\n    return x[:, 0]"})
    simulate(tmp_path, {"python": "m.py:f"}, 9)
    path = max(tmp_path.glob("out/store/*/calls/*/*.zip"), key=lambda each: each.stat().st_size)
    size = len(archive.load(path)["keys"])
    path.write_bytes(path.read_bytes().replace(b"'<f8'", b"'<i8'", 1))
    runs, made, said = simulate(tmp_path, {"python": "m.py:f"}, 9)
    assert (made, runs.y[:, 0].tolist()) == (size, runs.x[:, 0].tolist())
    assert "damage in 1 file" in said
