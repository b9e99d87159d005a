"""The runs of earlier releases serve unasked, unless the simulator has changed or they may be wrong."""

import json
import os
import zipfile

import pytest

from kbsi import InputError
from kbsi.pipeline.plan import Repeats
from kbsi.pipeline.stored_runs import StoredRuns
from kbsi.simulators.store import digest
from kbsi.study.loading import load_studies
from tests.support.helpers import ROOT
from tests.support.simulating import shell, simulate, write


def unpacked(release, folder):
    zipfile.ZipFile(ROOT / f"tests/support/{release}.zip").extractall(folder)


def stored(folder, name, changed=None):
    """The number of good runs that the study finds in its store."""
    (loaded,) = load_studies(folder / f"{name}.yaml")
    store = StoredRuns(loaded, folder / "results" / name, Repeats(changed=changed)).store
    return sum(len(chunk.values) for chunk in store.good_runs())


def as_of_release(release, folder, **outcome):
    """Rewrites the store in the form that an earlier release gave it."""
    for path in folder.glob("out/store/*/runs/*/*.json"):
        keys = json.loads(path.read_text())
        record = {key: keys.pop(key) for key in ("format", "inputs", "readers", "fields")}
        del keys["checksum"], keys["revision"]
        record |= {"outcome": keys | outcome} | ({"revision": 1} if release == "0.3.0" else {})
        path.write_text(json.dumps(record | {"checksum": digest(record)}))
    (path,) = folder.glob("out/store/*/identity.json")
    record = {"format": 1, "identity": json.loads(path.read_text())["identity"]}
    path.write_text(json.dumps(record | ({} if release == "0.1.0" else {"kbsi": release})))


@pytest.mark.parametrize(
    ("release", "name", "edited"),
    [
        ("release-0.1", "command", "case/factor"),
        ("release-0.1", "keywords", "model.py"),
        ("release-0.1", "vectorised", "model.py"),
        ("rounds-0.2", "rounds", "model.py"),
        ("release-0.3", "rounds", "shape.py"),
        ("release-0.3", "levels", "deck.in"),
    ],
)
def test_a_store_opens_unasked_unless_what_it_recorded_has_changed(tmp_path, release, name, edited):
    unpacked(release, tmp_path)
    text, runs = (tmp_path / edited).read_text(), (tmp_path / "results" / name / "runs.csv").read_text()
    write(tmp_path, {edited: text + "\n"})
    with pytest.raises(InputError, match=rf"has changed \({edited.split('/')[0]}\)"):
        stored(tmp_path, name)
    write(tmp_path, {edited: text})
    assert stored(tmp_path, name) >= len(runs.splitlines()) - 1


def test_a_store_adopts_the_files_that_it_first_sees(tmp_path):
    unpacked("release-0.3", tmp_path)
    assert stored(tmp_path, "rounds") == 30
    write(tmp_path, {"weights.json": "[2, 1]"})
    with pytest.raises(InputError, match=r"has changed \(weights.json\)"):
        stored(tmp_path, "rounds")


def test_a_folder_that_parallel_runs_shared_and_wrote_in_is_asked_about(tmp_path):
    unpacked("release-0.1", tmp_path)
    os.utime(next(tmp_path.glob("results/command/store/*/identity.json")), (1000, 1000))
    os.utime(tmp_path / "case", (2000, 2000))  # a scratch file came and went
    with pytest.raises(InputError, match=r"(?s)may be wrong.*shared the folder case.*--keep-runs"):
        stored(tmp_path, "command")
    assert stored(tmp_path, "command", "keep") == stored(tmp_path, "command") > 0


def test_a_script_that_was_not_watched_and_is_newer_than_the_runs_is_asked_about(tmp_path):
    write(tmp_path, {"main.sh": f". {tmp_path}/k.sh; echo $K", "k.sh": "K=1"})
    model = {"command": ["sh", "main.sh", "{{x1}}"], "files": "main.sh"}
    simulate(tmp_path, model, 2)
    as_of_release("0.1.0", tmp_path)
    write(tmp_path, {"k.sh": "K=2"})
    os.utime(tmp_path / "k.sh", (2**32, 2**32))
    with pytest.raises(InputError, match=r"did not watch .*k.sh"):
        simulate(tmp_path, model, 2)
    assert simulate(tmp_path, model, 2, changed="new")[0].y.tolist() == [[2], [2]]


@pytest.mark.parametrize(("release", "doubted"), [("0.1.0", 2), ("0.2.0", 1), ("0.3.0", 0)])
def test_only_runs_whose_values_may_have_been_misread_are_asked_about(tmp_path, release, doubted):
    inputs = {"a": {"distribution": "categorical", "values": [1e-5, 1.2345678901234567e-05, 0.5, 2.5]}}
    model = {"command": ["cat", "deck"], "templates": ["deck"]}
    write(tmp_path, {"deck": "{{a}}"})
    simulate(tmp_path, model, 8, inputs)
    as_of_release(release, tmp_path)
    if doubted:
        with pytest.raises(InputError, match=f"^{doubted} runs? in .* without a point"):
            simulate(tmp_path, model, 8, inputs)
    assert simulate(tmp_path, model, 8, inputs, changed="new")[1] == doubted
    assert simulate(tmp_path, model, 8, inputs)[1:] == (0, "")


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
@pytest.mark.parametrize("kept", [True, False])
def test_a_run_is_read_again_where_its_files_are_kept(tmp_path, release, kept):
    model = shell("echo 0.5 > out", "{{x1}}", read={"y": {"file": "out", "regex": r"(\S+)"}})
    simulate(tmp_path, model, 3)
    as_of_release(release, tmp_path, values=[7.0])
    for path in () if kept else tmp_path.glob("out/store/*/folders/*/*/out"):
        path.unlink()
    runs, made, _ = simulate(tmp_path, model | {"suffixes": "spice"}, 3)
    assert (made, set(runs.y.flat)) == (0, {0.5 if kept else 7})


def test_a_guessed_reading_that_cannot_be_made_again_is_asked_about(tmp_path):
    model = shell("echo 0.012 > out", "{{x1}}", read={"y": {"file": "out", "regex": r"(\S+)"}}, keep=[])
    simulate(tmp_path, model, 3)
    as_of_release("0.3.0", tmp_path, remarks={"y": "y has the suffix m"})
    with pytest.raises(InputError, match="cannot be read again, and y has the suffix m"):
        simulate(tmp_path, model, 3)
    assert simulate(tmp_path, model, 3, changed="keep")[1] == 0
