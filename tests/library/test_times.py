"""Times as people and instruments write them: read rightly, or with a message that names the option."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crnpf
from support import EDGES, no_warning

CASES = [10, 7, 13, 10, 8, 11, 9, 12]
# Each week's reports are Poisson, with mean 20 * 0.5.
EIGHT_WEEKS = stats.poisson.logpmf(CASES, 10).sum()
NEW_YEAR = [(2022, 49), (2022, 50), (2022, 51), (2022, 52), (2023, 1), (2023, 2), (2023, 3), (2023, 4)]
GLOW, INCIDENCE, CONTACT, WEEKLY = (
    crnpf.load_model(EDGES / f"{name}.yaml") for name in ("glow", "incidence", "contact", "weekly")
)


def log_likelihood(model, source, **options):
    data = crnpf.read_observations(EDGES / source if isinstance(source, str) else source, model, **options)
    return float(crnpf.exact_filter(model, data)["log_likelihood"].sum())


def times_of(columns, **options):
    """Return each row's time since the start, in the rows' own order."""
    frame = pd.DataFrame(columns)
    frame["glow"] = np.arange(len(frame), dtype=float)
    found = crnpf.read_observations(frame, GLOW, **options)
    times = np.empty(len(frame))
    for each in found if isinstance(found, list) else [found]:
        times[each.readings.rows - 1] = each.readings.times - np.nan_to_num(each.start)
    return times


def assert_times(columns, expected, warning=None, **options):
    for order in (slice(None), slice(None, None, -1)):
        with pytest.warns(crnpf.CrnpfWarning, match=warning) if warning else no_warning():
            found = times_of({name: list(cells)[order] for name, cells in columns.items()}, **options)
        assert found == pytest.approx(np.asarray(expected, float)[order])


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("day_month_year.csv", {"t_start": "2021-03-27", "time_unit": "day"}),
        ("day_month_year.csv", {"t_start": "27/03/2021", "time_unit": "day", "date_format": "%d/%m/%Y"}),
        ("day_month_year.csv", {"t_start": "2021-03-27", "time_unit": "day", "time": "dateRep"}),
        ("day_month_year.csv", {"t_start": -1, "time_unit": "day"}),
        ("epiweek.csv", {"t_start": "202248"}),
        ("epiweek.csv", {"t_start": 202248}),
        ("epiweek.csv", {"t_start": "2022-W48", "time_unit": "week"}),
        ("year_week.csv", {"t_start": "2022-W48", "time_unit": "week"}),
        ("year_week.csv", {"t_start": "202248"}),
        ("iso_week.csv", {"t_start": "2022-W48", "time_unit": "week"}),
    ],
)
def test_surveillance_files(file, options):
    with no_warning():
        assert log_likelihood(INCIDENCE, file, **options) == pytest.approx(EIGHT_WEEKS, abs=1e-6)


def test_a_start_that_is_given_to_the_filter_is_read_like_the_rows():
    fit = crnpf.exact_filter(INCIDENCE, EDGES / "epiweek.csv", t_start=202248)
    assert float(fit["log_likelihood"]) == pytest.approx(EIGHT_WEEKS, abs=1e-6)


@pytest.mark.parametrize(
    ("file", "options", "warning", "expected"),
    [
        ("minutes_then_hours.tsv", {"time_unit": "hour"}, None, -14.3195),
        ("minutes_then_hours.tsv", {"time_unit": "hour", "date_format": "%M:%S"}, None, -14.3195),
        ("wrapped_24h.csv", {"time_unit": "hour"}, "row 6: .* midnight", -15.8579),
        ("over_24h.xlsx", {"time_unit": "hour"}, None, -15.8579),
        ("days_dot.csv", {"time_unit": "hour"}, None, -15.8579),
        ("footer.tsv", {"time_unit": "hour"}, "row 6: the block that begins with 'Results'", -7.6265),
        ("four_headers.csv", {"series": "TRACK_ID", "time": "POSITION_T"}, None, -9.9690),
    ],
)
def test_instruments_files(file, options, warning, expected):
    with pytest.warns(crnpf.CrnpfWarning, match=warning) if warning else no_warning():
        assert log_likelihood(GLOW, file, **options) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("header", ["week", "Epi Week", "year_week", "time", "date"])
@pytest.mark.parametrize(
    "form",
    [
        *(
            "{y}-W{w:02}",
            "{y}W{w:02}",
            "{y}-w{w}",
            "{y} W{w}",
            "{y}-{w:02}",
            "{y}/{w}",
            "{y}_{w:02}",
            "{y}{w:02}",
        ),
        *("W{w} {y}", "{w}/{y}", "KW {w:02}/{y}", "Week {w}, {y}", "{y} week {w}", "{y}-EW{w:02}"),
    ],
)
def test_weeks_in_one_column(header, form):
    cells = [form.format(y=year, w=week) for year, week in NEW_YEAR]
    for start in ("2022-W48", form.format(y=2022, w=48)):
        assert_times({header: cells}, 7 * np.arange(1, 9), t_start=start, time_unit="day")


YEARS, WEEKS = map(list, zip(*NEW_YEAR, strict=True))


@pytest.mark.parametrize(
    "columns",
    [
        {"Year": YEARS, "Week": WEEKS},
        {"MMWR Year": YEARS, "MMWR Week": WEEKS},
        {"year": YEARS, "week_no": [f"W{week:02}" for week in WEEKS]},
        {"yr": np.array(YEARS, float), "wk": [f"{week}.0" for week in WEEKS]},
        {"week": WEEKS},  # the start gives the year
        {"week": [f"{year}.{week:02}" for year, week in NEW_YEAR]},
        {"year": YEARS, "month": [12] * 4 + [1] * 4, "week": WEEKS},
        {"year": YEARS, "week": WEEKS, "date": pd.date_range("2022-12-10", periods=8, freq="7D")},
    ],
)
def test_weeks_over_columns(columns):
    assert_times(columns, np.arange(1, 9), t_start="2022-W48", time_unit="week")


def test_a_year_under_merged_cells():
    years = [2022, None, None, None, 2023, None, None, None]
    assert times_of({"year": years, "week": WEEKS}, t_start="2022-W48").tolist() == list(range(1, 9))


def test_weeks_without_a_year_count_on():
    assert_times({"week": WEEKS}, np.arange(1, 9), "from '52' to '1'.*New Year", t_start=48)
    assert_times({"week": [52, 53, 1, 2]}, [1, 2, 3, 4], "from '53' to '1'", t_start=51)
    assert_times({"day": [30, 31, 1, 2]}, [1, 2, 3, 4], "a new month", t_start=29)
    assert_times({"month": ["Nov", "Dec", "Jan"]}, [1, 2, 3], "New Year", t_start=10)


@pytest.mark.parametrize("year", range(2000, 2030))
def test_each_numbering_of_weeks_over_every_new_year(year):
    """An MMWR week, from Sunday to Saturday, belongs to the year of its Wednesday."""
    wednesdays = pd.date_range(f"{year}-12-01", periods=9, freq="W-WED")
    mmwr = [(day.year, (day.day_of_year - 1) // 7 + 1) for day in wednesdays]
    iso = [tuple(day.isocalendar())[:2] for day in wednesdays]
    for weeks, name in ((mmwr, "mmwrweek"), (iso, "isoweek")):
        start, *packed = (100 * each + week for each, week in weeks)
        assert_times({"epiweek": packed}, np.arange(1, 9), t_start=start, date_format=name)
        is_in_doubt = 53 not in dict.fromkeys(week for _, week in weeks) and 53 in [w for _, w in mmwr + iso]
        assert_times({"epiweek": packed}, np.arange(1, 9), "--date-format" * is_in_doubt, t_start=start)


def test_a_missing_week_53_is_a_gap():
    options = {"t_start": "2020-W51", "time_unit": "week"}
    assert_times({"week": ["2020-W52", "2021-W01"]}, [1, 3], **options)
    options["t_start"] = "2015-W51"
    assert_times({"week": ["2015-W52", "2016-W01"]}, [1, 3], "isoweek.*mmwrweek", **options)
    assert_times({"ISO week": [201552, 201601]}, [1, 3], **options)
    assert_times({"MMWR week": [201552, 201601]}, [1, 2], **options)


def test_weeks_that_are_counted_from_new_year():
    options = {"t_start": "2022-W51", "time_unit": "day"}
    assert_times({"week": [202252, 202253, 202301, 202302]}, [7, 14, 15, 22], "from 1 January", **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"month": ["2022-11", "2022-12", "2023-01", "2023-03"]},
        {"date": ["2022/11", "2022/12", "2023/1", "2023/3"]},
        {"time": ["11/2022", "12/2022", "01/2023", "03/2023"]},
        {"time": ["Nov-22", "Dec-22", "Jan-23", "Mar-23"]},
        {"date": ["November 2022", "December 2022", "January 2023", "March 2023"]},
        {"time": ["2022M11", "2022M12", "2023M01", "2023M03"]},
        {"month": [202211, 202212, 202301, 202303]},
        {"year": [2022, 2022, 2023, 2023], "month": [11, 12, 1, 3]},
        {"year": [2022, 2022, 2023, 2023], "month": ["Nov", "Dec.", "January", "mar"]},
        {"month": pd.to_datetime(["2022-11", "2022-12", "2023-01", "2023-03"])},
        {"month": pd.PeriodIndex(["2022-11", "2022-12", "2023-01", "2023-03"], freq="M")},
    ],
)
def test_months(columns):
    assert_times(columns, [1, 2, 3, 5], t_start="2022-10", time_unit="month")
    assert_times(columns, [31, 61, 92, 151], t_start="2022-10", time_unit="day")


def test_the_ends_of_months_are_whole_months_apart():
    assert_times({"date": ["2023-02-28", "2023-03-31"]}, [1, 2], t_start="2023-01-31", time_unit="month")


def test_monthly_totals_in_days_get_a_warning():
    frame = pd.DataFrame({"month": ["2023-01", "2023-02"], "cases": [300, 280]})
    with pytest.warns(crnpf.CrnpfWarning, match="the month before.*--time-unit month"):
        crnpf.read_observations(frame, INCIDENCE, t_start="2022-12", time_unit="day")


DAYS = pd.date_range("2020-02-27", periods=5)


@pytest.mark.parametrize(
    "columns",
    [
        {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day},
        {"Year": DAYS.year, "Month": DAYS.month_name(), "Day": DAYS.day},
        {"month": DAYS.month, "day": DAYS.day},
        {"year": DAYS.year, "day": DAYS.day_of_year},
        {"day": DAYS.strftime("%Y%m%d")},
        {"day": DAYS.day, "Date_reported": DAYS.strftime("%d.%m.%Y")},
        {"day": DAYS.day_name(), "date": DAYS},
        {"day": DAYS.day, "date": DAYS},
        {"day": range(5), "date": DAYS},
        {"report_date": DAYS.strftime("%Y-%m-%d")},
        {"date": DAYS.strftime("%G-W%V-%u")},
        {"day": (DAYS - pd.Timestamp("1899-12-30")).days},
    ],
)
def test_days(columns):
    assert_times(columns, np.arange(1, 6), t_start="2020-02-26", time_unit="day")


HOURS = pd.date_range("2020-12-31 10:00", periods=5, freq="7h")


@pytest.mark.parametrize(
    "columns",
    [
        {"date": HOURS.date, "hour": HOURS.hour},
        {
            "year": HOURS.year,
            "month": HOURS.month,
            "day": HOURS.day,
            "hour": HOURS.hour,
            "minute": HOURS.minute,
        },
        {"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "time": HOURS.time},
        {"Read date": HOURS.date, "time": HOURS.strftime("%H:%M")},
        {"date": HOURS.date, "time": HOURS.strftime("%I:%M %p")},
    ],
)
def test_dates_and_times_of_day(columns):
    assert_times(columns, 10 + 7 * np.arange(5), t_start="2020-12-31", time_unit="hour")


@pytest.mark.parametrize(
    "columns",
    [
        {"time": ["0:00", "14:30", "29:00"]},
        {"time": ["0", "14:30:00", "29:00:00"]},
        {"time": ["00:00:00", "14:30:00.0", "1.05:00:00"]},
        {"time": ["0:00:00", "14:30:00", "1:05:00:00"]},
        {"time": ["0:00:00", "14:30:00", "1 day, 5:00:00"]},
        {"time": ["0 days 00:00:00", "0 days 14:30:00", "1 days 05:00:00"]},
        {"time": ["00:00:00", "14:30:00", "1900-01-01 05:00:00"]},
        {"time": [datetime.time(0), datetime.time(14, 30), datetime.datetime(1904, 1, 2, 5)]},
        {"time": ["0 h", "14 h 30 min", "29 h"]},
        {"time": ["0s", "52200s", "104400s"]},
        {"time": ["0m", "14h30m", "1d5h"]},
        {"time": ["PT0S", "PT14H30M", "P1DT5H"]},
        {"time": ["0:00.0", "870:00.0", "1740:00.0"]},
        {"day": [0, 0, 1], "time": ["0:00", "14:30", "5:00"]},
        {"day": [0, 0, 1], "hour": [0, 14.5, 5]},
        {"hours": [0, 14, 29], "minutes": [0, 30, 0]},
    ],
)
def test_clocks_past_24_hours(columns):
    assert_times(columns, [0, 14.5, 29], time_unit="hour")


def test_two_fields_beside_three():
    assert_times({"time": ["0:00", "30:00", "1:00:00"]}, [0, 30, 60], time_unit="minute")
    assert_times({"time": ["0:00", "0:30", "1:00:00", "1:30"]}, [0, 0.5, 1, 1.5], time_unit="hour")
    assert_times({"time": ["0:00", "75:00"]}, [0, 75], time_unit="minute", date_format="%M:%S")
    with pytest.warns(crnpf.CrnpfWarning, match="%H:%M or %M:%S"):
        times_of({"time": ["20:00", "1:20:00", "0:00", "1:00:00", "40:00"]}, time_unit="hour")


def test_a_clock_that_wraps():
    clocks = pd.date_range("2020-01-01 18:00", periods=20, freq="3h")
    for form in ("%H:%M", "%I:%M:%S %p"):
        assert_times(
            {"time": clocks.strftime(form)}, 3 * np.arange(20), "midnight", t_start="18:00", time_unit="hour"
        )
    assert_times({"time": ["40:00.0", "50:00.0", "00:00.0"]}, [40, 50, 60], "a full hour", time_unit="minute")


@pytest.mark.parametrize(
    ("columns", "expected", "options"),
    [
        ({"year": [2022] * 3, "week": [3, 4, 6]}, [3, 4, 6], {"t_start": 0}),
        ({"epiweek": [202203, 202204]}, [202203, 202204], {}),
        ({"year": [2022, 2022, 2023, 2023], "week": [1, 2, 3, 4]}, [1, 2, 3, 4], {}),
        ({"year": [2022, 2022, 2023], "week": [51, 52, 60]}, [51, 52, 60], {}),
        ({"month": [3, 3, 4, 4], "day": [29, 30, 31, 32]}, [29, 30, 31, 32], {}),
        ({"month": [3, 4, 4, 4], "year": [2021] * 4, "day": [28, 29, 30, 31]}, [28, 29, 30, 31], {}),
        ({"year": [2020, 2020, 2021, 2021], "week": [1, 2, 1, 2]}, [1, 2, 1, 2], {"series": "year"}),
        ({"time": [0, 1, 2], "day": [5, 5, 6], "week": [52, 1, 1]}, [0, 1, 2], {}),
        ({"hour": [0, 12, 6, 18]}, [0, 12, 6, 18], {}),
        ({"time": ["0:00", "16:00", "8:00"]}, [0, 16, 8], {"time_unit": "hour"}),
        ({"time": [200001, 200012, 200101]}, [200001, 200012, 200101], {"t_start": 0}),
    ],
)
def test_a_plain_count_keeps_its_meaning(columns, expected, options):
    assert_times(columns, expected, **options)


def test_snapshots_of_two_batches_keep_their_times():
    columns = {"year": [2020, 2020, 2021, 2021], "day": [1, 2, 1, 2]}
    assert_times(columns, [1, 2, 1, 2], "'day' alone, though 'year' changes", snapshots=True)


@pytest.mark.parametrize("part", ["day", "week", "month"])
def test_ages_in_cohorts_are_no_dates(part):
    columns = {"year": [2020] * 3 + [2021] * 3, part: [4, 8, 12, 2, 6, 10]}
    assert_times(columns, columns[part], "alone, though 'year' changes", snapshots=True, t_start=0)


def test_hours_since_a_dose_beside_the_date_of_sampling():
    columns = {"date": ["2021-03-01"] * 5 + ["2021-03-02"], "hours": [0, 1, 2, 4, 8, 24]}
    assert_times(columns, columns["hours"], "'hours' alone", time="hours")
    assert_times(columns, [0, 1, 2, 4, 8, 48], "since the start, give --time hours", time_unit="hour")


@pytest.mark.parametrize(
    ("columns", "expected", "warning"),
    [
        ({"day": [0, 0, 1, 2], "time": ["8:00", "9:00", "10:00", "11:00"]}, [8, 9, 34, 59], None),
        ({"day": [0, 0, 1], "time": ["8:00", "10:00", "11:00"]}, [8, 10, 11], "'time' alone"),
        ({"day": [0, 1, 2], "time": ["8:00"] * 3}, [8, 32, 56], None),
        ({"time": ["0:45", "1:00:45", "2:00:45"]}, [0.75, 1.0125, 2.0125], "%H:%M or %M:%S"),
        ({"time": ["0:00", "12:00", "24:00:00"]}, [0, 12, 24], None),
    ],
)
def test_a_clock_that_happens_to_keep_rising(columns, expected, warning):
    assert_times(columns, expected, warning, time_unit="hour")


def test_a_date_whose_day_happens_to_keep_rising():
    columns = {"year": [2021] * 3, "month": [1, 1, 2], "day": [4, 18, 22]}
    assert_times(columns, [3, 17, 52], t_start="2021-01-01", time_unit="day")
    assert_times(columns, [4, 18, 22], "'day' alone, though 'month' changes", t_start=0)
    columns["day"] = [4, 11, 18]
    assert_times(columns, [3, 10, 48], "though it runs on", t_start="2021-01-01", time_unit="day")


def test_the_start_0_is_the_first_of_joined_weeks():
    columns = {"year": [2022] * 52 + [2023], "week": [*range(1, 53), 1]}
    assert_times(columns, np.arange(53), "the time 0 is that of the earliest row", t_start=0)


def test_large_plain_times_are_no_months():
    for times in ([180002, 187201, 194402], [180001, 180002, 180003]):
        assert_times({"time": times}, np.subtract(times, 172801), t_start=172801)


def test_weeks_in_short_forms():
    assert_times({"week": [202251, 202252, 20231, 202310]}, [1, 2, 3, 12], t_start=202250)
    assert_times({"week": [2251, 2252, 2301]}, [1, 2, 51], "write that in full", t_start=2250)
    for start in (None, "2023-01"):
        columns = {"time": ["2023-01", "2023-02", "2023-04"]}
        assert_times(columns, [0, 1, 3], "a week or a month", time_unit="week", t_start=start)
        assert_times(columns, np.divide([0, 31, 90], 7), time_unit="week", date_format="%Y-%m", t_start=start)
    assert_times({"time": ["2023-02", "2023-14"]}, [1, 13], time_unit="week", t_start="2023-01")


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d.%m.%y", "%m/%d/%y", "%d-%m-%y %H:%M"])
def test_years_of_two_digits(form):
    start = (DAYS[0] - pd.Timedelta(days=1)).strftime(form)
    assert_times({"date": DAYS.strftime(form)}, np.arange(1, 6), t_start=start, time_unit="day")


def test_seasons_are_joined_with_a_warning():
    columns = {"year": [2021, 2021, 2022, 2022], "week": [20, 21, 20, 21]}
    assert_times(columns, [1, 2, 53, 54], "long gaps.*--series year", t_start=-1)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"date": DAYS, "day": range(5)}, {"time_unit": "day"}, "'date' and 'day'.*--time COLUMN"),
        ({"Time (s)": [0, 60], "Time (min)": [0, 1]}, {}, "--time COLUMN"),
        ({"hours": [0, 1, 2], "minutes": [0, 60, 120]}, {}, "--time COLUMN"),
        ({"date": ["21/03/27", "21/03/28"]}, {"time_unit": "day"}, "year first or last.*'%y/%m/%d'"),
        ({"time": [0, 1]}, {"time": "frame"}, "no column named frame"),
        ({"time": [0, 1]}, {"time": "glow"}, "cannot be the time"),
        ({"year": YEARS, "week": WEEKS}, {"t_start": 48}, "such as 2022-12-31 or 2022-W48"),
        ({"month": [2, 2, 3], "day": [27, 28, 1]}, {"time_unit": "day"}, "no year; give --t-start as a date"),
        ({"year": [2021] * 3, "month": [2, 2, 3], "day": [28, 29, 1]}, {}, "row 2: there is no day 29"),
        ({"week": ["2022-W52", "2022-W54"]}, {"time_unit": "week"}, "row 2: there is no week 54"),
        ({"iso week": [202252, 202253, 202301]}, {}, "row 2: .* 2022 has no week 53"),
        ({"week": ["2022-W52", "Jan"]}, {"time_unit": "week"}, "row 2: the time 'Jan'"),
        ({"week": [2022.52, 2023.1]}, {}, "row 2: .* write weeks like"),
        ({"week": ["2022-W52"]}, {}, "--time-unit"),
        ({"time": ["0:00:00", "soon"]}, {"time_unit": "hour"}, "row 2: the time 'soon'"),
        ({"time": ["0:00", "12:00"] * 2, "well": list("AABB")}, {"time_unit": "hour"}, "--series well"),
        ({"week": WEEKS * 2, "region": ["N"] * 8 + ["S"] * 8}, {}, "--series region"),
    ],
)
def test_refusals_name_the_cause(columns, options, message):
    with pytest.raises(crnpf.InputError, match=message):
        times_of(columns, **options)


@pytest.mark.parametrize(
    ("model", "file", "options", "message"),
    [
        (GLOW, "other_time_name.csv", {}, "--time Metadata_Time$"),
        (INCIDENCE, "dates_across.csv", {}, "run across the header"),
        (INCIDENCE, "day_month_year.csv", {"t_start": 0}, "dates.*--time-unit"),
        (INCIDENCE, "year_week.csv", {"t_start": 0}, "an interval of length 0"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*the time 0 is that of the earliest row")
def test_files_that_need_an_option(model, file, options, message):
    with pytest.raises(crnpf.InputError, match=message):
        crnpf.read_observations(EDGES / file, model, **options)


@pytest.mark.parametrize(
    ("model", "file", "options", "message"),
    [
        (GLOW, "two_blocks.tsv", {}, "row 6: the time starts again.*--series"),
        (INCIDENCE, "cumulative.csv", {"time_unit": "day", "t_start": "2021-02-28"}, "'cases' never falls"),
        (CONTACT, "label_case.csv", {"time_unit": "day", "t_start": "2024-03-11"}, "'NORTH' and 'North'"),
        (WEEKLY, "midweek.csv", {"t_start": 0}, "row 4 .*`resets: {C: cases}`"),
        (WEEKLY, "planned_only.csv", {"t_start": 0}, "row 6: the input open has its first value"),
    ],
)
def test_files_that_get_a_warning(model, file, options, message):
    with pytest.warns(crnpf.CrnpfWarning, match=message) as caught:
        crnpf.read_observations(EDGES / file, model, **options)
    assert len(caught) == 1


def test_a_young_outbreak_is_told_from_the_running_total_of_a_whole_one():
    model = crnpf.load_model(EDGES / "long_step.yaml")
    with no_warning():
        crnpf.read_observations(EDGES / "long_step.csv", model, t_start=0)
    for cases in ([1, 3, 8, 20, 45, 60, 41, 18, 5], [1, 2, 4, 20, 90, 160, 250, 200, 130]):
        totals = pd.DataFrame({"time": range(1, 10), "cases": np.cumsum(cases)})
        with pytest.warns(crnpf.CrnpfWarning, match="running totals"):
            crnpf.read_observations(totals, model, t_start=0)


def test_a_missing_reading_and_a_planned_change_are_ordinary():
    frame = pd.read_csv(io.StringIO("time,cases,open\n0,,1\n7,14,\n14,,0.5\n21,8,\n28,7,\n40,,1"))
    with no_warning():
        crnpf.read_observations(frame, WEEKLY)


def test_an_accent_makes_no_other_series():
    with no_warning():
        found = log_likelihood(CONTACT, "label_nfd.csv", time_unit="day", t_start="2024-03-11")
    means = 10 * np.array([1.25, 1.25, 1.25, 0.5, 1, 1, 0.75])
    assert found == pytest.approx(stats.poisson.logpmf([12, 14, 11, 4, 9, 10, 8], means).sum(), abs=1e-6)


def test_a_second_table_is_not_dropped(tmp_path):
    (tmp_path / "two.csv").write_text("time,glow\n0,1\n7,11\n\nPlate 2\ntime,glow\n0,2\n")
    with pytest.raises(crnpf.InputError, match="row 5: the block that begins with 'Plate 2' interrupts"):
        crnpf.read_observations(tmp_path / "two.csv", GLOW)
