"""Files that were pasted, or saved on another system, give what their originals give."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from kbsi import InputError
from kbsi.simulators.field_readers import on_a_grid
from kbsi.study.loading import load_studies
from kbsi.study.observed_files import observations_in, with_observed_tables
from kbsi.tables.dataset import dataset_from
from kbsi.tables.reading import read_table
from kbsi.tables.table import Choices
from tests.support.helpers import steps_in

LABEL = "pré"
DECOMPOSED = unicodedata.normalize("NFD", LABEL)
NUMBERS = np.random.default_rng(0).random((30, 2)).round(4)


def saved(folder, text, name="table.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def runs_in(path):
    return dataset_from(read_table(path, wanted=["y"]), None, Choices(outputs=["y"]))


def table_with(labels):
    return "soil,a,y\n" + "".join(f"{labels[k % len(labels)]},{a},{y}\n" for k, (a, y) in enumerate(NUMBERS))


def test_both_forms_of_an_accent_are_one_label(tmp_path):
    runs = runs_in(saved(tmp_path, table_with([LABEL, "clay", DECOMPOSED])))
    assert runs.inputs["soil"].tolist() == [LABEL, "clay", LABEL] * 10


@pytest.mark.parametrize("declared", [LABEL, DECOMPOSED])
def test_a_declared_label_matches_both_forms(tmp_path, declared):
    saved(tmp_path, table_with([LABEL, "clay", DECOMPOSED]))
    text = (
        f"inputs:\n  soil: {{distribution: categorical, values: [clay, {declared}]}}\n  a:\n"
        "outputs: y\nmodel: {data: table.csv}\n"
    )
    (loaded,) = load_studies(saved(tmp_path, text, "study.yaml"))
    assert loaded.table.x[:, 0].tolist() == [1, 0, 1] * 10


def test_both_forms_of_an_accent_are_one_place_of_a_field():
    places = {"x": np.array([0, 0, 1, 1]), "zone": np.array(["bois", LABEL, "bois", DECOMPOSED])}
    assert on_a_grid(np.arange(4.0), pd.DataFrame(places), "table").values.tolist() == [[0, 1], [2, 3]]


def test_observations_name_outputs_and_places_as_headers_do(tmp_path):
    path = saved(
        tmp_path, f"output,value,std\n{DECOMPOSED},1.5,0.1\npeak\u00a0flow,2.5,0.1\n{LABEL},1.6,0.1\n"
    )
    found = {name: own["table"]["value"].tolist() for name, own in observations_in(path).items()}
    assert found == {LABEL: [1.5, 1.6], "peak flow": [2.5]}

    saved(tmp_path, f"zone,head,std\n{DECOMPOSED},1.5,0.1\nbois,2.5,0.1\n")
    content, _ = with_observed_tables({"observations": {"head": {"file": "table.csv"}}}, tmp_path)
    assert content["observations"]["head"]["table"]["zone"] == [LABEL, "bois"]


def test_an_observation_without_an_output_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3: output is blank"):
        observations_in(saved(tmp_path, "output,value,std\ny,1.5,0.1\n,2.5,0.1\n"))


def test_a_study_with_decomposed_accents_finds_its_inputs(tmp_path):
    law = "{distribution: uniform, low: 0, high: 1}"
    text = (
        f"inputs: {{{DECOMPOSED}: {law}, b: {law}}}\nvary: [{DECOMPOSED}, b]\ngroups: {{g: [{DECOMPOSED}]}}\n"
        f"dependence: {{correlation: [[{DECOMPOSED}, b, 0.5]]}}\noutputs: y\n"
    )
    (loaded,) = load_studies(saved(tmp_path, text, "study.yaml"))
    assert loaded.study.settings.dependence.correlation == [(LABEL, "b", 0.5)]


def test_a_code_fence_is_no_part_of_a_table(tmp_path):
    runs = runs_in(saved(tmp_path, f"```csv\n{table_with(['clay', 'sand'])}```\n"))
    assert runs.y[:, 0].tolist() == NUMBERS[:, 1].tolist()


def test_a_code_fence_in_a_study_is_named(tmp_path):
    with pytest.raises(InputError, match=r"line 1: .*Remove the code fence"):
        load_studies(saved(tmp_path, "```yaml\nseed: 1\n```\n", "study.yaml"))


def test_steps_may_be_dates_with_a_month_name(tmp_path):
    rows = [
        f"{run},{run / 7},{day},{run + 0.5}\n" for run in range(4) for day in ("30 Jan 2024", "2 Feb 2024")
    ]
    assert steps_in(runs_in(saved(tmp_path, "run,a,date,y\n" + "".join(rows))), "y") == [0, 3]


def test_an_observed_output_may_be_named_total(tmp_path):
    path = saved(tmp_path, "output,value,std\nnorth,1.5,0.1\nsouth,2.5,0.1\ntotal,4,0.2\n")
    assert list(observations_in(path)) == ["north", "south", "total"]


def test_observations_with_two_readings_are_offered_no_option_of_the_runs(tmp_path):
    with pytest.raises(InputError, match=r"thousands\. Save the observations as CSV") as error:
        observations_in(saved(tmp_path, "output;value;std\ny;1,250;2\n"))
    assert "--decimal" not in str(error.value)
