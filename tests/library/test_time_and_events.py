"""Clocks and events, against closed forms."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import crnpf
from crnpf.model import bounds
from crnpf.model.expression import CLOCK, Call, Name, Number, call, evaluate, substitute
from crnpf.model.parser import parse
from support import EDGES, assert_mean, assert_unbiased, network, table

RATES = [
    "3 * (1 + sin(2 * time))",
    "if(abs(time - 1.2345) < 0.002, 900, 0.1)",
    "6 * (time - floor(time) < 0.25) + max(0, time - 2)^1.5",
    "4 * exp(-time) / (1 + time^2)",
]


def integral(rate, end):
    edges = sorted({0, end, *(t for t in (0.25, 1, 1.2325, 1.2365, 1.25, 2, 2.25) if t < end)})
    return sum(
        integrate.quad(lambda t: evaluate(parse(rate), {"time": t}), *piece)[0]
        for piece in itertools.pairwise(edges)
    )


@pytest.mark.parametrize("rate", RATES)
def test_a_rate_that_depends_on_time(rate):
    """X is a hidden Poisson process, and Y an observed one at the same rate."""
    model, expected = network({"X": 0, "Y": 0}, {"0 -> X": rate, "0 -> Y": rate}, ["Y"]), integral(rate, 3)
    counts = crnpf.simulate(model, times=[3], paths=10_000, seed=1)["count"].values[:, 0]
    assert_mean(np.hstack([counts, (counts - expected) ** 2]), expected)
    assert_mean(
        [crnpf.simulate(model, t_end=3, seed=seed)["count"].values[-1] for seed in range(150)], expected
    )

    data = table([0, 1.234, 3], Y=[0, 1, 1])
    exact = crnpf.exact_filter(model, data)
    assert float(exact["mean"][-1, 0]) == pytest.approx(expected, abs=1e-5)
    assert float(exact["log_likelihood"]) == pytest.approx(
        np.log(evaluate(parse(rate), {"time": 1.234})) - expected, abs=1e-5
    )
    assert_unbiased(model, data, ["mean"], {}, particles=1000)


def expanded(term):
    if not isinstance(term, Call):
        return term
    if term.function in bounds.SIDES:
        return expanded(bounds.expand(term.function, term.arguments[0]))
    return call(term.function, *map(expanded, term.arguments))


OPERANDS = st.sampled_from(["time", "(1 - time)", "(time / 2)", "2", "-3", "0.5", "0"])
FORMS = [
    *(f"{name}(a)" for name in ("sin", "cos", "tan", "abs", "cosh", "exp", "sqrt", "log", "floor", "tanh")),
    *(f"a {sign} b" for sign in ("+", "-", "*", "/", "^", "<", ">=", "==", "!=")),
    *("min(a, b)", "if(a, b, 1)", "factorial(abs(a))", "a * b * a"),
]


@given(st.sampled_from(FORMS), OPERANDS, OPERANDS, st.floats(-4, 4), st.floats(0, 5))
def test_bounds_hold_throughout_their_window(form, first, second, start, width):
    term = substitute(substitute(parse(form), {"a": parse(first), "b": parse(second)}), {"time": Name(CLOCK)})
    low, high = (
        evaluate(expanded(bounds.bound(side, term)), {bounds.FROM: start, bounds.UNTIL: start + width})
        for side in bounds.SIDES
    )
    values = evaluate(call("+", term, Number(0.0)), {CLOCK: np.linspace(start, start + width, 101)})
    if np.isfinite(low + high):  # any other window is cut shorter
        assert not ((values < low - 1e-9) | (values > high + 1e-9)).any()


def counts_at(times, events, **more):
    model = network({"X": 0, "Z": 0}, {"X -> Z": 0}, events=events, **more)
    many = crnpf.simulate(model, times=times, seed=1)["count"].values
    path = crnpf.simulate(model, t_end=times[-1], seed=1)
    assert (path["count"].values[np.searchsorted(path["time"], times, side="right") - 1] == many).all()
    fit = crnpf.exact_filter(
        model.replace(readings={"y": "X"}), table([0], y=[None]), t_end=times[-1], times=times
    )
    assert (fit["mean"].values == many).all()
    return many[:, 0].tolist()


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        (
            [{"at": 0, "set": {"X": 5}}, {"at": 2, "set": {"X": "2 * X"}}, {"at": 2, "set": {"X": "X + 1"}}],
            [5, 5, 11, 11],
        ),
        ([{"when": "time > 2", "set": {"X": 1}}, {"when": "time >= 0", "set": {"X": 7}}], [0, 0, 0, 1]),
        ([{"when": "sin(7 * time) < 0", "set": {"X": "X + 1"}}], [0, 1, 2, 3]),
        ([{"at": "k", "set": {"X": "X + 1", "k": "k + 0.75"}}], [0, 1, 3, 4]),
        ([{"at": 1, "set": {"Z": 3}}, {"when": "Z > 2", "set": {"X": "Z", "Z": "X"}}], [0, 3, 3, 3]),
    ],
)
def test_when_events_fire(events, expected):
    assert counts_at([0, 1, 2, 3], events, parameters={"k": 0.5}) == expected


def test_an_event_on_the_state_in_both_filters():
    """X counts a Poisson process modulo 3, and the event slows the observed Y."""
    events = [{"when": "X >= 3", "set": {"X": 0}}, {"when": "Y == 2", "set": {"k": "k / 4"}}]
    model = network(
        {"X": 0, "Y": 0},
        {"0 -> X": 2, "0 -> Y": "half"},
        ["Y"],
        events=events,
        parameters={"k": 8, "half": "k / 2"},
    )
    data = table([0, 0.2, 0.5, 1.5, 2], Y=[0, 1, 2, 3, 3])
    exact = crnpf.exact_filter(model, data)
    assert float(exact["log_likelihood"]) == pytest.approx(2 * np.log(4) - 4 * 0.5 - 1.5)
    assert float(exact["mean"][-1, 0]) == pytest.approx(
        stats.poisson.pmf(np.arange(60), 4) @ (np.arange(60) % 3)
    )
    assert_unbiased(model, data, ["mean"], {})


def test_the_time_of_an_event_can_be_unknown():
    model = network(
        {"Y": 0},
        {"0 -> Y": "k"},
        ["Y"],
        parameters={"k": 4},
        events=[{"at": "t0", "set": {"k": 1}}],
        priors={"t0": "uniform(0, 2)"},
    )
    data, moments = table([0, 0.5, 1, 2], Y=[0, 1, 2, 2]), np.array([0.3, 0.5, 0.7, 1, 1.6])
    expected = np.log(4) * ((moments > 0.5) * 1 + (moments > 1)) - 2 - 3 * moments  # events come before jumps
    for method in ("exact", "particle"):
        np.testing.assert_allclose(
            crnpf.likelihood(model, data, method=method, particles=16)({"t0": moments}), expected
        )


def test_at_one_instant_events_come_before_readings_and_resets_last():
    model = network(
        {"C": 0}, {"C -> 0": 0}, readings={"y": "C + time"}, resets=["C"], events=[{"at": 1, "set": {"C": 4}}]
    )
    assert crnpf.simulate(model, times=[1, 2], seed=1)["reading"].values.ravel().tolist() == [5, 2]
    for run in (crnpf.exact_filter, crnpf.particle_filter):
        assert run(model, table([1, 2], y=[5, 2]), t_start=0)["mean"].values.ravel().tolist() == [0, 4, 0]


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        ([{"at": 1, "set": {"X": "X - 2"}, "name": "dose"}], "'dose' sets X to -2, which is not a count"),
        (
            [{"when": "X == 0", "set": {"X": 1}, "at_start": True}, {"when": "X == 1", "set": {"X": 0}}],
            "set each other off",
        ),
    ],
)
def test_an_impossible_event_is_named(events, cause):
    for wanted in ({"t_end": 2}, {"times": [2]}):
        with pytest.raises(crnpf.RunError, match=cause):
            crnpf.simulate(network({"X": 0}, {"X -> 0": 0}, events=events), seed=1, **wanted)


def test_a_fast_reaction_that_waits_for_its_reactant_wastes_few_candidates():
    """From time 0.03 on, nothing turns the gene off. A bound for the whole run would allow 1e5 a unit."""
    turns_off = "1e5 * max(0, 1 - 50 * time * exp(-time)) * ON"
    model = network({"OFF": 1, "ON": 0, "Y": 0}, {"OFF -> ON": 0.5, "ON -> OFF": turns_off}, ["Y"])
    data = table([0, 3], Y=[0, 0])
    fits = [crnpf.particle_filter(model, data, particles=200, seed=seed, times=()) for seed in range(12)]
    assert_mean(
        [each["mean"].values[-1] for each in fits], crnpf.exact_filter(model, data)["mean"].values[-1]
    )
    assert max(float(each["moves"]) for each in fits) < 1000


def test_a_rate_that_turns_negative_is_named():
    with pytest.raises(crnpf.RunError, match="'0 -> X' is negative"):
        crnpf.simulate(network({"X": 0}, {"0 -> X": "1 - time"}), times=[3], paths=20, seed=1)


def test_a_parameter_called_time_keeps_its_meaning():
    model = network({"X": 0}, {"0 -> X": "time"}, parameters={"time": 5}, events=[{"at": 2, "set": {"X": 0}}])
    assert_mean(crnpf.simulate(model, times=[3], paths=4000, seed=1)["count"].values.ravel(), 5)


def test_a_hazard_that_an_event_turns_on_and_that_grows_without_bound():
    """Its bound over a window that was chosen before the event is far too high after it."""
    model = crnpf.load_model(EDGES / "late_hazard.yaml")

    def survives(onset):
        return stats.expon.pdf(onset, scale=10) * np.exp((np.exp(0.3 * onset) - np.exp(0.3 * 20)) / 300)

    share = integrate.quad(survives, 0, 20)[0] + stats.expon.sf(20, scale=10)
    counts = crnpf.simulate(model, times=[20, 70], paths=4000, seed=1)["count"]
    assert_mean(counts.sel(time=20), [10 * share, 2])
    counts = crnpf.simulate(model, times=[70], paths=4000, seed=1)["count"].sel(time=70)
    assert_mean(counts.sel(species="A"), 7)
    assert not counts.sel(species="X")[counts.sel(species="A") > 0].any()
