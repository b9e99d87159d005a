"""A damaged result is made again, and a user's home folder, caches and settings do no harm."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import kbsi
from tests.support.helpers import THREE_YAML, base, cli, count_lines, pick, read
from tests.support.simulating import write

MODEL = "def f(x1, x2, x3):\n    open('calls', 'a').write('\\n')\n    return x1 + 2 * x2\n"
STUDY = THREE_YAML + "model: {python: m.py:f}\nkernels: [quadratic]\n"


def cut_short(path):
    path.write_bytes(half := path.read_bytes()[: path.stat().st_size // 2])
    return half


@pytest.mark.long
def test_a_result_that_is_cut_short_or_missing_is_made_again_with_the_same_numbers(tmp_path):
    write(tmp_path, {"m.py": MODEL, "s.yaml": STUDY + "methods: {nw: {runs: 30}}"})
    out = tmp_path / "results/s"
    cli(tmp_path, "run", "s.yaml")
    tables = {path: path.read_bytes() for path in out.glob("*.csv")}
    before = kbsi.load_result(out)

    halves = {name: cut_short(out / name) for name in ("result.zip", "emulator-nw.zip", "indices.csv")}
    cut_short(next(out.glob("work/fit-*/fit.zip")))
    assert "changed-files-1" in cli(tmp_path, "run", "s.yaml")
    assert {path.name: path.read_bytes() for path in (out / "changed-files-1").iterdir()} == halves
    assert {path: path.read_bytes() for path in out.glob("*.csv")} == tables

    (out / "result.zip").unlink()
    with pytest.raises(kbsi.InputError, match=r"result\.zip is missing"):
        kbsi.load_result(out)
    figure = next(out.glob("figures/*.svg"))
    figure.unlink()
    shutil.rmtree(next(out.glob("work/indices-*")))
    assert "up to date" not in cli(tmp_path, "run", "s.yaml")
    after = kbsi.load_result(out)
    assert after.indices.equals(before.indices)
    assert after.emulator.predict([[0.1, 0.2, 0.3]]) == before.emulator.predict([[0.1, 0.2, 0.3]])
    assert figure.exists()
    assert "up to date" in cli(tmp_path, "run", "s.yaml")
    assert count_lines(tmp_path / "calls") == 30


@pytest.mark.long
def test_a_study_needs_no_home_folder_and_says_each_note_once(tmp_path):
    methods = "methods: {nw: {runs: 40}, gp: {runs: 20}, direct: {runs: 20000}}"
    write(tmp_path, {"m.py": "def f(x):\n    return x @ [1, 2, 0]\n", "s.yaml": STUDY + methods, "home": ""})
    # Nothing can be written below a file, even by root.
    environment = {name: text for name, text in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    printed = cli(tmp_path, "run", "s.yaml", env=environment | {"HOME": str(tmp_path / "home")})
    assert pick(read(tmp_path / "results/s"), method="gp") == pytest.approx([0.2, 0.8, 0], abs=0.01)
    assert (printed.count("runs gave y from"), printed.count("No interval covers")) == (1, 1), printed


@pytest.mark.long
def test_numbas_cache_may_be_damaged_or_full(tmp_path):
    script = (
        "import numpy as np; from kbsi.emulators.gp.compiled import cosine\n"
        "values = np.array([0.0, 1.0]); cosine(values); print(*values.round(4))"
    )

    def cosines(before=""):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", before + script], env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    right = cosines("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n")
    assert right == cosines()
    for pattern in ("*.nbc", "*.nbi"):
        assert list(map(cut_short, tmp_path.rglob(pattern)))
        assert cosines() == right


@pytest.mark.parametrize("method", ["direct", "nw", pytest.param("gp", marks=pytest.mark.long)])
def test_the_callers_numpy_errors_reach_only_the_model(tmp_path, method):
    inputs = {"a": stats.uniform(), "b": stats.uniform(), "c": stats.lognorm(3)}
    settings = []

    def model(x):
        settings.append(np.geterr()["under"])
        return base(x)

    runs = 3000 if method == "direct" else 30
    expected = kbsi.analyze(base, inputs, method, runs)
    with np.errstate(all="raise"):
        result = kbsi.analyze(model, inputs, method, runs)
        assert str(kbsi.load_result(result.save(tmp_path).parent)) == str(expected)
        if result.emulator:
            assert np.isfinite(result.emulator.predict([[90, 0.5, 1e-300]], return_std=True)).all()
        assert np.geterr()["under"] == "raise"
    assert result.indices.equals(expected.indices)
    assert set(settings) == {"raise"}
