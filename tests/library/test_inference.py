"""Likelihoods and posteriors, against closed forms and quadrature."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats

import crnpf
from support import FALSE_ALARM, SHARED, Z, assert_mean, needs_shared, network, no_warning, shared_case, table

pytestmark = pytest.mark.filterwarnings("ignore:the posterior of .* is pressed")

JUMPS = table(
    np.append(np.sort(np.random.default_rng(1).uniform(0, 10, 41)) * (np.arange(41) > 0), 10),
    Y=[*range(41), 40],
)


def counter(rate, **priors):
    """Its likelihood on JUMPS is rate^40 exp(-10 rate)."""
    return network({"Y": 0}, {"0 -> Y": rate}, ["Y"], priors=priors)


DECAY = network(
    {"X": "poisson(m)"},
    {"X -> 0": "d * X"},
    readings={"y": "normal(X, s)"},
    parameters={"m": 12, "d": 0.5, "s": 1.5},
    priors={"m": "gamma(4, 3)", "d": "lognormal(-1, 0.7)", "s": "uniform(0.5, 4)"},
)
DECAYS = crnpf.simulate(DECAY, times=[0, 1, 2.5], paths=4, seed=1)


def test_likelihoods_agree_with_the_exact_filter():
    values = {"m": np.linspace(4, 20, 21), "d": np.linspace(2, 0.1, 21), "s": 1.0}
    logs = crnpf.likelihood(DECAY, DECAYS, method="exact")(values)
    for index in (0, 9, 20):
        known = DECAY.replace(
            values={name: np.broadcast_to(each, 21)[index] for name, each in values.items()}
        )
        assert logs[index] == pytest.approx(
            float(crnpf.exact_filter(known, DECAYS)["log_likelihood"]), abs=1e-6
        )
    by_particles = [
        crnpf.likelihood(DECAY, DECAYS, method="particle", particles=200, threads=n)(
            np.tile([12, 1.05, 1], (500, 1)), seed=1
        )
        for n in (1, 3)
    ]
    np.testing.assert_array_equal(*by_particles)
    assert_mean(np.exp(by_particles[0] - logs[10]), 1)


def test_cells_seen_once_share_one_solve():
    model = network(
        {"M": 0}, {"0 -> M": "k", "M -> 0": 1}, readings={"M": "M"}, priors={"k": "uniform(1, 20)"}
    )
    rng, rates = np.random.default_rng(1), np.array([0.5, 3, 8, 19, 60])
    times = rng.choice([0.3, 1, 4], 300)
    counts = rng.poisson(8 * (1 - np.exp(-times)))
    logs = crnpf.likelihood(
        model, pd.DataFrame({"series": range(300), "time": times, "M": counts}), t_start=0
    )({"k": rates})
    np.testing.assert_allclose(
        logs,
        stats.poisson.logpmf(counts, rates[:, None] * (1 - np.exp(-times))).sum(axis=1),
        atol=1e-3,
        rtol=0,
    )


@pytest.mark.parametrize("method", ["exact", "particle"])
def test_a_likelihood_serves_an_optimizer(method):
    log_likelihood = crnpf.likelihood(counter("k", k="loguniform(1, 10)"), JUMPS, method=method, particles=16)
    assert optimize.minimize(lambda x: -log_likelihood(x), [0.2], method="Nelder-Mead").x == pytest.approx(
        4, abs=1e-3
    )
    assert log_likelihood({"k": -1}) == -np.inf
    with pytest.raises(crnpf.InputError, match="'q' has no prior"):
        log_likelihood({"k": 1, "q": 2})


GROWTH = network(
    {"X": 20},
    {"X -> 2 X": "b * X", "X -> 0": 1},
    readings={"y": "normal(X, 5)"},
    parameters={"b": 1},
    priors={"b": "loguniform(0.1, 30)"},
)
GROWTH_DATA = table([0, 1, 2], y=[20, 25, 22])


def test_an_explosive_value_is_given_up_and_not_called_impossible():
    log_likelihood = crnpf.likelihood(GROWTH, GROWTH_DATA, method="particle", particles=64)
    with pytest.warns(crnpf.CrnpfWarning, match="cut off as explosive"):
        explosive, tame = log_likelihood({"b": [30, 1]}, seed=1)
    assert np.isnan(explosive)
    assert np.isfinite(tame)


def assert_posterior(posterior, means, sds, log_evidence):
    summary = posterior["summary"]
    assert (summary["ess"] >= 1000).all()
    assert (abs(summary["mean"] - means) < Z * np.array(sds) / np.sqrt(summary["ess"])).all()
    assert abs(posterior.attrs["log_evidence"] - log_evidence) < Z * posterior.attrs["log_evidence_error"]


def by_quadrature(log_likelihood, *axes):
    """On even grids under priors that are even there."""
    grid = np.array(np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in axes), indexing="ij")).reshape(
        len(axes), -1
    )
    logs = log_likelihood(*grid)
    means = grid @ special.softmax(logs)
    return (
        means,
        np.sqrt((grid - means[:, None]) ** 2 @ special.softmax(logs)),
        special.logsumexp(logs) - np.log(logs.size),
    )


def test_a_conjugate_posterior_and_the_honesty_of_its_errors():
    model, exact = counter("k", k="gamma(2, 3)"), stats.gamma(42, scale=1 / (10 + 1 / 3))
    log_evidence = special.gammaln(42) - 42 * np.log(10 + 1 / 3) - 2 * np.log(3)
    with no_warning():
        runs = [crnpf.infer(model, JUMPS, ess=300, seed=seed, threads=1) for seed in range(25)]
    summaries = [run["summary"] for run in runs]
    scores = [
        float((each["mean"][0] - exact.mean()) / each["sd"][0] * np.sqrt(each["ess"][0]))
        for each in summaries
    ]
    evidences = [(run.attrs["log_evidence"] - log_evidence) / run.attrs["log_evidence_error"] for run in runs]
    low, high = stats.chi2.interval(1 - FALSE_ALARM, len(runs))
    assert low < np.square(scores).sum() < high
    assert low < np.square(evidences).sum() < high
    assert_mean(
        [[each[key][0] for key in ("lower_95", "upper")] for each in summaries], exact.ppf([0.025, 0.84])
    )


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("a * b", lambda a, b: a * b),
        ("(a - 2)^2 + b^2", lambda a, b: (a - 2) ** 2 + b**2),
        ("(a - 2.2)^2 * (1 + (b > 3))", lambda a, b: (a - 2.2) ** 2 * (1 + (b > 3))),
    ],
    ids=["curved", "arch", "modes"],
)
def test_awkward_shapes(text, rate):
    posterior = crnpf.infer(counter(text, a="uniform(0, 5)", b="uniform(0, 6)"), JUMPS, seed=1)
    expected = by_quadrature(
        lambda a, b: 40 * np.log(rate(a, b)) - 10 * rate(a, b),
        np.linspace(0, 5, 1001),
        np.linspace(0, 6, 1201),
    )
    assert_posterior(posterior, *expected)


def test_particles_target_the_exact_posterior_on_any_number_of_threads():
    model = DECAY.replace(values={"s": 1.5}, priors={"m": "uniform(2, 30)", "d": "uniform(0, 2)"})
    exact = crnpf.likelihood(model, DECAYS, method="exact")
    expected = by_quadrature(
        lambda m, d: exact({"m": m, "d": d}), np.linspace(2, 30, 41), np.linspace(0, 2, 51)
    )
    one, three = (crnpf.infer(model, DECAYS, method="particle", seed=1, threads=n) for n in (1, 3))
    xr.testing.assert_identical(one, three)
    assert_posterior(one, *expected)
    assert one["posterior"]["m"].dims == ("chain", "draw")
    assert one["posterior_predictive"]["y"].sizes["row"] == one["observed_data"]["y"].size == 12
    assert len(crnpf.plot(one).get_axes()) == 4
    xr.testing.assert_identical(
        *(crnpf.infer(DECAY, DECAYS, method="exact", ess=100, seed=1, threads=n) for n in (1, 3))
    )


def test_explosive_priors_do_not_bias_the_posterior():
    exact = crnpf.likelihood(GROWTH, GROWTH_DATA, method="exact")
    rates = np.exp(np.linspace(np.log(0.3), np.log(2.5), 60))
    weights = np.exp(exact({"b": rates})) * np.log(rates[1] / rates[0]) / np.log(300)
    mean = weights @ rates / weights.sum()
    posterior = crnpf.infer(GROWTH, GROWTH_DATA, method="particle", seed=1)
    assert_posterior(
        posterior, mean, np.sqrt(weights @ (rates - mean) ** 2 / weights.sum()), np.log(weights.sum())
    )


def test_a_real_burst_between_readings_is_not_cut_off():
    """Every path passes 2,000 on its way back to a few."""
    model = network(
        {"X": 50},
        {"X -> 2 X": "4 * X * (time < 1)", "X -> 0": "d * X * (time >= 1)"},
        readings={"y": "poisson(X + 0.1)"},
        priors={"d": "uniform(4, 7)"},
    )
    posterior = crnpf.infer(model, table([2], y=[11]), t_start=0, method="particle", ess=100, seed=1)
    assert posterior["summary"]["lower_95"] < np.log(50 * np.e**4 / 11) < posterior["summary"]["upper_95"]


def test_warnings_have_remedies():
    with pytest.warns(crnpf.CrnpfWarning, match="pressed against the upper end of its prior.*widen"):
        crnpf.infer(counter("k", k="uniform(0, 3)"), JUMPS, ess=100, seed=1)
    with pytest.warns(crnpf.CrnpfWarning, match="larger --budget") as caught:
        posterior = crnpf.infer(
            counter("a + b", a="loguniform(1e-4, 1e4)", b="loguniform(1e-4, 1e4)"), JUMPS, budget=1e-3, seed=1
        )
    assert [str(each.message) for each in caught] == posterior.attrs["warnings"]
    assert "stuck" in posterior.attrs["warnings"][0]
    assert "of 1,000 effective draws" in posterior.attrs["warnings"][1]


def test_data_that_no_value_explains():
    model = network({"X": 1}, {"X -> 0": "k * X"}, readings={"X": "X"}, priors={"k": "uniform(0, 1)"})
    with pytest.raises(crnpf.FilterCollapse, match="values from the priors could explain the data"):
        crnpf.infer(model, table([0, 1], X=[1, 2]), seed=1)


@needs_shared
@pytest.mark.parametrize("name", ["gene_four_rates", "circuit_five_rates"])
def test_reference_posteriors(name):
    model, data, expected = shared_case(SHARED / "posteriors" / name)
    log_likelihood = crnpf.likelihood(model, data)({name: model.parameters[name] for name in model.priors})
    assert log_likelihood == pytest.approx(expected["log_likelihood_at_stated_values"], abs=1e-5)
    means, sds = ([each[key] for each in expected["parameters"].values()] for key in ("mean", "sd"))
    assert_posterior(crnpf.infer(model, data, seed=1), means, sds, expected["log_evidence"])


AWKWARD = Path(__file__).with_name("awkward")


def awkward(name, data, **changes):
    model = crnpf.load_model(AWKWARD / f"{name}.yaml").replace(**changes)
    return crnpf.infer(model, AWKWARD / f"{data}.csv", t_start=0, seed=1)


@pytest.mark.long
def test_priors_that_are_vague_beyond_the_range_of_numbers():
    with no_warning():
        assert_posterior(awkward("vague", "vague"), 0.1245, 0.41, -21.222)
        few = awkward("incidence", "few", priors={"lam": "loguniform(1e-10, 1e10)"})
        assert_posterior(few, 3, 6**0.5 / 2, np.log(special.gamma(6) / 4**6 / 12 / np.log(1e20)))
    with pytest.warns(
        crnpf.CrnpfWarning, match="the standard deviation of lam rests on a few draws"
    ) as caught:
        zeros = awkward("incidence", "zeros", priors={"lam": "gamma(0.001, 1000)"})
    assert len(caught) == 1
    assert_posterior(zeros, 0.001 / 2.001, 0.001**0.5 / 2.001, -0.001 * np.log(2001))


def test_one_plain_mode_raises_no_alarm():
    cells = pd.read_csv(AWKWARD / "not_stuck.csv")["M"]
    share = 1 - np.exp(-5)
    shape, rate = 1 + cells.sum(), 0.1 + cells.size * share
    evidence = special.gammaln(shape) - shape * np.log(rate) + np.log(0.1) + cells.sum() * np.log(share)
    with no_warning():
        posterior = awkward("not_stuck", "not_stuck")
    assert_posterior(posterior, shape / rate, shape**0.5 / rate, evidence - special.gammaln(cells + 1).sum())


def test_the_exact_solver_takes_over_where_particles_cannot_reach_the_data(monkeypatch):
    monkeypatch.setattr("crnpf.engines.smc.tuner._HOPELESS_SECONDS", 1e-3)
    model = crnpf.load_model(AWKWARD / "not_stuck.yaml").replace(priors={"k": "gamma(4, 0.25)"})
    cells = pd.DataFrame({"series": range(4), "time": 5, "M": [0, 1, 0, 30]})
    shape, rate = 4 + 31, 4 + 4 * (1 - np.exp(-5))
    with pytest.warns(crnpf.CrnpfWarning) as caught:
        posterior = crnpf.infer(model, cells, t_start=0, method="particle", seed=1)
    assert any("the exact solver took over" in str(each.message) for each in caught)
    assert posterior.attrs["method"] == "exact"
    assert abs(posterior["summary"]["mean"].item() - shape / rate) < Z * shape**0.5 / rate / 1000**0.5


@pytest.mark.parametrize("method", ["exact", "particle"])
def test_a_chance_above_one_is_impossible(method):
    prior = stats.lognorm(0.3, scale=np.exp(-0.3))
    model = crnpf.load_model(AWKWARD / "incidence.yaml").replace(
        values={"lam": 2}, readings={"cases": "binomial(C, rho)"}, priors={"rho": "lognormal(-0.3, 0.3)"}
    )
    with pytest.warns(
        crnpf.CrnpfWarning, match=r"under 1[56]\.\d% of the priors, the reading cases"
    ) as caught:
        posterior = crnpf.infer(model, AWKWARD / "few.csv", t_start=0, method=method, seed=1)
    assert len(caught) == 1
    expected = by_quadrature(
        lambda rho: prior.logpdf(rho) + 6 * np.log(2 * rho) - 8 * rho - np.log(12), np.linspace(0, 1, 2001)
    )
    assert_posterior(posterior, *expected)


def test_a_chance_near_one_gets_no_advice_to_widen_its_prior():
    changes = {"values": {"lam": 1}, "priors": {"rho": "uniform(0, 1)"}}
    with no_warning():
        awkward("incidence", "few", readings={"cases": "binomial(C, rho)"}, **changes)


def test_an_event_whose_prior_reaches_before_the_start():
    with pytest.warns(crnpf.CrnpfWarning, match=r"prior of tau reaches before the start: under 3[78]% of it"):
        awkward("onset", "onset")


def test_values_at_which_the_model_is_undefined_in_some_states():
    def fit(prior):
        model = network({"Y": 0}, {"0 -> Y": "a + Y / 1000"}, ["Y"], priors={"a": prior})
        return crnpf.infer(model, JUMPS, ess=100, seed=1)

    with pytest.warns(crnpf.CrnpfWarning, match="left out, as the model is undefined there.*is negative"):
        fit("normal(2, 3)")
    with pytest.raises(crnpf.RunError, match="is negative"):
        fit("uniform(-2, -1)")
