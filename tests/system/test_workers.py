import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kbsi import InputError, StudyError
from kbsi.system import display, workers
from kbsi.system.workers import Cores
from tests.support.helpers import count_lines, wait_for


def unseen(activity, share):
    pass


@pytest.mark.parametrize("forks", [True, False])
@settings(max_examples=5)
@given(costs=st.lists(st.floats(0.1, 9), max_size=7), cores=st.integers(1, 3))
def test_results_come_in_the_tasks_order_and_the_progress_only_grows(forks, costs, cores):
    shares = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workers, "can_fork", lambda: forks)
        found = Cores(cores, lambda _, share: shares.append(share)).map("a", lambda k, _: np.arange(k), costs)
    assert [each.tolist() for each in found] == [list(range(k)) for k in range(len(costs))]
    assert shares == sorted(shares)
    assert shares[-1:] == pytest.approx([1] * bool(costs))


@pytest.mark.parametrize(("machine", "together"), [(2, 3), (8, 2)])
def test_a_task_that_would_be_left_over_starts_early_unless_it_would_take_another_core(
    monkeypatch, machine, together
):
    monkeypatch.setattr(workers, "available_cores", lambda: machine)
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    running, counts, all_started = set(), [], threading.Barrier(together, timeout=60)

    def task(number, _):
        running.add(number)
        counts.append(len(running))
        if number < together:
            all_started.wait()
        running.remove(number)

    Cores(2, unseen).map("a", task, [1] * 5)
    assert max(counts) == together
    assert max(counts[together:]) <= 2


def test_finished_tasks_are_kept_and_a_damaged_one_is_done_again(tmp_path):
    done = []

    def task(number, _):
        if number == 2 and len(done) == 2:
            raise InputError("stopped")
        done.append(number)
        return {"square": number**2}

    with pytest.raises(InputError):
        Cores(1, unseen, tmp_path).map("fitting", task, [1] * 4)
    min(tmp_path.iterdir()).write_bytes(b"PK")
    assert Cores(1, unseen, tmp_path).map("fitting", task, [1] * 4) == [{"square": k**2} for k in range(4)]
    assert done == [0, 1, 0, 2, 3]


@pytest.mark.parametrize(
    ("failure", "raised", "words"),
    [(lambda: int("x"), ValueError, "invalid literal"), (lambda: os._exit(9), StudyError, "fewer cores")],
)
def test_a_failed_worker_ends_the_others(failure, raised, words):
    with pytest.raises(raised, match=words):
        Cores(2, unseen).map("a", lambda k, _: failure() if k else time.sleep(3600), [1, 1])


def test_workers_end_with_their_parent(tmp_path):
    script = (
        "import os, time; from kbsi.system.workers import Cores\n"
        "def task(k, _): print(os.getpid(), file=open('pids', 'a'), flush=True); time.sleep(3600)\n"
        "Cores(2, lambda *_: None).map('a', task, [1, 1])"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as process:
        wait_for(lambda: count_lines(tmp_path / "pids") == 2)
        process.send_signal(signal.SIGKILL)
    ask = ["ps", "-o", "stat=", "-p", ",".join((tmp_path / "pids").read_text().split())]
    wait_for(lambda: set(subprocess.run(ask, capture_output=True, text=True).stdout.split()) <= {"Z"}, 20)


@pytest.mark.parametrize("notebook", [False, True])
def test_a_long_stage_shows_the_time_left_and_a_short_one_nothing(monkeypatch, capsys, notebook):
    now = [100.0]
    monkeypatch.setattr(display.time, "monotonic", lambda: now[0])
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", display)
    shown = display.Display(silent=False)
    for activity, seconds, share in [("short", 0, 0), ("short", 1, 0.5), ("long", 0, 0), ("long", 10, 0.25)]:
        now[0] += seconds
        shown.show(activity, share)
    line = "kbsi: long: 25% done, about 30 s left"
    assert capsys.readouterr().err == (f"\r{line}" if notebook else f"{line}\n")


@pytest.mark.parametrize("terminal", [False, True])
def test_a_log_gets_a_line_for_each_activity_and_a_terminal_a_bar(monkeypatch, capsys, terminal):
    monkeypatch.setattr(display.time, "monotonic", lambda: 100.0)
    monkeypatch.setattr("rich.console.Console.is_terminal", terminal)
    monkeypatch.setenv("TERM", "xterm")
    shown = display.Display(silent=False, command=True)
    for activity, line in [("runs", "[b]1 of 9"), ("runs", "2 of 9"), ("fit", "fitting")]:
        shown.draw(activity, line, 0.5)
    shown.close()
    printed = capsys.readouterr().out
    assert "[b]1 of 9" in printed
    assert "\r" in printed if terminal else printed == "[b]1 of 9\nfitting\n"
