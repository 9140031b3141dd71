"""The vector samplers, against the exact distributions."""

import numpy as np
import pytest
from scipy import stats

from crnpf.vector import samplers
from crnpf.vector.declaration import call_from_python
from crnpf.vector.elementary import FastStream
from crnpf.vector.samplers import BLOCK, LARGE, SURE, Hat
from support import FALSE_ALARM

BLOCKS = 2000
TAILS = np.array([1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03])
LEVELS = np.concatenate([TAILS, np.linspace(0.05, 0.95, 37), 1 - TAILS[::-1]])


def drawn(sampler, *arguments, blocks=BLOCKS):
    """Return draws as (block, place). The arguments are repeated along each block."""
    address = samplers.load_samplers().address(sampler.kernel_name)
    generators = np.random.default_rng(1).integers(-(2**63), 2**63, FastStream.WORDS)
    parameters, out = (
        [np.resize(np.asarray(each, float), BLOCK) for each in arguments],
        np.empty((blocks, BLOCK)),
    )
    for row in out:
        call_from_python(sampler, address, *parameters, BLOCK, generators, row)
    return out


def assert_follows(values, distribution):
    """Test the count in each bin and up to each edge, all binomial. They share one false-alarm rate."""
    values, edges = np.sort(values.ravel()), np.unique(distribution.ppf(LEVELS))
    edges = edges[edges > 1e-300] if distribution.dist.name == "gamma" else edges
    below, probabilities = np.searchsorted(values, edges, side="right"), distribution.cdf(edges)
    counts = np.concatenate([below, np.diff(below)])
    expected = stats.binom(values.size, np.concatenate([probabilities, np.diff(probabilities)]))
    rarity = np.minimum(expected.cdf(counts), expected.sf(counts - 1))
    assert rarity.min() > FALSE_ALARM / (2 * counts.size), (counts - expected.mean()) / expected.std()


def poisson_distribution(mean):
    """SciPy's Poisson tails fail at large means. The binomial stand-in is off by 1e-4 of a probability."""
    return stats.poisson(mean) if mean < 1e7 else stats.binom(2.0**52, mean / 2**52)


BINOMIALS = [
    *[(1, 0.3), (2, 0.5), (7, 0.93), (40, 0.5), (47, 0.5), (48, 0.5), (49, 0.51), (100, 0.25), (1000, 0.02)],
    *[(1000, 0.03), (5000, 0.999), (1e5, 0.4), (3e6, 1e-5), (1e9, 0.7), (1e12, 0.5), (1e12, 1e-6)],
    *[(1e12, 1e-15), (1e12, 2e-11), (1e12, 3e-11), (1e12, 1 - 1e-12), (1e10, 1e-15)],
]


@pytest.mark.parametrize(("trials", "probability"), BINOMIALS)
def test_binomial(trials, probability):
    counts = drawn(samplers.binomial, trials, probability)
    assert np.array_equal(counts, np.clip(np.round(counts), 0, trials))
    assert_follows(counts, stats.binom(trials, probability))


@pytest.mark.parametrize("mean", [1e-5, 0.01, 0.7, 3, 10, 23.99, 24, 31.5, 100, 1e4, 1e6, 1e9, 1e12])
def test_poisson(mean):
    assert_follows(drawn(samplers.poisson, mean), poisson_distribution(mean))


@pytest.mark.parametrize("shape", [0.001, 0.02, 0.355, 0.999, 1, 1.5, 7, 1e3, 1e6])
def test_gamma(shape):
    assert_follows(drawn(samplers.gamma, shape), stats.gamma(shape))


def test_a_gamma_number_of_a_huge_shape_is_normal():
    assert_follows((drawn(samplers.gamma, 1e18) - 1e18) / 1e9, stats.norm())


def test_the_last_digits_of_a_large_count_are_even():
    assert_follows(drawn(samplers.binomial, 1e12, 0.3) % 32, stats.randint(0, 32))


def test_each_place_has_its_own_distribution_and_is_independent():
    trials, probabilities = np.array(
        [(0, 0.3), (5, 0), (5, 1), (9, 0.2), (1e6, 0.4), (300, 0.9), (80, 0.1), (60, 0.5)]
    ).T
    counts = drawn(samplers.binomial, trials, probabilities).reshape(-1, trials.size)
    assert (counts[:, :3] == [0, 0, 5]).all()
    for column in range(3, trials.size):
        assert_follows(counts[:, column], stats.binom(trials[column], probabilities[column]))
    side_by_side = np.hstack([counts[1:, 3:], counts[:-1, 3:]])
    correlations = np.corrcoef(side_by_side.T)[np.triu_indices(side_by_side.shape[1], 1)]
    assert (
        np.abs(correlations).max() < stats.norm.isf(FALSE_ALARM / 2 / correlations.size) / len(counts) ** 0.5
    )


@pytest.mark.parametrize("probability", [0, 1e-4, 0.05, 0.2, 0.35, 0.45, 0.5])
def test_the_hat_lies_over_the_distribution_and_its_floor_under_it(probability):
    """Those two bounds make the rejection exact, to more digits than any sample can show."""
    u = np.linspace(-0.5, 0.5, 20_001)[1:-1]
    rest = 0.5 - np.abs(u)
    for wanted in np.concatenate([np.linspace(LARGE, 40, 23), np.geomspace(41, 1e6, 17)]):
        distribution = (
            stats.binom(np.ceil(wanted / probability), probability) if probability else stats.poisson(wanted)
        )
        hat = Hat.around(distribution.mean(), distribution.std(), probability)
        heights = (
            distribution.pmf(np.floor(hat.at(u, rest)))
            * hat.slope_times_rest_squared(rest)
            / rest**2
            * hat.width
        )
        assert heights.max() <= hat.ceiling
        assert heights[np.abs(u) <= SURE].min() >= hat.floor
