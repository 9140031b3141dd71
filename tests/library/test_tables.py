"""Labels in files: the tables of a model, and data with a column for each label or in long form."""

import io
import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest

import crnpf

# One cell of the data is missing on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:row . has no value of")

INDICES = {"age": ["0-4", "5-14", "65+"], "sex": ["f", "m"], "k": "1..2", "j": "k"}
MATRIX = [1, 2, 3, 4, 5, 6.5]


@pytest.fixture
def values_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(name, content, file="table.csv"):
        (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        sections = {"species": {"X": 1}, "reactions": [{"equation": "X -> 0", "rate": 1}]}
        model = crnpf.load_model({"indices": INDICES, "parameters": {name: {"file": file}}, **sections})
        (tmp_path / file).unlink()
        assert crnpf.load_model(model.to_dict()) == model
        return list(model.parameters.values())

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n3,4\n5,6.5\n",
        "1 2\n3 4\n5 6.5",
        "f,m\n1,2\n3,4\n5,6.5\n",
        "age,m,f\n65+,6.5,5\n0-4,2,1\n5-14,4,3\n",
        '"","F","M"\r\n"0–4",1,2\r\n"5 - 14",3,4\r\n"65+",5,6.5\r\n',
        "\ufeff;f;m\n0-4;1;2\n5-14;3;4\n65+;5;6,5\n",
        "m,note,f,age\n2,x,1,0-4\n4,,3,5-14\n6.5,y,5,65+\nSource: a survey\n",
        "0-4\t1\t2\n5-14\t3\t4\n65+\t5\t6.5\n",
        "sex,age,value\nm,65+,6.5\nf,0-4,1\nm,0-4,2\nf,5-14,3\nm,5-14,4\nf,65+,5\n",
    ],
)
def test_ways_to_save_a_matrix(values_of, text):
    assert values_of("c[age, sex]", text) == MATRIX


def test_a_workbook(values_of):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [[None, "m", "f"], ["0-4", 2, 1], ["65+", 6.5, 5], ["5-14", 4, 3]]:
        book.active.append(row)
    book.save(file)
    assert values_of("c[age, sex]", file.getvalue(), "table.xlsx") == MATRIX


@pytest.mark.parametrize(
    "text",
    [
        "1\n2\n3\n",
        "size\n1\n2\n3\n",
        "size,age\n2,5-14\n1,0-4\n3,65+\n",
        "65+,3\n0-4,1\n5-14,2\n",
        "area,age,size\n9,5-14,2\n9,0-4,1\n9,65+,3\n",
        "id,group,size\n1,65+,3\n2,0-4,1\n3,5-14,2\n",
        "size,share,group\n3,0.5,65+\n1,0.2,0-4\n2,0.3,5-14\n",
        ",group,size\n0,65+,3\n1,0-4,1\n2,5-14,2\n",
        "year,group,size,note\n2020,65+,3,new\n2020,0-4,1,\n2020,5-14,2,old\n",
        "share,size\n0.2,1\n0.3,2\n0.5,3\n",
        "size\n1,0\n2,0\n3,0\n",
    ],
)
def test_ways_to_save_a_column(values_of, text):
    assert values_of("size[age]", text) == [1, 2, 3]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("size[age]", "id,group,size\n1,65-,3\n2,0-4,1\n3,5-14,2\n", "'65-' is no label"),
        ("size[age]", "age,size\n65+,3,000\n0-4,1,500\n5-14,900\n", "row 2 has 3 cells"),
        ("size[k]", "people,group\n20,2\n10,1\n", "'20' is no label"),
        ("c[sex, sex]", "11,12\n21,22\n", "sex twice"),
        ("size[k]", "1,10\n3,20\n", "'3' is no label"),
        ("size[k]", "id,group,size\n1,2,20\n2,1,10\n", "head the right one k"),
    ],
)
def test_a_faulty_column_is_refused(values_of, name, text, message):
    with pytest.raises(crnpf.InputError, match=message):
        values_of(name, text)


def test_a_matrix_that_looks_transposed(values_of):
    with pytest.warns(crnpf.CrnpfWarning, match="rows are taken for k.*transposed"):
        assert values_of("m[k, j]", "j,1,2\n1,5,6\n2,7,8\n") == [5, 6, 7, 8]


@pytest.mark.parametrize("text", ["5,6\n7,8\n", "2,1\n8,7\n6,5\n", "2,8,7\n1,6,5\n", ",2,1\n1,6,5\n2,8,7\n"])
def test_labels_that_are_numbers(values_of, text):
    assert values_of("m[k, j]", text) == [5, 6, 7, 8]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,3,5\n2,4,6\n", "needs 3 rows"),
        ("1,2\n3,\n5,6\n", "row 2"),
        ("age,f,m\n0-4,1,2\n14-May,3,4\n65+,5,6\n", "row 3.*no label.*taken a label for a date"),
        ("age,f,x\n0-4,1,2\n5-14,3,4\n65+,5,6\n", "'x' is no label of the index sex"),
        ("age,f,m\n0-4,1,2\n0-4,3,4\n65+,5,6\n", "lacks the label '5-14'"),
        ("age,sex,c\n0-4,f,1\n0-4,f,2\n", "row 3 has the labels of an earlier row"),
        ("age,f,m\n0-4,1,2\n0-4,1,3\n5-14,3,4\n65+,5,6\n", "'0-4' of age more than once"),
        ("age,sex,c\n0-4,f,1\n", "no row for age = 0-4, sex = m"),
        ("", "table.csv"),
    ],
)
def test_a_faulty_table_is_refused(values_of, text, message):
    with pytest.raises(crnpf.InputError, match=message):
        values_of("c[age, sex]", text)


MODEL = crnpf.load_model(
    {
        "indices": {"age": ["0-4", "65+"]},
        "species": {"C[age]": 0},
        "inputs": ["heat", "size[age]"],
        "reactions": [{"equation": "0 -> C[age]", "propensity": "heat * size[age]"}],
        "readings": {"cases[age]": "poisson(C[age])"},
        "resets": ["C[age]"],
    }
)
WIDE = "day,heat,size[0-4],size[65+],cases[0-4],cases[65+]\n7,1,3,4,5,6\n14,2,3,4,,<8\n21,2,9,4,1,0\n"
HEADER = "day,age,heat,size,cases"
LONG = ["7,0-4,1,3,5", "7,65+,1,4,6", "14,65+,2,4,<8", "21,0-4,2,9,1", "21,65+,,4,0"]


@pytest.fixture
def read(tmp_path):
    def observations(*lines, **options):
        (tmp_path / "data.csv").write_text("\n".join(lines))
        return crnpf.read_observations(tmp_path / "data.csv", MODEL, **options or {"t_start": 0})

    return observations


def assert_same(first, second):
    for part in ("times", "values", "ranges", "inputs", "resets"):
        np.testing.assert_array_equal(getattr(first.readings, part), getattr(second.readings, part))
    np.testing.assert_array_equal(first.inputs.at(np.arange(25.0)), second.inputs.at(np.arange(25.0)))


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [0, 3, 1, 2, 4], [1, 0, 2, 4, 3], [4, 3, 2, 1, 0]])
def test_long_form_is_read_as_wide(read, order):
    wide = read(WIDE)
    np.testing.assert_array_equal(wide.readings.values, [[5, 6], [np.nan, np.nan], [1, 0]])
    assert_same(read(HEADER, *(LONG[row] for row in order)), wide)


def test_long_form_of_several_series_and_in_a_data_frame(read):
    rows = [f"{town},{row}" for row in LONG for town in "ab"]
    frame = pd.read_csv(io.StringIO("\n".join([f"series,{HEADER}", *rows])))
    found = crnpf.read_observations(frame, MODEL, t_start=0)
    assert [each.label for each in found] == ["a", "b"]
    for each in found:
        assert_same(each, read(WIDE))


def test_weeks_that_cross_new_year_are_judged_within_a_label(read):
    weeks = itertools.product(["0-4", "65+"], ["2019-W51", "2019-W52", "2020-W01"])
    rows = [f"{week},{age},1,1,{cases}" for cases, (age, week) in enumerate(weeks)]
    found = read("week,age,heat,size,cases", *rows, time_unit="day", t_start="2019-W49")
    assert found.readings.values.tolist() == [[0, 3], [1, 4], [2, 5]]
    assert np.diff(found.readings.times).tolist() == [7, 7]


@pytest.mark.filterwarnings("ignore:row .* was taken for New Year")
@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("week,age", ["51,0-4", "52,0-4", "1,0-4", "1,65+", "2,0-4", "2,65+"]),
        ("week,age", ["51,0-4", "52,0-4", "1,0-4", "2,0-4", "1,65+", "2,65+"]),
        ("week,age", ["2,65+", "1,65+", "2,0-4", "1,0-4", "52,0-4", "51,0-4"]),
        ("week,age", ["51,0-4", "52,0-4", "1,65+", "2,65+"]),
        ("year,week,age", ["2022,1,65+", "2022,2,65+", "2021,51,0-4", "2021,52,0-4"]),
    ],
)
def test_a_label_that_begins_after_new_year(tmp_path, header, rows):
    sections = {"indices": {"age": ["0-4", "65+"]}, "species": {"X": 0}, "readings": {"y[age]": "poisson(X)"}}
    model = crnpf.load_model({**sections, "reactions": [{"equation": "0 -> X", "rate": 1}]})
    (tmp_path / "data.csv").write_text("\n".join([f"{header},y", *(f"{row},3" for row in rows)]))
    found = crnpf.read_observations(tmp_path / "data.csv", model).readings
    assert np.diff(found.times).tolist() == [1, 1, 1]
    assert found.taken[:, 1].tolist() == [False, False, True, True]


def test_a_label_that_could_be_in_either_year_is_refused(read):
    rows = [f"{week % 52 + 1},0-4,1,1,1" for week in range(80)] + ["5,65+,1,1,1", "6,65+,1,1,1"]
    with pytest.raises(crnpf.InputError, match=r"row 82.*list the rows by time"):
        read("week,age,heat,size,cases", *rows)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("28,5-14,2,4,1", "row 7: '5-14' is no label of the index age"),
        ("28,,2,,1", "row 7: 'cases' has a value, but no age"),
        ("14,0-4,3,3,1", "same time but different values of 'heat'.*every age"),
        ("28,65+,2,4,1.5", r"row 7.*cases\[65\+\].*whole number"),
    ],
)
def test_a_faulty_row_is_named(read, row, message):
    with pytest.raises(crnpf.InputError, match=message):
        read(HEADER, *LONG, row)


def test_a_column_without_its_labels_is_refused(read):
    with pytest.raises(crnpf.InputError, match="age"):
        read("day,heat,size,cases", "7,1,3,5")
