"""Draws in events: each family against SciPy, and a linear Gaussian model against the Kalman filter."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

import crnpf
from crnpf.model.families import DRAWS, PRIORS, READINGS
from support import FALSE_ALARM, Z, assert_mean, table

IN_SCIPY = {
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "loguniform(0.01, 50)": stats.loguniform(0.01, 50),
    "normal(5, 2)": stats.norm(5, 2),
    "halfnormal(3)": stats.halfnorm(scale=3),
    "truncatednormal(1, 2, 0, 4)": stats.truncnorm(-0.5, 1.5, 1, 2),
    "truncatednormal(0, 1, -inf, -30)": stats.truncnorm(-np.inf, -30),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "exponential(rate=4)": stats.expon(scale=0.25),
    "gamma(0.3, 3)": stats.gamma(0.3, scale=3),
    "beta(0.5, 3)": stats.beta(0.5, 3),
    "poisson(300)": stats.poisson(300),
    "binomial(12, 0.8)": stats.binom(12, 0.8),
    "negbinomial(20, 1.5)": stats.nbinom(1.5, 1.5 / 21.5),
    "betabinomial(30, 2, 5)": stats.betabinom(30, 2, 5),
    "roundednormal(0.5, 1)": stats.rv_discrete(
        values=(range(9), np.diff(stats.norm.cdf([-np.inf, *range(8), np.inf])))
    ),
    "normal(0, 1) + normal(0, 1)": stats.norm(0, 2**0.5),
    "poisson(gamma(2, 3))": stats.nbinom(2, 0.25),
}


def moved_by(assignments, trigger=None, **sections):
    parameters = dict.fromkeys(assignments, 0) | sections.pop("parameters", {})
    return crnpf.load_model(
        {"parameters": parameters, "events": [{**(trigger or {"every": 1}), "set": assignments}], **sections}
    )


def assert_follows(values, distribution, tests):
    """The Dvoretzky-Kiefer-Wolfowitz bound on the empirical distribution function."""
    points = np.unique(values)
    found = np.searchsorted(np.sort(values), points, side="right") / values.size
    assert np.abs(found - distribution.cdf(points)).max() < np.sqrt(
        np.log(2 * tests / FALSE_ALARM) / (2 * values.size)
    )


def test_every_family_is_drawn_rightly_and_independently():
    assert {text.partition("(")[0] for text in IN_SCIPY} == DRAWS.keys() == {*PRIORS, *READINGS}
    model = moved_by({f"x{k}": text for k, text in enumerate(IN_SCIPY)})
    drawn = crnpf.simulate(model, times=[1, 2], paths=20_000, seed=1)["derived"].values
    for values, distribution in zip(drawn.reshape(-1, len(IN_SCIPY)).T, IN_SCIPY.values(), strict=True):
        assert_follows(values, distribution, len(IN_SCIPY))
    correlations = stats.spearmanr(drawn.reshape(len(drawn), -1)).statistic
    pairs = correlations[np.triu_indices(len(correlations), 1)]
    assert np.abs(pairs).max() < stats.norm.isf(FALSE_ALARM / 2 / pairs.size) / np.sqrt(len(drawn))


@pytest.mark.parametrize("step", [None, 0.25])
def test_a_triggered_event_draws_too(step):
    """Each of the molecules survives the cull with the probability 0.3, whenever that comes."""
    model = crnpf.load_model(
        {
            "species": {"G": 1, "X": 40},
            "reactions": [{"equation": "G -> 0", "rate": 5}],
            "events": [{"when": "G == 0", "set": {"X": "binomial(X, 0.3)"}}],
            "step": step,
        }
    )
    counts = crnpf.simulate(model, times=[9], paths=20_000, seed=1)["count"].sel(species="X").values
    assert_follows(counts.ravel(), stats.binom(40, 0.3), 2)


def test_a_draw_that_is_not_selected_need_not_be_valid():
    model = moved_by({"x": "if(time > 1, gamma(time - 1.5, 1), -1)"})
    values = crnpf.simulate(model, times=[1, 2], seed=1)["derived"].values.ravel()
    assert values[0] == -1 < 0 < values[1]


def test_invalid_arguments_name_the_event():
    with pytest.raises(crnpf.RunError, match=r"event 'number 1'.*normal.*sd"):
        crnpf.simulate(moved_by({"x": "normal(0, 2.5 - time)"}), times=[5], seed=1)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"events": [{"every": 1, "set": {"X": "normal(3, 1)"}}]}, "count must be whole.*continuous"),
        ({"events": [{"every": 1, "set": {"X": "poisson(1, 2)"}}]}, r"write poisson\(mean\)"),
        ({"events": [{"every": 1, "set": {"X": "binomial(X, 2)"}}]}, "p from 0 to 1"),
        ({"events": [{"when": "X > poisson(1)", "set": {"X": 0}}]}, "poisson"),
        ({"derived": {"d": "normal(0, 1)"}}, "normal"),
    ],
)
def test_a_misplaced_draw_is_refused(sections, message):
    with pytest.raises(crnpf.InputError, match=message):
        crnpf.load_model({"species": {"X": 1}, "reactions": [{"equation": "X -> 0", "rate": 1}], **sections})


# x is an AR(1) process with two steps between rows, and is read with noise.
DECAY, NOISE = 0.9, 0.5
WALK = moved_by(
    {"x": f"{DECAY} * x + normal(0, sigma)"},
    {"every": 0.5},
    parameters={"x": 1, "sigma": 0.4, "variance": "sigma^2"},
    readings={"y": f"normal(x, {NOISE})"},
    priors={"sigma": "truncatednormal(0.5, 0.5, 0.1, 1.5)"},
)
KNOWN = WALK.replace(values={"sigma": 0.4})
DATA = table(np.arange(1.0, 13), y=[1.1, 0.2, -0.9, -0.3, 0.4, 1.8, 1.2, 1.5, 0.1, -0.6, -0.2, 0.9])


class Kalman(NamedTuple):
    log_likelihood: np.ndarray
    mean: np.ndarray  # of the filter, by row
    variance: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_variance: np.ndarray


def kalman(sigma):
    """The Kalman filter, and the Rauch-Tung-Striebel smoother."""
    decay, added = DECAY**2, sigma**2 * (1 + DECAY**2)
    total, means, variances = 0.0, [1 + 0 * sigma], [0 * sigma]
    for y in DATA["y"]:
        mean, variance = decay * means[-1], decay**2 * variances[-1] + added
        total += stats.norm.logpdf(y, mean, np.sqrt(variance + NOISE**2))
        gain = variance / (variance + NOISE**2)
        means.append(mean + gain * (y - mean))
        variances.append(variance * (1 - gain))
    means, variances = np.array(means[1:]), np.array(variances[1:])
    smoothed, spread = means.copy(), variances.copy()
    for row in reversed(range(len(means) - 1)):
        predicted = decay**2 * variances[row] + added
        gain = decay * variances[row] / predicted
        smoothed[row] += gain * (smoothed[row + 1] - decay * means[row])
        spread[row] += gain**2 * (spread[row + 1] - predicted)
    return Kalman(total, means, variances, smoothed, spread)


def test_the_filter_is_unbiased_for_the_kalman_filter():
    exact, estimates = kalman(0.4), []
    for seed in range(24):
        fit = crnpf.particle_filter(KNOWN, DATA, t_start=0, particles=2000, seed=seed).isel(
            time=-1, quantity=0
        )
        mean, sd = float(fit["derived_mean"]), float(fit["derived_sd"])
        estimates.append(
            np.exp(float(fit["log_likelihood"]) - exact.log_likelihood) * np.array([1, mean, sd**2 + mean**2])
        )
    assert_mean(estimates, [1, exact.mean[-1], exact.variance[-1] + exact.mean[-1] ** 2])


def test_the_smoother_is_as_precise_as_its_effective_paths_say():
    exact, errors = kalman(0.4), []
    for seed in range(30):
        fit = crnpf.particle_filter(KNOWN, DATA, t_start=0, particles=2000, smooth=True, seed=seed)
        assert fit["smoothing_ess"] >= 200
        error = fit["derived_mean"].values[1:-1, 0] - exact.smoothed_mean[:-1]
        errors.append(error / np.sqrt(exact.smoothed_variance[:-1] / float(fit["smoothing_ess"])))
    assert_mean(errors, 0)
    assert (np.square(errors).sum(axis=0) < stats.chi2.isf(FALSE_ALARM / len(DATA), len(errors))).all()


@pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")
def test_values_that_were_drawn_once_are_smoothed_as_well_at_the_end():
    """The filter's own particles are by then copies of a few. The posterior is conjugate."""
    events = [{"at": 0, "set": {"x[k]": "normal(0, 1)"}}]
    sections = {"parameters": {"x[k]": 0}, "events": events, "readings": {"y[k]": "normal(x[k], 1)"}}
    model = crnpf.load_model({"indices": {"k": "1..3"}, **sections})
    data = table(np.arange(1, 31), **{name: np.full(30, 0.5) for name in model.readings})
    errors = []
    for seed in range(4):
        fit = crnpf.particle_filter(model, data, t_start=0, particles=2000, smooth=True, seed=seed)
        errors += list((fit["derived_mean"].values[-1] - 15 / 31) * np.sqrt(31 * float(fit["smoothing_ess"])))
    assert np.square(errors).sum() < stats.chi2.isf(FALSE_ALARM, len(errors))


def test_the_posterior_its_derived_parameter_and_its_forecast():
    sigma = np.linspace(0.1, 1.5, 2001)[:-1] + 1.4 / 4000
    exact = kalman(sigma)
    logs = exact.log_likelihood + stats.truncnorm(-0.8, 2, 0.5, 0.5).logpdf(sigma) + np.log(1.4 / 2000)
    weights = special.softmax(logs)
    tree = crnpf.infer(WALK, DATA, t_start=0, t_end=13, ess=400, seed=1)
    assert abs(tree.attrs["log_evidence"] - special.logsumexp(logs)) < Z * tree.attrs["log_evidence_error"]
    for group, values in (("summary", sigma), ("derived_summary", sigma**2)):
        mean, sd, ess = (tree[group][key].item() for key in ("mean", "sd", "ess"))
        assert abs(mean - weights @ values) < Z * sd / np.sqrt(ess)
    np.testing.assert_array_equal(tree["derived"]["variance"], tree["posterior"]["sigma"] ** 2)

    ahead = tree["predictions"]["y"].values.ravel()
    squares = DECAY**4 * (exact.variance[-1] + exact.mean[-1] ** 2) + sigma**2 * (1 + DECAY**2) + NOISE**2
    for values, expected in ((ahead, DECAY**2 * exact.mean[-1]), (ahead**2, squares)):
        assert abs(values.mean() - weights @ expected) < Z * values.std() / np.sqrt(400)

    fit = crnpf.particle_filter(WALK, DATA, t_start=0, posterior=tree, particles=2000, seed=1)
    reach = Z * fit["derived_sd"].values[1:, 0] * np.sqrt(1 / 400 + 1 / float(fit["smoothing_ess"]))
    assert (np.abs(fit["derived_mean"].values[1:, 0] - exact.smoothed_mean @ weights) < reach).all()
    assert len(crnpf.plot(fit).axes) == 3


def test_threads_change_no_bit():
    options = {"t_start": 0, "particles": 40_000, "smooth": True, "seed": 1}
    one, two = (crnpf.particle_filter(KNOWN, DATA, threads=threads, **options) for threads in (1, 2))
    assert one.identical(two)


def test_the_exact_method_refuses_by_name():
    for compute in (crnpf.exact_filter, lambda *given, **more: crnpf.infer(*given, method="exact", **more)):
        with pytest.raises(crnpf.RunError, match="event 'number 1', which draws from normal"):
            compute(WALK, DATA, t_start=0)
