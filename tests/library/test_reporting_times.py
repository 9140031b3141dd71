"""After the data, readings are due at their own spacing, whatever rows plan the inputs."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crnpf
from support import EDGES, Z, no_warning, table

ESS = 1000
WEEKLY = crnpf.load_model(EDGES / "weekly.yaml")
FOUR_WEEKS = "time,cases,open\n7,14,1\n14,15,1\n21,13,1\n28,14,1\n"
SHAPE, RATE = 2 + 56, 1 / 2 + 28  # of the gamma posterior after those weeks


def with_plans(plans):
    return pd.read_csv(
        io.StringIO(FOUR_WEEKS + "".join(f"{time},,{level}\n" for time, level in plans.items()))
    )


def assert_forecast(draws, times, law):
    assert draws["time"].values.tolist() == times
    assert np.all(np.abs(draws.mean(["chain", "draw"]).values - law.mean()) < Z * law.std() / np.sqrt(ESS))


@pytest.mark.parametrize(
    ("plans", "t_end", "every", "open_days"),
    [
        ({56: 0.5}, 84, 7, {35: 7, 42: 7, 49: 7, 56: 7, 63: 3.5, 70: 3.5, 77: 3.5, 84: 3.5}),
        ({56: 0.5}, 63, None, {35: 7, 42: 7, 49: 7, 56: 7, 63: 3.5}),
        ({31: 0.5}, 42, None, {35: 3 + 2, 42: 3.5}),  # off the reporting times
        ({30: 0, 31: 1, 40: 2}, 56, 14, {42: 2 + 9 + 4, 56: 28}),
        ({35: 0.5, 42: 1}, 56, None, {35: 7, 42: 3.5, 49: 7, 56: 7}),  # the plan ends early
        ({35.5: 0}, 42, None, {35: 7, 42: 0.5}),  # nearly on a reporting time
        ({34.5: 0}, 35, 7, {35: 6.5}),
        ({35.5: 0}, 35, None, {35: 7}),
        ({100: 0}, 42, None, {35: 7, 42: 7}),
    ],
)
def test_a_planned_row_neither_reports_nor_resets(plans, t_end, every, open_days):
    data, days = with_plans(plans), np.array(list(open_days.values()))
    with no_warning():
        posterior = crnpf.infer(WEEKLY, data, t_start=0, t_end=t_end, every=every, seed=1)
    law = stats.nbinom(SHAPE, RATE / (RATE + days))
    assert_forecast(posterior["predictions"]["cases"], list(open_days), law)
    if every in (None, 7):
        known = WEEKLY.replace(values={"lam": 2})
        fit = crnpf.exact_filter(known, data, t_start=0, t_end=t_end, times=list(open_days))
        np.testing.assert_allclose(fit["mean"].sel(species="C"), 2 * days, rtol=1e-5)


def test_planned_calendar_months_are_the_reporting_times():
    months = pd.date_range("2023-01-01", periods=7, freq="MS")
    data = table(months, cases=[np.nan, 62, 56, 62, np.nan, np.nan, np.nan], open=[1, 1, 1, 1, 0.5, 0.5, 1])
    data = crnpf.read_observations(data, WEEKLY, time_unit="day")
    cases = crnpf.infer(WEEKLY, data, t_end=181, seed=1)["predictions"]["cases"]
    assert_forecast(cases, [120, 151, 181], stats.nbinom(182, 90.5 / (90.5 + np.array([30, 15.5, 15]))))


def test_a_reset_by_column_lets_an_input_change_in_midweek():
    model = crnpf.load_model(WEEKLY.to_dict() | {"resets": {"C": "cases"}})
    with no_warning():
        summary = crnpf.infer(model, EDGES / "midweek.csv", t_start=0, seed=1)["summary"]
    law = stats.gamma(2 + 47, scale=1 / (1 / 2 + 18 + 10 / 2))
    assert abs(summary["mean"].item() - law.mean()) < Z * law.std() / np.sqrt(ESS)


def test_a_missing_week_does_not_make_a_forecast_fortnightly():
    model = crnpf.load_model(WEEKLY.to_dict() | {"resets": {"C": "cases"}})
    data = table([7, 14, 21, 28, 35], cases=[14, 15, 13, np.nan, 28], open=1)
    cases = crnpf.infer(model, data, t_start=0, t_end=49, seed=1)["predictions"]["cases"]
    assert_forecast(cases, [42, 49], stats.nbinom(72, 35.5 / 42.5))


def test_a_forecast_takes_the_steps_of_its_fit():
    """The daily rows cut the stated step of 7 down to 1."""
    model, data = crnpf.load_model(EDGES / "long_step.yaml"), pd.read_csv(EDGES / "long_step.csv")
    posterior = crnpf.infer(model, data, t_start=0, t_end=21, every=7, seed=1)
    infected = 100 + np.cumsum([0, *data["cases"]])
    law = stats.gamma(1 + data["cases"].sum(), scale=1 / infected[:-1].sum())
    cases = posterior["predictions"]["cases"]
    means = [
        law.expect(lambda r, days=days: infected[-1] * (1 + r) ** days, lb=0, ub=1) for days in (0, 7, 14)
    ]
    assert cases["time"].values.tolist() == [14, 21]
    errors = cases.std(["chain", "draw"]).values / np.sqrt(ESS)
    assert np.all(np.abs(cases.mean(["chain", "draw"]).values - np.diff(means)) < Z * errors)


def test_a_forecast_that_is_too_large_is_refused_before_it_is_planned(monkeypatch):
    monkeypatch.delattr("crnpf.api.infer.pose_problem")
    model = crnpf.load_model(EDGES / "counts.yaml")
    with pytest.raises(crnpf.InputError, match=r"forecast of 9[\d,]{9} rows is too large"):
        crnpf.infer(model, EDGES / "hundred_series.csv", t_end=100, every=1e-4)
