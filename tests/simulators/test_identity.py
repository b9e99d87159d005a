"""What belongs to a simulator, and what happens to its stored runs when that changes."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import venv
from contextlib import closing

import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from kbsi import InputError, StudyError
from kbsi.pipeline.plan import Repeats
from kbsi.pipeline.stored_runs import StoredRuns
from kbsi.simulators.identity import Identity
from kbsi.study.loading import load_content
from tests.support.helpers import THREE, THREE_YAML, cli, count_lines, need, pick, read
from tests.support.simulating import shell, simulate, write

FUNCTION = {"python": "m.py:f"}
# The name is computed, so that no text gives it away.
WEIGHTED = """import json
def f(x1, x2, x3):
    a, b = json.load(open('weights' + '.json'))
    return a * x1 + b * x2
"""


def program(path, text):
    write(path.parent, {path.name: f"#!/bin/sh\n{text}\n"})
    path.chmod(0o755)


def asks_about(name, folder, model, size=2):
    """Checks that the study stops, names what changed, and makes no run."""
    before = sorted(folder.glob("out/store/*/*/*/*"))
    with pytest.raises(InputError, match=rf"(?s)has changed \([^)]*{name}.*--keep-runs.*--new-runs"):
        simulate(folder, model, size)
    assert sorted(folder.glob("out/store/*/*/*/*")) == before


@pytest.fixture
def on_the_path(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}/new:{tmp_path}/bin:{os.environ['PATH']}")


@pytest.mark.long
def test_a_finished_study_whose_opened_file_was_edited_is_not_up_to_date(tmp_path):
    study = THREE_YAML + "model: {python: m.py:f}\nmethods: {nw: {runs: 60}}\nkernels: [quadratic]"
    write(tmp_path, {"m.py": WEIGHTED, "weights.json": "[3, 1]", "s.yaml": study})
    cli(tmp_path, "run", "s.yaml")
    (tmp_path / "weights.json").touch()
    assert "up to date" in cli(tmp_path, "run", "s.yaml")
    write(tmp_path, {"weights.json": "[1, 3]"})
    for command in ("run", "check"):
        assert "has changed (weights.json)" in cli(tmp_path, command, "s.yaml", status=2)
    cli(tmp_path, "run", "s.yaml", "--new-runs")
    assert pick(read(tmp_path / "results/s")) == pytest.approx([0.1, 0.9, 0], abs=0.02)


@pytest.mark.long
def test_a_replaced_solver_is_asked_about_before_more_runs_are_made(tmp_path, on_the_path):
    def study(runs):
        model = 'model: {command: [solver, "{{x1}}", "{{x2}}", "{{x3}}"]}\nkernels: [quadratic]\n'
        write(tmp_path, {"s.yaml": f"{THREE_YAML}{model}methods: {{nw: {{runs: {runs}}}}}"})

    solver = f"echo >> {tmp_path}/calls; echo $1"
    program(tmp_path / "bin/solver", solver)
    study(30)
    cli(tmp_path, "run", "s.yaml")
    (tmp_path / "bin").rename(tmp_path / "elsewhere")  # as on a login node
    assert "up to date" in cli(tmp_path, "run", "s.yaml")
    study(32)
    for command in ("run", "check"):
        assert "'solver' was not found" in cli(tmp_path, command, "s.yaml", status=2)
    program(tmp_path / "bin/solver", f"{solver} # rebuilt")
    assert "has changed (solver on the PATH)" in cli(tmp_path, "run", "s.yaml", status=2)
    assert count_lines(tmp_path / "calls") == 30
    cli(tmp_path, "run", "s.yaml", "--keep-runs")
    assert count_lines(tmp_path / "calls") == 32
    assert "up to date" in cli(tmp_path, "run", "s.yaml")


def test_kept_runs_are_remembered_and_new_ones_leave_the_old_in_place(tmp_path):
    write(tmp_path, {"m.py": WEIGHTED, "weights.json": "[1, 0]"})
    simulate(tmp_path, FUNCTION, 4)
    write(tmp_path, {"weights.json": "[1.0, 0.0]"})
    asks_about("weights.json", tmp_path, FUNCTION)
    assert simulate(tmp_path, FUNCTION, 5, changed="keep")[1] == 1
    assert simulate(tmp_path, FUNCTION, 5)[1] == 0
    write(tmp_path, {"weights.json": "[0, 1]"})
    runs, made, _ = simulate(tmp_path, FUNCTION, 5, changed="new")
    assert (made, runs.y[:, 0].tolist()) == (5, runs.x[:, 1].tolist())
    for weights, column in (("[1, 0]", 0), ("[0, 1]", 1), ("[1.0, 0.0]", 0)):
        write(tmp_path, {"weights.json": weights})
        runs, made, _ = simulate(tmp_path, FUNCTION, 5)
        assert (made, runs.y[:, 0].tolist()) == (0, runs.x[:, column].tolist())
    # The runs that are kept are those of the version that ran last.
    write(tmp_path, {"weights.json": "[1, 0] "})
    assert simulate(tmp_path, FUNCTION, 5, changed="keep")[0].y[:, 0].tolist() == runs.x[:, 0].tolist()


def in_netcdf(path, value):
    xr.Dataset({"k": value}).to_netcdf(path)


def in_sqlite(path, value):
    path.unlink(missing_ok=True)
    with sqlite3.connect(path) as database:
        database.execute(f"create table t as select {value}")


def in_text(form):
    return lambda path, value: write(path.parent, {path.name: form.format(value)})


def in_a_program(path, value):
    program(path, f"echo {value}")


@pytest.mark.parametrize(
    ("expression", "name", "save"),
    [
        ("float(netCDF4.Dataset('my data.nc')['k'][...])", "my data.nc", in_netcdf),
        ("sqlite3.connect('k' + '.db').execute('select * from t').fetchone()[0]", "k.db", in_sqlite),
        ("importlib.import_module('late').K", "late.py", in_text("K = {}")),
        ("float(subprocess.check_output('sol' + 'ver'))", "bin/solver", in_a_program),
        ("float(subprocess.check_output('cat k' + '.txt', shell=True))", "k.txt", in_text("{}")),
        ("float(open('../%s.txt' % 'shared').read())", "../shared.txt", in_text("{}")),
        ('multiprocessing.Pool(1).apply(eval, [\'float(open("k" + ".in").read())\'])', "k.in", in_text("{}")),
    ],
)
def test_whatever_a_function_uses_belongs_to_it(tmp_path, monkeypatch, expression, name, save):
    folder = tmp_path / "study"
    monkeypatch.setenv("PATH", f"{folder}/bin:{os.environ['PATH']}")
    source = f"import {expression.removeprefix('float(').partition('.')[0].replace('open(', 'os #')}\n"
    write(folder, {"m.py": f"{source}def f(x1, x2, x3):\n    return {expression}"})
    save(folder / name, 1)
    simulate(folder, FUNCTION, 2)
    assert simulate(folder, FUNCTION, 2)[1] == 0
    save(folder / name, 22)
    asks_about((folder / name).name, folder, FUNCTION)
    assert simulate(folder, FUNCTION, 2, changed="new")[0].y.tolist() == [[22], [22]]


@pytest.mark.parametrize(
    "model",
    [
        {"command": ["solver", "{{x1}}"]},
        {"steps": [["true"], ["solver", "{{x1}}"]]},
        shell("nice solver | tee log", "{{x1}}"),
        {"command": ["sh", "run.sh", "{{x1}}"], "files": "run.sh"},
    ],
)
def test_a_program_counts_by_its_content_wherever_the_path_finds_it(tmp_path, on_the_path, model):
    write(tmp_path, {"run.sh": "exec solver"})
    program(tmp_path / "bin/solver", "echo 1")
    simulate(tmp_path, model, 2)
    program(tmp_path / "new/solver", "echo 1")
    assert simulate(tmp_path, model, 2)[1] == 0
    program(tmp_path / "new/solver", "echo 2")
    asks_about("solver on the PATH", tmp_path, model)


def test_a_rebuilt_fortran_solver_and_the_file_that_its_deck_names_count(tmp_path):
    need("gfortran")

    def build(factor):
        source = f"character(999) n\nread(*,'(a)') n\nopen(9,file=n)\nread(9,*) v\nprint *, {factor}*v\nend"
        write(tmp_path, {"s.f90": source})
        subprocess.run(["gfortran", "s.f90", "-o", "solver"], cwd=tmp_path, check=True)

    build(1)
    write(tmp_path, {"deck": f"{tmp_path}/table.dat\n{{{{x1}}}}", "table.dat": "2"})
    model = shell(f"{tmp_path}/solver < deck", templates="deck")
    assert simulate(tmp_path, model, 2)[0].y.tolist() == [[2], [2]]
    write(tmp_path, {"table.dat": "3"})
    asks_about("table.dat", tmp_path, model)
    write(tmp_path, {"table.dat": "2"})
    build(5)
    asks_about("solver", tmp_path, model)


def test_an_installed_package_counts_by_its_version(tmp_path):
    venv.create(tmp_path / "chem", symlinks=True)
    packages = next(tmp_path.glob("chem/lib/*/site-packages"))

    def install(name, version):
        for old in packages.glob(f"{name}-*"):
            shutil.rmtree(old)
        info = f"{name}-{version}.dist-info"
        files = {f"{name}/__init__.py": f"K = {version}", f"{info}/METADATA": f"Version: {version}"}
        write(packages, files | {f"{info}/RECORD": "".join(f"{file},,\n" for file in files)})

    install("kinetics", 1)
    install("unused", 1)
    write(tmp_path, {"m.py": "from kinetics import K\ndef f(x1, x2, x3):\n    return K"})
    model = FUNCTION | {"interpreter": "chem/bin/python"}
    simulate(tmp_path, model, 2)
    install("unused", 2)
    install("kinetics", 1)
    assert simulate(tmp_path, model, 2)[1] == 0
    install("kinetics", 22)
    asks_about("kinetics-1", tmp_path, model)


def test_another_interpreter_in_the_same_place_is_asked_about(tmp_path):
    write(tmp_path, {"m.py": "def f(x1, x2, x3):\n    return x1"})
    model = FUNCTION | {"interpreter": "./python"}
    program(tmp_path / "python", f'exec {sys.executable} "$@"')
    simulate(tmp_path, model, 2)
    program(tmp_path / "python", f'exec {sys.executable} -O "$@"')
    asks_about("the Python program", tmp_path, model)


def test_what_the_simulator_writes_and_what_it_never_uses_are_no_part_of_it(tmp_path):
    source = '''"""See notes.txt."""
import os, tempfile
log = open("log.txt", "a")  # as notes.txt says
def f(x1, x2, x3):
    print(x1, file=log)
    count = int(open("count").read())
    open("count", "w").write(str(count + 1))
    os.system(f"echo {x1} >> shell.log; echo {x2} > answer")
    with tempfile.TemporaryDirectory() as folder:
        os.system(f"cp answer {folder}/copy")
        open("/proc/uptime").read()
        return float(open(folder + "/copy").read()) + float(open("answer").read())
'''
    written = dict.fromkeys(["notes.txt", "log.txt", "count", "shell.log", "answer"], "0")
    write(tmp_path, written | {"m.py": source})
    runs = simulate(tmp_path, FUNCTION, 3)[0]
    assert runs.y[:, 0].tolist() == (2 * runs.x[:, 1]).tolist()
    write(tmp_path, dict.fromkeys(written, "7"))
    assert simulate(tmp_path, FUNCTION, 5)[1] == 2


def test_a_moved_study_repeats_nothing_and_still_sees_an_edit(tmp_path):
    source = WEIGHTED.replace("return", f"return float(open('{tmp_path}/' + 'far' + '.txt').read()) +")
    write(tmp_path, {"a/m.py": source, "a/weights.json": "[1, 0]", "far.txt": "1"})
    simulate(tmp_path / "a", FUNCTION, 2)
    moved = shutil.copytree(tmp_path / "a", tmp_path / "deeper/b", copy_function=shutil.copy)
    write(tmp_path, {"a/weights.json": "[5, 5]"})
    assert simulate(moved, FUNCTION, 2)[1] == 0
    write(tmp_path, {"far.txt": "2", "deeper/b/weights.json": "[0, 1]"})
    asks_about("far.txt and weights.json", moved, FUNCTION)


@pytest.mark.parametrize("edited_in_run", [1, 3])
def test_an_edit_during_the_study_stops_it_before_runs_are_mixed(tmp_path, edited_in_run):
    editor = f"echo >> calls; [ $(wc -l < calls) = {edited_in_run} ] && echo [0, 1] > weights.json"
    source = WEIGHTED.replace(
        "    return", f"    __import__('os').system({editor!r}.replace('~', ''))\n    return"
    )
    write(tmp_path, {"m.py": source.replace("weights.json", "wei~ghts.json"), "weights.json": "[1, 0]"})
    with pytest.raises(StudyError, match=r"weights.json was edited while.*ignore: \['weights.json'\]"):
        simulate(tmp_path, FUNCTION, 5)
    assert len(list(tmp_path.glob("out/store/*/runs/*/*.json"))) == edited_in_run - 1


def test_a_job_that_starts_after_an_edit_is_held_to_what_another_job_read(tmp_path):
    write(tmp_path, {"m.py": WEIGHTED, "weights.json": "[1, 0]"})
    loaded = load_content({"inputs": THREE, "model": FUNCTION}, tmp_path)
    first, second = (StoredRuns(loaded, tmp_path / "out", Repeats()).simulator for _ in range(2))
    second.host.guard.before_run()  # it has read the record before the first job adds to it
    with closing(first), closing(second):
        first.run(dict.fromkeys(THREE, 0.5), "", None)
        write(tmp_path, {"weights.json": "[0, 1]"})
        with pytest.raises(StudyError, match=r"weights\.json was edited"):
            second.run(dict.fromkeys(THREE, 0.5), "", None)


def test_an_ignored_file_may_change(tmp_path):
    write(tmp_path, {"m.py": WEIGHTED, "weights.json": "[1, 0]"})
    simulate(tmp_path, FUNCTION, 2)
    write(tmp_path, {"weights.json": "[1.0, 0]"})
    assert simulate(tmp_path, FUNCTION | {"ignore": "*.json"}, 3)[1] == 1


def test_declaring_an_opened_file_changes_nothing(tmp_path):
    write(tmp_path, {"m.py": WEIGHTED, "weights.json": "[1, 0]"})
    simulate(tmp_path, FUNCTION, 2)
    assert simulate(tmp_path, FUNCTION | {"files": "weights.json"}, 2)[1] == 0


def test_a_simulator_that_never_gave_a_result_is_mended_unasked(tmp_path):
    assert simulate(tmp_path, shell("exit 1", "{{x1}}"), 2)[0].failed.all()
    assert simulate(tmp_path, shell("echo 1", "{{x1}}"), 2)[1] == 2


def test_runs_that_are_stored_by_position_cannot_be_kept_for_another_order(tmp_path):
    write(tmp_path, {"m.py": "def f(x):\n    return x[:, 0]"})
    simulate(tmp_path, FUNCTION, 2)
    with pytest.raises(InputError, match="order or labels") as stop:
        simulate(tmp_path, FUNCTION, 2, dict(reversed(THREE.items())), changed="keep")
    assert "--keep-runs" not in str(stop.value)


def test_a_damaged_record_loses_no_run(tmp_path):
    model = shell("echo $1", "{{x1}}")
    simulate(tmp_path, model, 2)
    next(tmp_path.glob("out/store/*/identity.json")).write_text("{")
    asks_about("the command", tmp_path, model)
    assert simulate(tmp_path, model, 2, changed="keep")[1] == 0


def test_the_store_holds_no_argument_or_variable_in_clear(tmp_path):
    simulate(tmp_path, shell("echo $1", "{{x1}}", "--password=sesame", env={"TOKEN": "sesame"}), 2)
    write(
        tmp_path,
        {"m.py": "import os\ndef f(x1, x2, x3):\n    return os.system('true ' + os.environ['TOKEN'])"},
    )
    simulate(tmp_path, FUNCTION | {"env": {"TOKEN": "sesame"}}, 2, changed="new")
    stored = [path.read_bytes() for path in (tmp_path / "out/store").rglob("*") if path.is_file()]
    assert stored
    assert not any(b"sesame" in content for content in stored)


def test_the_users_own_sitecustomize_and_import_path_still_apply(tmp_path):
    write(tmp_path, {"lib/sitecustomize.py": "import builtins\nbuiltins.K = 4"})
    code = "import sys; print(K, sum('kbsi/simulators' in folder for folder in sys.path), len(sys.argv))"
    model = {"command": [sys.executable, "-c", code, "{{x1}}"], "env": {"PYTHONPATH": f"{tmp_path}/lib"}}
    assert simulate(tmp_path, model, 1)[0].y.tolist() == [[4, 0, 2]]


@given(st.text(), st.sampled_from([" ", "\n", "; ", "("]), st.sampled_from(["", ".m", ".py"]))
def test_a_named_file_is_found_whatever_follows_it(tmp_path_factory, after, separator, suffix):
    folder = tmp_path_factory.getbasetemp()
    write(folder, {"named.dat": json.dumps(1)})
    assert "named.dat" in Identity(folder=folder).named_in([f"named.dat{separator}{after}"], suffix=suffix)


def test_clearing_away_the_log_of_the_runs_changes_nothing(tmp_path):
    model = shell(f"echo >> {tmp_path}/calls; echo $1", "{{x1}}")
    simulate(tmp_path, model, 2)
    simulate(tmp_path, model, 2)
    (tmp_path / "calls").unlink()
    assert simulate(tmp_path, model, 3)[1] == 1


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"command": ["sh", "run.sh", "{{x1}}"]}, "run.sh is missing. Add it to model.files"),
        ({"command": ["./run.sh", "{{x1}}"], "files": "run.sh"}, r"Permission denied.*chmod \+x"),
        ({"command": ["./solver", "{{x1}}"]}, "must be listed in model.files"),
        (
            {"command": ["sh", "run.sh", "{{x1}}"], "files": ["run.sh", "case"], "directory": "case"},
            "give its path from model.directory",
        ),
    ],
)
def test_a_program_that_no_run_can_start_stops_the_study_and_stores_nothing(tmp_path, model, words):
    write(tmp_path, {"run.sh": "#!/bin/sh\necho 1", "case/mesh": ""})
    with pytest.raises(InputError, match=words):
        simulate(tmp_path, model)
    assert not list(tmp_path.glob("out/store/*/runs"))


def test_a_decks_words_are_not_taken_for_programs(tmp_path, on_the_path):
    write(tmp_path, {"deck": "solver\n{{x1}}"})
    program(tmp_path / "bin/solver", "echo 1")
    model = {"command": ["cat", "deck"], "templates": "deck"}
    simulate(tmp_path, model, 2)
    program(tmp_path / "bin/solver", "echo 2")
    assert simulate(tmp_path, model, 2)[1] == 0


def test_a_log_that_appears_after_the_first_start_is_no_part_of_the_simulator(tmp_path):
    model = shell(f"echo >> {tmp_path}/log; echo $1", "{{x1}}")
    simulate(tmp_path, model, 2)
    for _ in range(2):  # starts that make no run, as while another job makes them
        (tmp_path / "log").write_text((tmp_path / "log").read_text() + "more")
        assert simulate(tmp_path, model, 2)[1] == 0
