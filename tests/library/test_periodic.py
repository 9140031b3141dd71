"""When periodic events fire. `tests/differential` sets their likelihoods against the plain solver."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crnpf
from support import Z, network, table


def counter(every, at=None, **more):
    """N counts the firings, and is read without noise. Only the numbers differ, so all share their code."""
    times = {"every": "period"} | ({} if at is None else {"at": "first"})
    events = [{**times, "set": {"N": "N + 1"}}]
    parameters = {"period": every, "first": at or 0}
    return crnpf.load_model(
        {"species": {"N": 0}, "parameters": parameters, "events": events, "readings": {"n": "N"}, **more}
    )


@pytest.mark.parametrize(
    ("every", "at", "start", "times", "counts"),
    [
        (1, None, 0, [0, 0.99, 1, 5.5], [0, 0, 1, 5]),
        (0.1, None, 0, [0.1, 0.3, 0.7, 1000.3], [1, 3, 7, 10_003]),
        (7, None, 10, [13, 14, 22], [0, 1, 2]),
        (7, None, 14, [14, 21], [0, 1]),
        (2, None, -3, [-2, 0, 1], [1, 2, 2]),
        (2, 5, 0, [4, 5, 9], [0, 1, 3]),
        (7, -10, 0, [3, 4, 11], [0, 1, 2]),
        (2, 0, 0, [0, 2], [1, 2]),
        (1 / 12, None, 1950, [1950.083, 1950.25, 1951], [1, 3, 12]),
    ],
)
@pytest.mark.parametrize("method", ["exact", "particle"])
def test_it_fires_at_its_times_and_before_a_reading(every, at, start, times, counts, method):
    likelihood = crnpf.likelihood(
        counter(every, at), table(times, n=counts), t_start=start, method=method, particles=16
    )
    assert likelihood(seed=1) == pytest.approx(0, abs=1e-9)


def test_simulation_fires_at_the_same_times():
    model = counter(0.1)
    assert crnpf.simulate(model, times=[0.3, 0.65])["count"].values.ravel().tolist() == [3, 6]
    path = crnpf.simulate(model, t_end=0.9, every=0.3)
    assert path["reading"].dropna("time").values.ravel().tolist() == [0, 3, 6, 9]


def test_an_unknown_period():
    """Three firings by time 1, and seven by time 2, need a period from 1/4 to 2/7."""
    likelihood = crnpf.likelihood(
        counter(1, priors={"period": "uniform(0.1, 1)"}), table([1, 2], n=[3, 7]), t_start=0
    )
    assert likelihood({"period": [0.25, 0.26, 2 / 7, 0.29]}) == pytest.approx([-np.inf, 0, 0, -np.inf])


@pytest.mark.parametrize(("parts", "start"), [(12, 0), (7, -1), (52, 1950)])
def test_an_unknown_period_without_a_decimal_comes_before_its_readings(parts, start):
    counts = np.arange(1, 61)
    model = counter(1, priors={"period": "uniform(0.01, 1)"})
    data = table((start * parts + counts) / parts, n=counts)
    assert crnpf.likelihood(model, data, t_start=start)({"period": 1 / parts}) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("parts", "firings", "start", "decimals"),
    [(12, 12, 0, 3), (12, 12, 1950, 6), (12, 1, 0, 3), (52, 52, 20, 20), (365.25 / 7, 365.25 / 7, 0, 4)],
)
@pytest.mark.parametrize("resets", [[], ["C"]])
def test_a_forecast_from_rounded_times_keeps_to_the_firings(parts, firings, start, decimals, resets):
    """A unit of time has so many `parts`, which are the rows, and so many `firings`."""
    more = {"readings": {"n": "N", "y": "normal(m + C, 1)"}, "priors": {"m": "normal(0, 1)"}}
    model = counter(1 / firings, species={"N": 0, "C": 0}, resets=resets, **more)
    rows = np.arange(1, math.floor(3 * parts) + 1)
    counts, times = rows // round(parts / firings), np.round((start * parts + rows) / parts, decimals)
    data = table(times[:23], n=counts[:23], y=np.zeros(23))
    ahead = crnpf.infer(model, data, t_start=start, t_end=times[-2], ess=50, seed=1)["predictions"]
    np.testing.assert_allclose(ahead["time"], times[23:-1], rtol=1e-11)
    assert (ahead["n"].values == counts[23:-1]).all()


def test_a_computed_time_comes_before_the_reading_at_it():
    events = [{"at": "k * 0.1", "set": {"N": "N + 1"}}]
    model = counter(1, indices={"k": "1..3"}, events=events)
    assert crnpf.likelihood(model, table([0.1, 0.2, 0.3], n=[1, 2, 3]), t_start=0)() == pytest.approx(0)


def test_calendar_months_in_years_get_a_warning():
    months = pd.DataFrame({"month": ["2021-02", "2021-03"], "n": [1, 2]})
    with pytest.warns(crnpf.CrnpfWarning, match="do not keep step"):
        crnpf.read_observations(months, counter(1 / 12), time_unit="year", t_start="2021-01")


def test_events_at_one_time_fire_in_their_order():
    events = [
        {"every": 1, "set": {"x": "x + 1"}},
        {"at": 2, "set": {"x": "10 * x"}},
        {"every": 2, "set": {"x": "x + 0.5"}},
    ]
    model = crnpf.load_model({"parameters": {"x": 0}, "events": events})
    assert crnpf.simulate(model, times=[1, 2, 3])["derived"].values.ravel().tolist() == [1, 20.5, 21.5]


def test_an_event_sees_the_inputs_of_its_own_row(few_particles):
    sections = {"parameters": {"x": 0}, "inputs": ["u"], "readings": {"y": "normal(x, 1)"}}
    model = crnpf.load_model({"events": [{"every": 1, "set": {"x": "x + u"}}], **sections})
    fit = crnpf.particle_filter(
        model, table([1, 2, 4], u=[1, 10, 100], y=[1, 11, 121]), t_start=0, particles=16, seed=1
    )
    assert float(fit["log_likelihood"]) == pytest.approx(3 * stats.norm.logpdf(0))


def test_it_cuts_steps():
    """A step of 10 would hold the rate at 0 throughout. Cut at each firing, it is 0, 100 and 200."""
    model = network(
        {"X": 0},
        {"0 -> X": "r"},
        parameters={"r": 0},
        events=[{"every": 1, "set": {"r": "r + 100"}}],
        step=10,
    )
    counts = crnpf.simulate(model, times=[3], paths=1000, seed=1)["count"].values
    assert abs(counts.mean() - 300) < Z * np.sqrt(300 / counts.size)


def test_a_forecast_does_not_fire_again_at_its_start():
    readings = {"n": "N", "y": "normal(m, 1)"}
    model = counter(1, 0, priors={"m": "normal(0, 1)"}, readings=readings)
    tree = crnpf.infer(model, table([1, 2], n=[2, 3], y=[0, 0]), t_start=0, t_end=4, ess=50, seed=1)
    assert (tree["predictions"]["n"].values == [4, 5]).all()


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"every": 0}, "must be positive"),
        ({"every": "time"}, "cannot use time"),
        ({"every": 1, "when": "N > 1"}, "give `at` a time, `every` so often, or `when`"),
        ({"every": 1, "at_start": True}, "takes no `at_start`"),
        ({"every": 1e-9}, "too often"),
    ],
)
def test_a_faulty_period_is_refused(event, message):
    with pytest.raises(crnpf.InputError, match=message):
        crnpf.simulate(
            crnpf.load_model({"species": {"N": 0}, "events": [event | {"set": {"N": 1}}]}), times=[1]
        )
