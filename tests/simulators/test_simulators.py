import errno
import multiprocessing
import time
from pathlib import Path

import numpy as np
import pytest

from kbsi.simulators.store import Store
from kbsi.system import archive
from tests.support.helpers import UNIT, count_lines, wait_for
from tests.support.simulating import shell, simulate


def test_labels_and_paths_stay_text(tmp_path):
    folder = tmp_path / 'it\'s "a" $(touch pwned) dir'
    folder.mkdir()
    (folder / "my solver").write_text('#!/bin/sh\nprintf %s "$1" > label\nprintf %s "$2" > count\necho 1\n')
    (folder / "my solver").chmod(0o755)
    labels = ["a b", "'q' \"r\"", "$(touch pwned)"]
    inputs = {
        "kind": {"distribution": "categorical", "values": labels},
        "n": {"distribution": "integer", "low": 1, "high": 3},
    }
    simulate(folder, {"command": ["./my solver", "{{kind}}", "{{n}}"], "files": ["my solver"]}, inputs=inputs)
    assert {path.read_text() for path in folder.rglob("label")} == set(labels)
    assert {path.read_text() for path in folder.rglob("count")} == {"1", "2", "3"}
    assert not list(tmp_path.rglob("pwned"))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("echo boom >&2; exit 3", "status 3; the log says 'boom'"),
        ("echo done", "0 numbers for 1 outputs"),
        ("echo NaN", "NaN"),
        ("echo 1 2", "2 numbers"),
    ],
)
def test_one_failure_does_not_stop_the_others(tmp_path, fault, words):
    runs = simulate(
        tmp_path, shell(f"case $1 in 0.[7-9]*) {fault};; *) echo $1;; esac", "{{x1}}"), outputs=["y"]
    )[0]
    assert list(runs.failed) == list(runs.x[:, 0] >= 0.7)
    reason = runs.reasons[runs.failed.argmax()]
    assert words in reason
    assert (tmp_path / "out" / reason.rpartition("see ")[2] / "stderr.txt").exists()


def test_a_timeout_warns_and_then_ends_children_in_other_process_groups(tmp_path):
    script = (
        "setsid sh -c 'trap \"\" TERM; echo $$ > child; sleep 300' & trap 'touch warned; exit' TERM; wait"
    )
    runs = simulate(tmp_path, shell(script, "{{x1}}", timeout=1), size=1)[0]
    assert "timeout" in runs.reasons[0]
    assert list(tmp_path.rglob("warned"))
    status = Path(f"/proc/{next(tmp_path.rglob('child')).read_text().strip()}/stat")
    wait_for(lambda: not status.exists() or " Z " in status.read_text(), 5)


def test_retries_keep_each_attempts_logs(tmp_path):
    runs = simulate(
        tmp_path, shell("case $PWD in *-3) echo 1;; *) exit 1;; esac", "{{x1}}", retries=2), size=2
    )[0]
    assert not runs.failed.any()
    assert len(list(tmp_path.rglob("stderr.txt"))) == 6


def test_a_mended_reader_repeats_no_run(tmp_path):
    def model(pattern):
        return shell("echo value is $1", "{{x1}}", read={"y": {"regex": pattern}})

    assert simulate(tmp_path, model(r"value = (\S+)"), on_failure="drop")[0].failed.all()
    runs, made, _ = simulate(tmp_path, model(r"value is (\S+)"))
    assert (made, runs.y[:, 0].tolist()) == (0, runs.x[:, 0].tolist())


def test_the_seed_is_one_more_input(tmp_path):
    runs = simulate(tmp_path, shell("echo $2", "{{x1}}", "{{seed}}"))[0]
    assert runs.y[:, 0].tolist() == runs.x[:, 3].tolist()
    assert len(set(runs.y[:, 0])) == 12


SOURCES = {
    "keyword": "def f(x1, x2, x3):\n    assert x1 > 0.1\n    return x1 + x2\n",
    "vectorised": "def f(x):\n    assert (x[:, 0] > 0.1).all()\n    return x[:, 0] + x[:, 1]\n",
}


@pytest.mark.parametrize("style", SOURCES)
def test_the_store_extends_moves_heals_and_keeps_old_runs(tmp_path, style):
    folder, model = tmp_path / "a", {"python": "m.py:f"}
    folder.mkdir()
    (folder / "m.py").write_text(SOURCES[style])
    assert simulate(folder, model, 64)[1] == 64
    folder = folder.rename(tmp_path / "b")
    runs, made, _ = simulate(folder, model, 128)
    assert made == 64
    assert list(runs.failed) == list(runs.x[:, 0] <= 0.1)
    assert "AssertionError:  (m.py, line 2)" in runs.reasons[runs.failed.argmax()]

    entry = max(
        (p for p in folder.glob("out/store/*/*/*/*") if p.name != "claims"), key=lambda p: p.stat().st_size
    )
    lost = len(archive.load(entry)["keys"]) if style == "vectorised" else 1
    entry.write_bytes(entry.read_bytes()[:-20])
    healed, made, _ = simulate(folder, model, 128)
    assert made == lost
    assert np.array_equal(healed.y, runs.y, equal_nan=True)

    Store(next(folder.glob("out/store/*/"))).forget_failures(None, [])
    assert simulate(folder, model, 128)[1] == runs.failed.sum()

    (folder / "m.py").write_text(SOURCES[style] + "# edited\n")
    assert simulate(folder, model, 128, changed="new")[1] == 128
    (folder / "m.py").write_text(SOURCES[style])
    assert simulate(folder, model, 128)[1] == 0


@pytest.mark.parametrize(
    ("source", "keys", "words"),
    [
        ("def f(x1, x2, x3):\n    return os.abort() if x1 < 0.15 else x2", {}, "signal 6"),
        ("def f(x):\n    return os._exit(0) if x[:, 0].min() < 0.15 else x[:, 1]", {}, "status 0"),
        ("def f(x1, x2, x3):\n    time.sleep(99 * (x1 < 0.15))\n    return x2", {"timeout": 1}, "timeout"),
        (
            "def f(x):\n    time.sleep(99 * (x[:, 0].min() < 0.15))\n    return x[:, 1]",
            {"timeout": 1},
            "timeout",
        ),
    ],
)
def test_a_python_model_that_crashes_or_hangs_fails_only_that_run(tmp_path, source, keys, words):
    (tmp_path / "m.py").write_text(f"import os, time\n{source}")
    runs = simulate(tmp_path, {"python": "m.py:f", **keys}, size=8)[0]
    assert list(runs.failed) == list(runs.x[:, 0] < 0.15)
    assert words in runs.reasons[runs.failed.argmax()]
    assert runs.y[~runs.failed, 0].tolist() == runs.x[~runs.failed, 1].tolist()


def test_a_cheap_vectorised_model_needs_few_files(tmp_path):
    (tmp_path / "m.py").write_text("def f(x):\n    return x[:, 0]\n")
    simulate(tmp_path, {"python": "m.py:f"}, 20_000)
    assert len(list((tmp_path / "out").rglob("*"))) < 50


def test_a_full_disk_is_not_stored_as_a_failure(tmp_path):
    (tmp_path / "m.py").write_text(
        f"import os\ndef f(x1):\n    if x1 > 0.8 and os.path.exists({str(tmp_path / 'full')!r}):\n"
        f"        raise OSError({errno.ENOSPC}, 'full')\n    return x1\n"
    )
    (tmp_path / "full").touch()
    with pytest.raises(OSError, match="full"):
        simulate(tmp_path, {"python": "m.py:f"}, inputs={"x1": UNIT})
    stored = len(list(tmp_path.glob("out/store/*/runs/*/*.json")))
    (tmp_path / "full").unlink()
    runs, made, _ = simulate(tmp_path, {"python": "m.py:f", "ignore": "full"}, inputs={"x1": UNIT})
    assert (made, runs.failed.any()) == (12 - stored, False)


def test_many_writers_make_each_run_once(tmp_path):
    model = shell(f"echo >> {tmp_path}/calls; sleep 0.02; echo $1", "{{x1}}")
    writers = [
        multiprocessing.get_context("fork").Process(target=simulate, args=(tmp_path, model, 40))
        for _ in range(4)
    ]
    for writer in writers:
        writer.start()
        time.sleep(0.01)
    for writer in writers:
        writer.join()
    assert ([writer.exitcode for writer in writers], count_lines(tmp_path / "calls")) == ([0] * 4, 40)
