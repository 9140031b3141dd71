"""One definition gives a family everything, and a definition that lacks a part is refused.

The families here exist only during a test. `TwoBinomials` has three arguments and two modes with a deep
valley between them, so it breaks any code that assumes a unimodal distribution.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import crnpf
from crnpf.model import families
from crnpf.model.censoring import Range
from crnpf.model.distribution import Distribution, Kind, Use, Variate, check_definition
from crnpf.model.families import READINGS, Binomial, NegBinomial, Noiseless, Poisson
from crnpf.vector import cache
from support import assert_mean, network

pytestmark = pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")


def _log_binomial(p):
    ways = "log(factorial(n)) - log(factorial(y)) - log(factorial(n - y))"
    return f"({ways} + y * log({p}) + (n - y) * log(1 - {p}))"


class TwoBinomials(Distribution):
    """An even mixture of binomial(n, p) and binomial(n, q)."""

    n: Any
    p: Any
    q: Any

    KIND = Kind.COUNTS
    SUPPORT = "0", "n"
    VALID = "(n >= 0) * (n < inf) * (floor(n) == n) * (p > 0) * (p <= 1) * (q > 0) * (q <= 1)"
    NEEDS = "a count for n, and two probabilities"
    MEAN = "n * (p + q) / 2"
    LOG_DENSITY = f"log((exp{_log_binomial('p')} + exp{_log_binomial('q')}) / 2)"
    DRAW: ClassVar = {"coin": Variate("uniform"), "count": Variate("binomial", "n", "if(coin < 0.5, p, q)")}

    def draw(self, rng, dimensions):
        return rng.binomial(self.n.astype(int), np.where(rng.random(dimensions) < 0.5, self.p, self.q))


def log_probability(counts, n, p, q):
    logs = [stats.binom.logpmf(np.reshape(counts, (-1, 1)), n, each) for each in (p, q)]
    return special.logsumexp(logs, axis=(0, 1)) - np.log(2)


@pytest.fixture
def two_binomials(monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: None)  # whose key does not cover this file
    yield families.family(Use.READING)(type("TwoBinomials", (Distribution,), dict(vars(TwoBinomials))))
    del READINGS["twobinomials"], families.DRAWS["twobinomials"]


CELLS = {
    "190": [190],
    "95..200": range(95, 201),
    "0..300": range(301),
    ">=100": range(100, 301),
    ">199": range(200, 301),
    "<3": range(3),
}


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("p", "q"), [(0.02, 0.95), (0.02, 0.6)])
def test_both_filters_take_a_new_family(two_binomials, cell, p, q):
    model = network(
        {"X": {200: 0.5, 210: 0.5}},
        {"X -> 0": 0},
        parameters={"p": p, "q": q},
        readings={"y": "twobinomials(X, p, q)"},
    )
    data = pd.DataFrame({"time": [0.0], "y": [cell]})
    by_state = log_probability(CELLS[cell], np.array([200, 210]), p, q)
    expected = special.logsumexp(by_state) - np.log(2)
    assert float(crnpf.exact_filter(model, data)["log_likelihood"]) == pytest.approx(expected, abs=1e-8)
    for count, expected in zip((200, 210), by_state, strict=True):
        fit = crnpf.particle_filter(model.replace(values={"X": count}), data, particles=16, seed=1)
        assert float(fit["log_likelihood"]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "cell", [Range(95, 200, 0), Range(100, np.inf, 0), Range(204, np.inf, 1), Range(-np.inf, 3, 1)]
)
def test_numpy_sums_a_range_in_each_state(two_binomials, cell):
    trials = np.array([0.0, 50.0, 200.0, 210.0])
    counts = np.arange(211)
    inside = (
        (cell.low < counts) & (counts < cell.high)
        if cell.strict
        else (cell.low <= counts) & (counts <= cell.high)
    )
    found = two_binomials(trials, 0.02, 0.95).log_range_probability(cell)
    np.testing.assert_allclose(found, log_probability(counts[inside], trials, 0.02, 0.95), atol=1e-9)


def test_a_sum_goes_on_through_a_valley_beyond_the_mean(two_binomials):
    model = network({"X": 600}, {"X -> 0": 0}, readings={"y": "twobinomials(X, 0.1, 0.9)"})
    data = pd.DataFrame({"time": [0.0], "y": ["0..600"]})
    assert crnpf.likelihood(model, data)() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("reading", ["twobinomials(X, 0.1, 0.9)", "twobinomials(60, 0.9, 1 / (X + 2))"])
def test_the_exact_solver_keeps_the_states_that_an_outlier_needs(two_binomials, reading):
    model = network({"X": 0}, {"0 -> X": 3}, readings={"y": reading})
    counts = np.arange(400)
    n, p, q = (counts, 0.1, 0.9) if "(X," in reading else (60, 0.9, 1 / (counts + 2))
    value = 50 if "(X," in reading else 0
    densities = (stats.binom.pmf(value, n, p) + stats.binom.pmf(value, n, q)) / 2
    expected = np.log(stats.poisson.pmf(counts, 3) @ densities)
    data = pd.DataFrame({"time": [1.0], "y": [value]})
    assert crnpf.likelihood(model, data, t_start=0, method="exact")() == pytest.approx(expected, abs=1e-6)


def test_a_new_family_is_simulated_and_checked(two_binomials):
    model = network({"X": 30}, {"X -> 0": 0}, readings={"y": "twobinomials(X, 0.1, 0.7)"})
    assert_mean(crnpf.simulate(model, times=[0], paths=5000, seed=1)["reading"].values.ravel(), 12)
    with pytest.raises(crnpf.InputError, match=r"write twobinomials\(n, p, q\)"):
        model.replace(readings={"y": "twobinomials(X, 0.1)"})
    with pytest.raises(crnpf.InputError, match="needs a count for n, and two probabilities"):
        model.replace(readings={"y": "twobinomials(X, 0.1, 2)"})
    fixed = model.replace(readings={"y": "twobinomials(9, 0.1, 0.7)"})
    for value, rule in [(10, "is at most 9"), (0.5, "is a whole number"), (-1, "is never negative")]:
        with pytest.raises(crnpf.InputError, match=rule):
            crnpf.read_observations(pd.DataFrame({"time": [0.0], "y": [value]}), fixed)


@pytest.mark.parametrize(
    "member",
    [
        Poisson(np.array([0.0, 3.0, 400.0])),
        NegBinomial(np.array([2.0, 90.0]), 0.7),
        Binomial(np.array([0.0, 30.0]), 0.4),
    ],
    ids=lambda member: member.family_name(),
)
@pytest.mark.parametrize(("first", "last"), [(0, 4), (3, 20), (25, np.inf), (5, 4)])
def test_closed_forms_of_ranges_agree_with_the_general_sum(member, first, last):
    summed = Distribution.log_probability_of_counts(member, first, last)
    np.testing.assert_allclose(member.log_probability_of_counts(first, last), summed, atol=1e-9)


@pytest.mark.parametrize("name", READINGS)
def test_the_first_maximizer_bounds_the_density(name):
    family = READINGS[name]
    first, *others = family.argument_names()
    grid = np.arange(300.0)
    for value in (0.0, 1.0, 7.0, 40.0)[family.KIND is Kind.CONTINUOUS :]:
        member = family(grid, *[0.6] * len(others))
        best = family(member.evaluate(family.MAXIMIZERS[first], y=value), *[0.6] * len(others))
        assert member.log_density(value).max() <= best.log_density(value) + 1e-12


def test_the_noiseless_reading_is_a_complete_definition():
    check_definition(Noiseless, [Use.READING])


def changed(without=(), **parts):
    kept = {name: part for name, part in vars(TwoBinomials).items() if name not in without}
    return dataclass(frozen=True)(type("Changed", (Distribution,), kept | parts))


@pytest.mark.parametrize(
    ("definition", "use", "message"),
    [
        (changed(without=["draw"]), Use.READING, "must define draw"),
        (changed(without=["DRAW"]), Use.READING, "must define DRAW"),
        (changed(without=["MEAN"]), Use.READING, "must define MEAN"),
        (changed(without=["LOG_DENSITY"]), Use.READING, "must define LOG_DENSITY to be a reading"),
        (changed(MEAN="n * r"), Use.READING, r"unknown names \['r'\]"),
        (changed(SUPPORT=("0", "inf")), Use.READING, "must define LOG_RANGE_PROBABILITY"),
        (changed(KIND=Kind.CONTINUOUS), Use.READING, "must give MAXIMIZERS"),
        (changed(VALID="p < 1"), Use.READING, "must accept 1"),
        (changed(), Use.PRIOR, "must define SCALE to be a prior"),
        (changed(), Use.INITIAL_COUNT, "to be an initial count"),
    ],
)
def test_an_incomplete_definition_is_refused(definition, use, message):
    with pytest.raises(TypeError, match=message):
        check_definition(definition, [use])


def test_a_family_cannot_inherit_from_another():
    with pytest.raises(TypeError, match="must not inherit"):
        families.family(Use.READING)(type("Heir", (Poisson,), {}))
