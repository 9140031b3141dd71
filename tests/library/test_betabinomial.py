"""Beta-binomial readings, against mpmath and SciPy: values, ranges, both filters and the simulator."""

import itertools

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import crnpf
from crnpf.model.families import BetaBinomial
from support import assert_mean, network, no_warning, table

SHAPES = [1e-300, 1e-12, 0.3, 1, 7.5, 1e6, 1e17, 1e150]
TRIALS = [0, 1, 7, 100, 1e6, 1e12]


def exact_log_density(y, n, a, b):
    if y > n:
        return -np.inf
    with mp.workdps(400):
        y, n, a, b = map(mp.mpf, (y, n, a, b))
        above = [n + 1, y + a, n - y + b, a + b]
        below = [y + 1, n - y + 1, n + a + b, a, b]
        return float(sum(map(mp.loggamma, above)) - sum(map(mp.loggamma, below)))


def with_free_arguments(reading):
    priors = dict.fromkeys("nab", "uniform(0, 1e301)")
    return network(
        {"X": 1}, {"X -> 0": 0}, readings={"y": reading}, parameters=dict.fromkeys("nab", 1), priors=priors
    )


@pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")
@pytest.mark.parametrize("value", [0.0, 1.0, 7.0, 5e5 + 300])
def test_the_density_keeps_its_digits_at_any_scale(value):
    arguments = np.array(list(itertools.product(TRIALS, SHAPES, SHAPES)))
    expected = [exact_log_density(value, *each) for each in arguments.tolist()]
    model, data = with_free_arguments("betabinomial(floor(n) * X, a * X, b * X)"), table([0], y=[value])
    for found in (
        BetaBinomial(*arguments.T).log_density(value),
        crnpf.likelihood(model, data, method="exact")(arguments),
        crnpf.likelihood(model, data, method="particle", particles=16)(arguments, seed=1),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(("a", "b", "certain"), [(0, 2, 0), (2, 0, 5)])
def test_a_shape_of_zero_makes_the_count_certain(a, b, certain):
    values = np.arange(7.0)
    assert np.exp(BetaBinomial(5.0, a, b).log_density(values)).tolist() == (values == certain).tolist()
    model = network({"X": 5}, {"X -> 0": 0}, readings={"y": f"betabinomial(X, {a}, {b})"})
    assert (crnpf.simulate(model, times=[0], paths=20, seed=1)["reading"] == certain).all()


@pytest.mark.parametrize(("a", "b"), [(0.2, 0.3), (2, 0.4), (0.4, 2), (3, 9), (1e3, 2e3)])
def test_the_maximizer_over_the_trials_is_exact(a, b):
    trials = np.arange(2000.0)
    for value in (0.0, 1.0, 13.0):
        member = BetaBinomial(trials, a, b)
        best = member.evaluate(BetaBinomial.MAXIMIZERS["n"], y=value)
        largest = stats.betabinom.logpmf(value, trials, a, b).max()
        assert BetaBinomial(best, a, b).log_density(value) == pytest.approx(largest, abs=1e-9)


# X is Poisson with the mean 6 at time 1. Each reading comes with its arguments as functions of X.
READINGS = {
    "betabinomial(X, 2, 3)": lambda x: (x, 2, 3),
    "betabinomial(X + 20, 0.2, 0.3)": lambda x: (x + 20, 0.2, 0.3),  # a mode at each end
    "betabinomial(60, 40 * (X + 1) / (X + 9), 320 / (X + 9))": lambda x: (
        60,
        40 * (x + 1) / (x + 9),
        320 / (x + 9),
    ),
}
CELLS = {
    "0": [0],
    "4": [4],
    "2..19": range(2, 20),
    ">=5": range(5, 500),
    "<3": range(3),
    ">55": range(56, 500),  # far in the tail
}
COUNTS = np.arange(400)


def log_joint(reading, counts):
    """Return log P(X = x, the reading is one of the `counts`) for each x."""
    by_count = stats.betabinom.logpmf(np.reshape(counts, (-1, 1)), *READINGS[reading](COUNTS))
    return special.logsumexp(by_count, axis=0) + stats.poisson.logpmf(COUNTS, 6)


def arrivals(reading):
    return network({"X": 0}, {"0 -> X": 6}, readings={"y": reading})


@pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("reading", READINGS)
def test_the_exact_filter_on_values_and_ranges(reading, cell):
    fit = crnpf.exact_filter(arrivals(reading), pd.DataFrame({"time": [1.0], "y": [cell]}), t_start=0)
    joint = log_joint(reading, CELLS[cell])
    assert float(fit["log_likelihood"]) == pytest.approx(special.logsumexp(joint), abs=1e-7)
    assert float(fit["mean"].sel(species="X")[-1]) == pytest.approx(special.softmax(joint) @ COUNTS, abs=1e-5)


@pytest.mark.parametrize("cell", ["4", "2..19", ">=5"])
@pytest.mark.parametrize("reading", READINGS)
def test_particles_give_an_unbiased_likelihood(reading, cell):
    data = pd.DataFrame({"time": [1.0], "y": [cell]})
    likelihood = crnpf.likelihood(arrivals(reading), data, t_start=0, method="particle", particles=1000)
    estimates = np.exp([likelihood(seed=seed) for seed in range(100)])
    assert_mean(estimates, np.exp(special.logsumexp(log_joint(reading, CELLS[cell]))))


def test_a_histogram_of_individuals():
    reading, cells, counts = "betabinomial(X, 2, 3)", ["0", "4", ">=5"], [3, 7, 2]
    model, rows = arrivals(reading), pd.DataFrame({"time": 1.0, "y": cells, "n": counts})
    data = crnpf.read_observations(rows, model, count="n", t_start=0)
    expected = np.dot(counts, [special.logsumexp(log_joint(reading, CELLS[cell])) for cell in cells])
    assert crnpf.likelihood(model, data, method="exact")() == pytest.approx(expected, abs=1e-6)


def test_its_own_data_raise_no_warning_though_the_shapes_follow_an_epidemic():
    model = network(
        {"S": 95, "I": 5},
        {"S + I -> 2 I": 0.01, "I -> 0": 0.5},
        readings={"y": "betabinomial(400, 50 * I / 100, 50 * (1 - I / 100))"},
    )
    times = np.arange(1.0, 41.0)  # long enough for I, and so a, to reach 0
    data = table(times, y=crnpf.simulate(model, times=times, seed=1)["reading"].values.ravel())
    with no_warning():
        exact = float(crnpf.exact_filter(model, data, t_start=0)["log_likelihood"])
        crnpf.particle_filter(model, data, t_start=0, particles=5000, seed=1)
    likelihood = crnpf.likelihood(model, data, t_start=0, method="particle", particles=2000)
    assert_mean(np.exp([likelihood(seed=seed) - exact for seed in range(60)]), 1)


def test_simulated_readings_have_its_distribution():
    model = network({"X": 4}, {"X -> 0": 0}, readings={"y": "betabinomial(X, 0.5, 1.5)"})
    drawn = crnpf.simulate(model, times=[0], paths=20_000, seed=1)["reading"].values.ravel()
    assert_mean(drawn[:, None] == np.arange(5), stats.betabinom.pmf(np.arange(5), 4, 0.5, 1.5))


@pytest.mark.parametrize("arguments", ["2.5, 1, 1", "X, -1, 1", "3, 0, 0"])
def test_invalid_arguments_are_refused(arguments):
    with pytest.raises(crnpf.InputError, match="needs a count for n, and a finite a and b"):
        arrivals(f"betabinomial({arguments})")


def test_a_value_above_the_trials_is_refused():
    with pytest.raises(crnpf.InputError, match="is at most 9"):
        crnpf.read_observations(table([0], y=[10]), arrivals("betabinomial(9, X + 1, 1)"))
