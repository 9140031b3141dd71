"""Each family of priors against SciPy, the ways to write one, and values that the model cannot take."""

import numpy as np
import pytest
from scipy import integrate, stats

import crnpf
from crnpf.model.families import PRIORS
from support import FALSE_ALARM, assert_mean, network, table

IN_SCIPY = {
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "loguniform(0.01, 50)": stats.loguniform(0.01, 50),
    "normal(5, 2)": stats.norm(5, 2),
    "halfnormal(3)": stats.halfnorm(scale=3),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "exponential(4)": stats.expon(scale=4),
    "gamma(2, 3)": stats.gamma(2, scale=3),
    "beta(0.5, 3)": stats.beta(0.5, 3),
    "truncatednormal(1, 2, 0.5, 4)": stats.truncnorm(-0.25, 1.5, 1, 2),
    "truncatednormal(3, 2, 1, inf)": stats.truncnorm(-1, np.inf, 3, 2),
    "truncatednormal(0, 1, -inf, -9)": stats.truncnorm(-np.inf, -9),
}
COUNTS = table([1, 2, 3, 4], cases=[2, 0, 3, 1])


def incidence(rate="k", reading="binomial(C, 0.5)", **priors):
    return network({"C": 0}, {"0 -> C": rate}, readings={"cases": reading}, resets=["C"], priors=priors)


def prior_of(text):
    return incidence(k=text).priors["k"]


@pytest.mark.parametrize("text", IN_SCIPY)
def test_a_family(text):
    prior, reference = prior_of(text), IN_SCIPY[text]
    z = np.linspace(-5, 5, 21)
    values = np.where(z < 0, reference.ppf(stats.norm.cdf(z)), reference.isf(stats.norm.sf(z)))
    np.testing.assert_allclose(prior.from_normal_quantiles(z), values, rtol=1e-8)
    np.testing.assert_allclose(prior.normal_quantiles(values), z, atol=1e-7)
    np.testing.assert_allclose(prior.log_density(values), reference.logpdf(values), atol=1e-10)
    np.testing.assert_allclose(prior.distribution().logpdf(values), reference.logpdf(values))
    assert stats.kstest(prior.draw(5000, np.random.default_rng(1)), reference.cdf).pvalue > FALSE_ALARM
    assert prior_of(str(prior)) == prior
    member = PRIORS[prior.family](*prior.arguments)
    np.testing.assert_allclose(member.log_density(values), reference.logpdf(values), atol=1e-10)
    assert member.evaluate(member.MEAN) == pytest.approx(reference.mean())
    assert (prior.lowest, prior.highest) == pytest.approx(reference.support())
    assert stats.kstest(member.draw(np.random.default_rng(1), 5000), reference.cdf).pvalue > FALSE_ALARM


def test_every_family_is_tested():
    assert {text.partition("(")[0] for text in IN_SCIPY} == PRIORS.keys()


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("gamma(shape=2, rate=0.4)", "gamma(2, 2.5)"),
        ("gamma(scale=3, shape=1 + 1)", "gamma(2, 3)"),
        ("gamma(2, rate=4)", "gamma(2, 0.25)"),
        ("exponential(rate=2)", "exponential(0.5)"),
        ("Normal(sd=1, mean=5)", "normal(5, 1)"),
        ("beta(alpha=2, beta=3)", "beta(2, 3)"),
        ("log-uniform(1, 2)", "loguniform(1, 2)"),
        ("Half_Normal(sigma=2)", "halfnormal(2)"),
    ],
)
def test_ways_to_write_a_prior(text, meant):
    assert prior_of(text) == prior_of(meant)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lognormal(mean=1, sd=2)", "lognormal has no argument 'mean'.*of the logarithm"),
        ("gamma(scale=2, rate=1)", "scale is given twice"),
        ("gamma(2, shape=1)", "shape is given twice"),
        ("gamma(rate=2, 1)", "cannot follow"),
        ("gamma(2, rate=0)", "rate must be positive"),
        ("halfnormal(0, 1)", r"write halfnormal\(sd\)"),
        ("normal(1, 0)", "positive sd"),
        ("truncatednormal(0, 1, 2, 2)", "low < high"),
        ("normal(inf, 1)", "not a valid prior"),
        ("cauchy(0, 1)", r"one of uniform\(low, high\).*beta\(a, b\)"),
        ("normal(1, 2) + 1", "unexpected '\\+'"),
    ],
)
def test_a_miswritten_prior_is_refused(text, message):
    with pytest.raises(crnpf.InputError, match=message):
        prior_of(text)


def by_quadrature(reference):
    """The evidence and the mean of k, for COUNTS. A negative k is impossible."""

    def moment(order):
        def term(level):
            k = reference.ppf(level)
            return k**order * stats.poisson.pmf(COUNTS["cases"], k / 2).prod()

        return integrate.quad(term, reference.cdf(0), 1, epsabs=0, epsrel=1e-8)[0]

    return np.log(moment(0)), moment(1) / moment(0)


@pytest.mark.filterwarnings("ignore:under .* of the priors")
@pytest.mark.parametrize(
    "text",
    [
        "normal(2, 2)",
        "halfnormal(3)",
        "exponential(4)",
        "beta(0.5, 0.3)",
        "truncatednormal(1, 2, 0, inf)",
        "truncatednormal(0, 1, 4, 5)",
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_exact_filter_integrates_over_it(text):
    fit = crnpf.exact_filter(incidence(k=text), COUNTS, t_start=0)
    found = float(fit["log_likelihood"]), fit["parameter_mean"].values[-1, 0]
    assert found == pytest.approx(by_quadrature(prior_of(text).distribution()), abs=1e-4)


def test_impossible_values_get_no_weight_and_a_warning():
    model, (log_evidence, _) = incidence(k="normal(2, 2)"), by_quadrature(stats.norm(2, 2))
    with pytest.warns(
        crnpf.CrnpfWarning, match=r"under 1[56]\.\d% of the priors, the rate of .* is negative"
    ):
        fits = [crnpf.particle_filter(model, COUNTS, t_start=0, seed=seed) for seed in range(12)]
    assert_mean([np.exp(float(fit["log_likelihood"]) - log_evidence) for fit in fits], 1)
    drawn = crnpf.simulate(model, times=[1], paths=2000, seed=1)["parameter_value"].values.ravel()
    assert stats.kstest(drawn, stats.truncnorm(-1, np.inf, 2, 2).cdf).pvalue > FALSE_ALARM


def test_priors_that_allow_no_possible_value():
    model = incidence("3", "binomial(C, rho)", rho="uniform(2, 3)")
    with pytest.raises(
        crnpf.InputError, match=r"under all of the priors, the reading cases .* p from 0 to 1"
    ):
        crnpf.exact_filter(model, COUNTS, t_start=0)


@pytest.mark.filterwarnings("ignore:under .* of the priors")
@pytest.mark.parametrize(("mean", "sd", "span"), [(15, 4, 5), (4.21, 1, 200), (1.872, 1, 50), (7, 1, 30)])
def test_a_posterior_against_a_border_that_lies_near_a_panels_edge(mean, sd, span):
    model = network({"Y": 0}, {"0 -> Y": "k"}, ["Y"], priors={"k": f"normal({mean}, {sd})"})
    fit, centre = crnpf.exact_filter(model, table([0, span], Y=[0, 0])), mean - span * sd**2
    log_evidence = (centre**2 - mean**2) / (2 * sd**2) + stats.norm.logcdf(centre / sd)
    assert float(fit["log_likelihood"]) == pytest.approx(log_evidence, abs=1e-4)


def test_an_event_that_never_fires_rules_out_nothing():
    model = network(
        {"C": 0},
        {"0 -> C": "r"},
        parameters={"k": 1, "r": "k"},
        readings={"cases": "binomial(C, 0.5)"},
        resets=["C"],
        events=[{"at": 50, "set": {"r": "k - 4"}}],
        priors={"k": "uniform(0, 20)"},
    )
    fit = crnpf.exact_filter(model, COUNTS, t_start=0)
    found = float(fit["log_likelihood"]), fit["parameter_mean"].values[-1, 0]
    assert found == pytest.approx(by_quadrature(stats.uniform(0, 20)), abs=1e-4)


@pytest.mark.parametrize(("mean", "low", "span"), [(1, 0.5, 300), (6, 0.1, 40), (9, 0.1, 40)])
def test_a_posterior_against_the_end_of_a_truncated_prior(mean, low, span):
    """No birth in a long time moves the normal's centre down by `span`, far below the end."""
    model = network({"Y": 0}, {"0 -> Y": "k"}, ["Y"], priors={"k": f"truncatednormal({mean}, 1, {low}, inf)"})
    fit, centre = crnpf.exact_filter(model, table([0, span], Y=[0, 0])), mean - span
    log_evidence = (centre**2 - mean**2) / 2 + stats.norm.logsf(low - centre) - stats.norm.logsf(low - mean)
    assert float(fit["log_likelihood"]) == pytest.approx(log_evidence, abs=1e-4)
    posterior = stats.truncnorm(low - centre, np.inf, centre)
    assert fit["parameter_mean"].values[-1, 0] == pytest.approx(posterior.mean(), rel=1e-4)
