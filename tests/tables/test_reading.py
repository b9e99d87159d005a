"""Each way of saving a table must give what its clean original gives, or a message that names the cause."""

import csv
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbsi import InputError
from kbsi.simulators.notation import Notation
from kbsi.tables import reading
from kbsi.tables.dataset import dataset_from
from kbsi.tables.numbers import parse_number
from kbsi.tables.reading import Dialect, from_memory, read_table
from kbsi.tables.table import Choices
from kbsi.tables.writing import write_csv

VALUES = np.random.default_rng(0).normal(size=(20, 3)).round(6) * [1, 1000, 1e-3]
FRAME = pd.DataFrame(VALUES, columns=["débit", "b", "y"])
CLEAN = FRAME.to_csv(index=False)
LINES = CLEAN.splitlines()
SUFFIXES = {b"PAR1": ".parquet", b"\x93NUM": ".npy", b"PK\x03\x04": ".xlsx"}


def dataset(tmp_path, *files, inputs=None, outputs=("y",), failed_value=(), **dialect):
    tables = []
    for k, content in enumerate(files):
        content = content.encode() if isinstance(content, str) else content
        path = tmp_path / f"t{k}{SUFFIXES.get(content[:4], '')}"
        path.write_bytes(content)
        tables.append(read_table(path, Dialect(**dialect), outputs or ()))
    return dataset_from(tables[0], [*tables, None][1], Choices(inputs or (), outputs or (), failed_value))


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def workbook(stream):
    with pd.ExcelWriter(stream, engine="openpyxl") as book:
        pd.DataFrame({"note": ["read me"]}).to_excel(book, sheet_name="About")
        FRAME.to_excel(book, sheet_name="Runs", startrow=2, startcol=1, index=False)
        book.sheets["Runs"]["A1"] = "Campaign 7"


FORMS = {
    "tsv": CLEAN.replace(",", "\t"),
    "aligned": FRAME.to_string(index=False, float_format="{:.17g}".format),
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "a code page in the title": "Essai n° 7\n".encode("cp1252") + CLEAN.encode(),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "comments": "# made by, the, solver\n" + "\n# remark\n".join(LINES),
    "title": "Campaign 7, final\n\n" + CLEAN,
    "padded title": "Campaign 7,,\n" + CLEAN,
    "units row": "\n".join([LINES[0], "[m],[s],[-]", *LINES[1:]]),
    "spaces": CLEAN.replace(",", " ,  "),
    "letter case": CLEAN.replace(",y", ",Y"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "pandas index": FRAME.to_csv(),
    "text ids": FRAME.set_index("job-" + FRAME.index.astype(str)).to_csv(index_label="Run ID"),
    "r row names": LINES[0] + "".join(f'\n"{k}",{line}' for k, line in enumerate(LINES[1:], 1)),
    "joined files": "\n".join([*LINES[:9], LINES[0], *LINES[9:]]),
    "commented header": "# " + CLEAN.replace(",", " "),
    "fortran": "\n".join(
        [LINES[0], *(",".join(f"{v:.17E}".replace("E", "D") for v in row) for row in VALUES)]
    ),
    "dakota": "%eval_id interface débit b y\n"
    + "".join(f"{k} NO_ID {line.replace(',', '  ')} \n" for k, line in enumerate(LINES[1:], 1)),
    "remarks": FRAME.assign(Remarks=["checked", "rerun"] * 10).to_csv(index=False),
    "xlsx": saved(workbook),
    "parquet": saved(FRAME.to_parquet),
}


def assert_clean(data, names=("débit", "b")):
    assert list(data.inputs) == list(names)
    assert np.column_stack([*data.inputs.values(), data.y]) == pytest.approx(VALUES, rel=1e-14)


@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_as_its_clean_twin(tmp_path, form):
    data = dataset(tmp_path, FORMS[form])
    if form == "dakota":
        assert set(data.inputs.pop("interface", ["NO_ID"])) == {"NO_ID"}
    assert_clean(data)


@pytest.mark.parametrize(
    "write", [np.save, np.savetxt, lambda stream, v: np.savetxt(stream, v, delimiter=",")]
)
def test_tables_without_a_header(tmp_path, write):
    whole, x, y = (
        saved(lambda stream, part=part: write(stream, part)) for part in (VALUES, VALUES[:, :2], VALUES[:, 2])
    )
    assert_clean(dataset(tmp_path, whole), ["x1", "x2"])
    assert_clean(dataset(tmp_path, whole, outputs=["3"]), ["x1", "x2"])
    assert_clean(dataset(tmp_path, x, y, outputs=None), ["x1", "x2"])
    assert_clean(dataset(tmp_path, x, y, inputs=["p", "q"], outputs=["r"]), ["p", "q"])


def test_two_tables_are_joined_by_id(tmp_path):
    x, y = (
        FRAME[["débit", "b"]].to_csv(index_label="id"),
        FRAME[["y"]].sample(frac=1, random_state=0).to_csv(index_label="ID"),
    )
    assert_clean(dataset(tmp_path, x, y))
    with pytest.raises(InputError, match=r"ID is '99'\. That id is not in"):
        dataset(tmp_path, x, y + "99,1.5\n")


def test_failed_runs_in_their_usual_forms(tmp_path):
    marks = ["", "NaN", "#DIV/0!", "ERROR: diverged", "-1", "inf"]
    lines = [line.rpartition(",")[0] + "," + mark for line, mark in zip(LINES[1:], marks, strict=False)]
    text = "\n".join([LINES[0], *lines, *LINES[7:]])
    assert sorted(dataset(tmp_path, text, failed_value=[-1]).reasons) == list(range(6))
    undeclared = dataset(tmp_path, text)
    assert "line 5" in undeclared.reasons[3]
    assert -1 in undeclared.y
    assert not dataset(tmp_path, CLEAN).notes


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("\n".join([*LINES[:5], "1,2", *LINES[5:]]), "line 6 has 2 values, but the other rows have 3"),
        ("\n".join([*LINES[:5], "1.2.3,2,3", *LINES[5:]]), "line 6: débit is '1.2.3'"),
        (FRAME.to_csv(index_label="run") + "Total,1,2,3\n", "line 22: .* --footer skip"),
        (re.sub(r"(?<![e\d])-([\d.e-]+)", r"(\1)", CLEAN), r"y is '\(0.000703735\)'. Write a plain number"),
        ("a;y\n1.5;2\n1,25;3\n", "mixes decimal marks"),
        ("a\ty\n1,234\t2\n5,678\t3\n", "decimals or thousands"),
        ("0,5\n1,25\n3,75\n", "two columns, or one number"),
        (CLEAN.replace(",y", ",yy"), "Did you mean 'yy'"),
        (CLEAN.replace(",b", ",y"), "2 columns named 'y'"),
        ("é,ü,ö,y\n".encode() + b"1,2,3,\xff\n", "is not UTF-8"),
        ("", "no rows of numbers"),
        (b"\x00\x01\x02\x03" * 50, "no text file"),
        (b"PK\x03\x04 broken", "cannot be read .File is not a zip"),
        (saved(lambda stream: np.save(stream, np.array([{}]))), "cannot be read .*Python objects"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        dataset(tmp_path, text)


def test_limits_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="more than 1,000,000 rows"):
        dataset(tmp_path, "1.5,2\n" * 1_000_002)
    with pytest.raises(InputError, match="more than 20,000 columns"):
        dataset(tmp_path, ("1.5," * 50_000 + "1\n") * 3)
    monkeypatch.setattr(reading, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        dataset(
            tmp_path,
            saved(
                lambda stream: zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED).writestr("a", "0" * 9000)
            ),
        )


NAMES = st.text("abcé (),[]/µ=", min_size=1, max_size=8).map(lambda name: " ".join(f"v{name}".split()))
NUMBERS = st.floats(-1e12, 1e12).filter(lambda value: value % 1)


@given(
    st.lists(NAMES, min_size=2, max_size=4, unique_by=str.casefold),
    st.data(),
    st.sampled_from([",", ";", "\t", "|", " "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["", "Title", "# remark"]),
)
def test_random_tables_survive_random_dialects(
    tmp_path_factory, names, data, delimiter, encoding, end, comma, quoting, top
):
    rows = data.draw(
        st.lists(st.lists(NUMBERS, min_size=len(names), max_size=len(names)), min_size=3, max_size=8)
    )
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, lineterminator=end, quoting=quoting)
    writer.writerows(
        [names, *([f"{value:.17e}".replace(".", "," if comma else ".") for value in row] for row in rows)]
    )
    path = tmp_path_factory.mktemp("table") / "t.csv"
    path.write_bytes((top + end + stream.getvalue()).encode(encoding))
    table = read_table(path)
    assert list(table.cells) == names
    assert table.numbers.values.tolist() == rows


@given(st.binary(max_size=60) | st.text('01.,;"\t\n #a-e', max_size=60).map(str.encode))
def test_any_bytes_are_read_or_refused(tmp_path_factory, content):
    try:
        data = dataset(tmp_path_factory.mktemp("table"), content)
    except InputError:
        return
    assert len(data.ids) == len(data.y) > 0


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_read_back_exactly(value):
    assert parse_number(repr(value)) == parse_number(f"{value:.17E}".replace("E", "D")) == value
    assert Notation().numbers([repr(value)], "y") == [value]


def test_odd_numbers():
    assert [parse_number(text) for text in ("1.5-100", "−2", "1,234.5", "1_0", "0x10", "1.5 m")] == [
        1.5e-100,
        -2,
        1234.5,
        None,
        None,
        None,
    ]
    assert parse_number("1.234,5", ",") == 1234.5


def test_formulas_stay_text_and_read_back(tmp_path):
    write_csv(tmp_path / "t.csv", pd.DataFrame({"=1+1": [-1.5, 2.0], "@x": ["+a", "-b"]}))
    assert (tmp_path / "t.csv").read_text() == "'=1+1,'@x\n-1.5,'+a\n2.0,'-b\n"
    assert read_table(tmp_path / "t.csv").cells.iloc[0].to_dict() == {"=1+1": -1.5, "@x": "+a"}


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_numeric_cell_stays_a_number_beside_text(tmp_path, decimal):
    frame = pd.DataFrame({"a": [1.234, 2.5, "3,5", 1e-7], "y": [1, 2, 3, "4,25"]})
    content = saved(lambda stream: frame.to_excel(stream, index=False))
    for table in (
        dataset(tmp_path, content, decimal=decimal),
        dataset_from(from_memory(frame, "x"), None, Choices(outputs=["y"])),
    ):
        assert (table.inputs["a"].tolist(), table.y[-1, 0]) == ([1.234, 2.5, 3.5, 1e-7], 4.25)
    with pytest.raises(InputError, match="decimals or thousands"):
        from_memory({"a": ["1,234", "2,345"]}, "x")


def test_a_decimal_comma_that_first_shows_far_down_counts(tmp_path):
    text = "a;y\n" + "1;0\n" * 6000 + "2;0,5\n3;1,250\n" * 1000
    assert set(dataset(tmp_path, text).y.flat) == {0, 0.5, 1.25}


def test_an_empty_column_in_memory_is_set_aside():
    assert_clean(dataset_from(from_memory(FRAME.assign(unused=None), "x"), None, Choices(outputs=["y"])))


def test_a_long_log_above_a_table_is_not_read_in_its_place(tmp_path):
    with pytest.raises(InputError, match="other text after line 6000"):
        dataset(tmp_path, "step 3 0.5\n" * 6000 + CLEAN + "1.5,2,3\n" * 9000)
