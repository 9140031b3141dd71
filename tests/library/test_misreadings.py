"""Files that look like what they are not: read rightly, or with a message that names the option."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crnpf
from support import network, no_warning, table

FILES = Path(__file__).parent / "awkward"


def model_of(name, **changes):
    return crnpf.load_model(FILES / f"{name}.yaml").replace(**changes)


def log_likelihood(model, source, **options):
    with no_warning():
        data = crnpf.read_observations(
            FILES / source if isinstance(source, str) else source, model, **options
        )
        return float(crnpf.exact_filter(model, data)["log_likelihood"])


def spots_given_rate(cells, rate):
    return stats.poisson.logpmf(cells["spots"], rate * (1 - np.exp(-cells["time"] / 2))).sum()


@pytest.mark.parametrize(
    ("model", "file", "message"),
    [
        ("spots", "labelled_cells.csv", "--snapshots.*--series cell"),
        ("spots", "unlabelled_cells.csv", "--snapshots"),
        ("dose", "dose.csv", r"inputs: \[dose\]"),
        ("weekly_deaths", "weekly_deaths.csv", "resets: {D: deaths}"),
    ],
)
def test_a_lookalike_gets_a_warning(model, file, message):
    with pytest.warns(crnpf.CrnpfWarning, match=message):
        crnpf.read_observations(FILES / file, model_of(model), t_start=0)


@pytest.mark.parametrize("counts", ["cells", "frequency", "wells"])
@pytest.mark.parametrize("snapshots", [False, True])
def test_an_ignored_column_of_counts_is_named(counts, snapshots):
    histogram = table(1, spots=range(10), **{counts: [9, 30, 41, 35, 20, 12, 5, 0, 2, 1]})
    with pytest.warns(crnpf.CrnpfWarning, match=f"--count {counts}"):
        crnpf.read_observations(histogram, model_of("spots"), t_start=0, snapshots=snapshots)


@pytest.mark.parametrize(
    ("model", "file", "options", "message"),
    [
        ("incidence", "dated_weeks.csv", {"time_unit": "day"}, "length 0.*--t-start"),
        ("incidence", "two_countries.csv", {}, "--series country"),
        ("incidence", "two_countries.csv", {"time_unit": "day"}, "--series country"),
        ("birth_death", "long_format.tsv", {}, "one column for each reading"),
    ],
)
def test_a_refusal_names_the_cause(model, file, options, message):
    with pytest.raises(crnpf.InputError, match=message):
        crnpf.read_observations(FILES / file, model_of(model), **options)


@pytest.mark.parametrize("options", [{"snapshots": True}, {"series": "cell"}])
def test_cells_seen_once(options):
    found = log_likelihood(model_of("spots", values={"k": 5}), "labelled_cells.csv", t_start=0, **options)
    assert found == pytest.approx(spots_given_rate(pd.read_csv(FILES / "labelled_cells.csv"), 5), abs=1e-7)


def test_a_dose_for_each_series():
    cells = pd.read_csv(FILES / "dose.csv")
    found = log_likelihood(model_of("dose", values={"k": 5}, inputs=["dose"]), "dose.csv", t_start=0)
    assert found == pytest.approx(spots_given_rate(cells, 5 * cells["dose"]), abs=1e-7)


def test_weekly_totals_beside_daily_ones():
    document = model_of("weekly_deaths", values={"mu": 1}).to_dict() | {
        "resets": {"C": "cases", "D": "deaths"}
    }
    days = pd.read_csv(FILES / "weekly_deaths.csv")
    expected = (
        stats.poisson.logpmf(days["cases"], 1).sum()
        + stats.poisson.logpmf(days["deaths"].dropna(), 3.5).sum()
    )
    model = crnpf.load_model(crnpf.load_model(document).to_dict())
    assert log_likelihood(model, "weekly_deaths.csv", t_start=0) == pytest.approx(expected, abs=1e-7)


SLOW_SPOTS = {"values": {"k": 0.1, "g": 0.01}, "readings": {"spots": "normal(M, 1)"}}


@pytest.mark.parametrize(
    ("model", "changes", "file", "options", "expected"),
    [
        ("spots", SLOW_SPOTS, "elapsed.csv", {"time_unit": "minute", "date_format": "%H:%M"}, -5.43196),
        ("birth_death", {"inputs": "sd", "readings": {"y": "normal(M, sd)"}}, "error_bars.csv", {}, -3.64002),
        ("birth_death", {}, "below_limit.csv", {}, -5.56186),
        ("birth_death", {}, "unsorted.csv", {}, -5.92549),
        ("incidence", {"values": {"lam": 3}}, "week.csv", {}, -3.97675),
    ],
)
def test_files_that_were_refused_or_misread(model, changes, file, options, expected):
    found = log_likelihood(model_of(model, **changes), file, t_start=0, **options)
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("start", ["2024-03-01", 0])
def test_a_date_and_a_time_of_day_are_joined(start):
    data = crnpf.read_observations(
        FILES / "date_and_time.csv", model_of("birth_death"), time_unit="day", t_start=start
    )
    np.testing.assert_allclose(data.readings.times, np.arange(4) + 9 / 24)
    assert data.ignored == ()


def test_dates_in_any_order_count_from_the_earliest():
    rows = pd.DataFrame({"date": ["2024-03-04", "2024-03-01", "2024-03-02"], "y": [3, 1, 2]})
    data = crnpf.read_observations(rows, model_of("birth_death"), time_unit="day")
    assert (data.readings.times.tolist(), data.readings.values.ravel().tolist()) == ([0, 1, 3], [1, 2, 3])


def test_bins_that_overlap_get_a_warning():
    with pytest.warns(crnpf.CrnpfWarning, match="both hold 5"):
        crnpf.read_observations(table(1, spots=["0..5", "5..10"], n=3), model_of("spots"), count="n")


def test_ordinary_files_get_no_warning():
    rows = table([1, 2, 3, 4], cases=[1, None, 2, 0], note=["a", "b", "a", "b"], weekday=[1, 2, 3, 4])
    with no_warning():
        assert crnpf.read_observations(rows, model_of("incidence"), t_start=0).ignored == ("note", "weekday")


def test_messages_say_how_to_write_a_model():
    with pytest.raises(crnpf.InputError, match=r"round\(N0\), or poisson\(N0\)"):
        crnpf.infer(model_of("unknown_start"), FILES / "unknown_start.csv", t_start=0)
    with pytest.raises(crnpf.InputError, match="`inputs`"):
        model_of("birth_death", readings={"y": "normal(M, sd)"})
    with pytest.raises(crnpf.InputError, match="must be the whole of it"):
        model_of("birth_death", readings={"y": "M + normal(0, 1)"})
    rounded = network({"X": "round(2.5) + round(round)"}, {"X -> 0": 1}, parameters={"round": 1.4})
    assert crnpf.simulate(rounded, times=[0])["count"].item() == 4


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *[
            ("5..9", (5, 9, 0)),
            (" 5 .. 9", (5, 9, 0)),
            ("-1.5..-.5", (-1.5, -0.5, 0)),
            ("1,5..2,5", (1.5, 2.5, 0)),
        ],
        *[
            ("<2", (-np.inf, 2, 1)),
            ("<= 2", (-np.inf, 2, 0)),
            ("≤2", (-np.inf, 2, 0)),
            ("=<2", (-np.inf, 2, 0)),
        ],
        *[
            (">30", (30, np.inf, 1)),
            ("=>3e1", (30, np.inf, 0)),
            ("'>=30", (30, np.inf, 0)),
            ('="<2"', (-np.inf, 2, 1)),
        ],
    ],
)
def test_ranges_as_people_type_them(cell, expected):
    data = crnpf.read_observations(table([0], y=[cell]), model_of("birth_death"))
    assert tuple(data.readings.ranges[0, 0]) == expected


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        *[
            ("9..5", "lower end"),
            ("5-9", r"5\.\.9"),
            ("30+", ">=30"),
            ("1...5", r"5\.\.9"),
            ("<", "finite number"),
        ],
        *[("<0", "never negative"), ("2.2..2.8", "whole number"), ("5..", "finite number")],
    ],
)
def test_ranges_that_cannot_be(cell, message):
    with pytest.raises(crnpf.InputError, match=f"row 1.*{message}"):
        crnpf.read_observations(table([0], spots=[cell]), model_of("spots"))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, 0.5], "whole number"),
        (["7", "2.000"], "thousands"),
        ([1, None], "missing"),
        ([0, 0], "no row has"),
    ],
)
def test_counts_that_cannot_be(counts, message):
    with pytest.raises(crnpf.InputError, match=message):
        crnpf.read_observations(table(1, spots=[1, 2], n=counts), model_of("spots"), count="n")
