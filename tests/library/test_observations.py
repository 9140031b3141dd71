import contextlib
import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import crnpf
from support import network, table

MODEL = network({"I": 5, "E": 3}, {"E -> I": 1, "I -> 0": 1}, ["I"])
CLEAN = "time,I\n0,5\n0.25,6\n0.25,7\n1.5,7\n2.125,6\n4,6\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return crnpf.read_observations(tmp_path / "data.csv", MODEL, **options)

    return write_and_read


def assert_clean(path):
    assert path.times.tolist() == [0, 0.25, 0.25, 2.125]
    assert path.counts[:, 0].tolist() == [5, 6, 7, 6]
    assert path.end == 4


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": ("Température\n" + CLEAN).encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "time,I\n"
    + "".join(f'"{t.replace(".", ",")}",{n}\n' for t, n in (row.split(",") for row in CLEAN.split()[1:])),
    "old mac": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\r\n,\r\n\r\n"),
    "title": 'Ward 3, "east wing\n# time, I and notes\n\n' + CLEAN,
    "commented header": "# " + CLEAN.replace(",", " "),
    "header spelling": CLEAN.replace("time,I", " Time (s) , i "),
    "units row": CLEAN.replace("I\n", "I\n[s],people\n"),
    "t": CLEAN.replace("time", "t"),
    "extra columns": "".join(f"x,{row},note\n" for row in CLEAN.split()),
    "float counts": CLEAN.replace("\n", ".0\n").replace("I.0", "I"),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(read, form):
    assert_clean(read(FORMS[form]))


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("run 1")
    for row in [
        ["Ward 3"],
        [],
        ["Time", "I"],
        *([float(cell) for cell in row.split(",")] for row in CLEAN.split()[1:]),
    ]:
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    assert_clean(crnpf.read_observations(tmp_path / "data.xlsx", MODEL))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "data.xlsx")
    with pytest.raises(crnpf.InputError, match="pick one with --sheet"):
        crnpf.read_observations(tmp_path / "data.xlsx", MODEL)
    assert_clean(crnpf.read_observations(tmp_path / "data.xlsx", MODEL, sheet="run 1"))


def test_tables_in_memory():
    frame = table([0, 0.25, 0.25, 1.5, 2.125, 4], I=[5, 6, 7, 7, 6, 6])
    dated = frame.assign(time=pd.Timestamp("2020-02-27") + pd.to_timedelta(frame["time"], "D")).set_index(
        "time"
    )
    for source in (
        frame,
        frame.set_index("time"),
        xr.Dataset({"I": ("time", frame["I"])}, {"time": frame["time"]}),
        dated,
    ):
        assert_clean(crnpf.read_observations(source, MODEL, time_unit="day" if source is dated else None))


def dated(form, start=datetime.datetime(2020, 3, 11)):
    rows = (row.split(",") for row in CLEAN.split()[1:])
    return "date,I\n" + "".join(
        f"{start + datetime.timedelta(float(time)):{form}},{count}\n" for time, count in rows
    )


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d %b %Y %H:%M"])
def test_dates(read, form):
    assert_clean(read(dated(form), time_unit="days"))
    with pytest.raises(crnpf.InputError, match="--time-unit"):
        read(dated(form))


def test_a_spreadsheets_day_numbers(read):
    path = read("date,I\n43891,5\n43891.5,6\n", time_unit="hour")
    assert path.times.tolist() == [0, 12]


def test_an_ambiguous_date_is_not_guessed(read):
    text = dated("%d/%m/%Y %H:%M", datetime.datetime(2020, 3, 1))
    with pytest.raises(crnpf.InputError, match="day or the month first"):
        read(text, time_unit="day")
    assert_clean(read(text, time_unit="day", date_format="%d/%m/%Y %H:%M"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.5,7", "0.1,7", "row 5: time goes backwards"),
        ("1.5,7", "1.5,", "row 5: the count of I is missing"),
        ("1.5,7", ",7", "row 5: the time is missing"),
        ("1.5,7", "1.5,7.5", "row 5: the count of I is 7.5"),
        ("1.5,7", "inf,7", "row 5: .*not a finite number"),
        ("1.5,7", "1.5,9", r"no single reaction explains .*row 5, I: 7 -> 9"),
        ("1.5,7", "1,5,7", "row 5 has more numbers"),
        ("1.5,7", '"1.5,7', "row 5: a quote"),
        ("0,5", "0,4", "row 2: the first row has I = 4, but the model starts it at 5"),
        ("time,I", "time,E", "no column named I"),
        ("time,I", "time,I,I", "could both be I"),
        (CLEAN, "time\tI\n0\t5\n1,250\t6\n", "row 3: .*--decimal"),
        (CLEAN, "time,I\n", "no rows"),
        (CLEAN, "", "empty"),
        (CLEAN, "time,I\n0,5\n1,6\n2,9\n3,7\n4,2\n5,2\n", "row 4.*look like snapshots"),
    ],
)
def test_errors_name_the_row(read, old, new, message):
    with pytest.raises(crnpf.InputError, match=message):
        read(CLEAN.replace(old, new))


def test_snapshots_that_could_be_jumps_get_a_warning(read):
    with pytest.warns(crnpf.CrnpfWarning, match="snapshots"):
        read("time,I\n0,5\n1,6\n2,6\n3,7\n4,6\n5,6\n")


def test_letter_case_never_picks_another_species():
    model = network({"a": 1, "A": 1, "T": 0}, {"a -> A": 1}, ["A"])
    with pytest.raises(crnpf.InputError, match="no column named A"):
        crnpf.read_observations(table([0], a=[1]), model)
    frame = pd.DataFrame({"T": [7, 7], "t": [0, 2], "a": [1, 0], "A": [1, 2]})
    assert crnpf.read_observations(frame, model).times.tolist() == [0, 2]


@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 4),
    st.binary(max_size=3) | st.text(',;\t"\n-e.:/# 1').map(str.encode),
)
def test_a_damaged_file_gives_a_path_or_our_error(tmp_path_factory, few_particles, start, length, inserted):
    file = tmp_path_factory.getbasetemp() / "damaged.csv"
    file.write_bytes(CLEAN[:start].encode() + inserted + CLEAN[start + length :].encode())
    with contextlib.suppress(crnpf.InputError):
        path = crnpf.read_observations(file, MODEL)
        assert (np.diff(path.times) >= 0).all()
        assert (np.abs(np.diff(path.counts[:, 0])) == 1).all()
