"""Random effects by both methods, against conjugate cases and plain quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import crnpf
from crnpf.engines.accuracy import FOR_A_LIKELIHOOD
from crnpf.engines.effects.lattice import Goal, Lattice
from crnpf.engines.smc.effects.shared_paths import SharedPaths
from support import FALSE_ALARM, SHARED, Z, assert_mean, needs_shared, no_warning, shared_case

SHAPE, SCALE = 2.0, 3.0
PRIOR = stats.loguniform(0.3, 30)
CLOSE = 1e-6


def arrivals(k="gamma(shape, scale)", **more):
    """Each row sees half of the arrivals since the last, so it is Poisson with the mean k."""
    return crnpf.load_model(
        {
            "species": {"X": 0},
            "parameters": {"shape": SHAPE, "scale": SCALE, "k": k},
            "reactions": [{"equation": "0 -> X", "rate": "2 * k"}],
            "readings": {"y": "binomial(X, 0.5)"},
            "resets": ["X"],
            **more,
        }
    )


def unknown_scale(**more):
    return arrivals(priors={"scale": "loguniform(0.3, 30)"}, **more)


def readings_only(parameters, reading, **more):
    return crnpf.load_model({"parameters": parameters, "readings": {"y": reading}, **more})


def simulated(series, rows, shape=SHAPE):
    rng = np.random.default_rng(0)
    return rng.poisson(rng.gamma(shape, SCALE, (series, 1)), (series, rows))


def panel(y, **by_series):
    series, rows = np.indices(y.shape).reshape(2, -1)
    columns = {name: np.asarray(each)[series] for name, each in by_series.items()}
    return pd.DataFrame({"series": series, "time": rows + 1, "y": y.ravel(), **columns})


def marginals(y, shape=SHAPE, scale=SCALE):
    """Of each series, with the rate integrated out."""
    total, rows = y.sum(axis=1), y.shape[1]
    of_the_rate = special.gammaln(shape + total) - special.gammaln(shape) - shape * np.log(scale)
    return of_the_rate - (shape + total) * np.log(1 / scale + rows) - special.gammaln(y + 1).sum(axis=1)


def own_rates(y, scale=SCALE):
    return stats.gamma(SHAPE + y.sum(axis=1), scale=1 / (1 / scale + y.shape[1]))


def exactly(model, data, *values):
    return crnpf.likelihood(model, data, t_start=0, method="exact")(values)


def assert_unbiased(model, data, expected, particles, runs=40):
    estimates = crnpf.likelihood(model, data, t_start=0, method="particle", particles=particles)
    logs = estimates(np.zeros((runs, 0)), seed=1) - expected
    assert logs.std() < 1  # or the mean would be too skewed to test
    assert_mean(np.exp(logs), 1.0)


def test_each_simulated_path_has_its_own_value_for_good():
    paths = crnpf.simulate(arrivals(), times=[1, 2], paths=5000, seed=1)
    first, second = paths["derived"].sel(quantity="k").values.T
    assert (first == second).all()
    assert stats.kstest(first, stats.gamma(SHAPE, scale=SCALE).cdf).pvalue > FALSE_ALARM
    assert_mean(paths["reading"].values[:, :, 0].prod(axis=1), SHAPE * (SHAPE + 1) * SCALE**2)


def test_a_draw_is_made_once_and_the_rest_of_its_expression_follows():
    parameters = {"base": 1, "k": "base * uniform(base, base + 1)", "reset": "normal(5, 1)"}
    events = [{"at": 1.5, "set": {"base": 10, "reset": 0}}]
    model = readings_only(parameters, "k + 0 * reset", events=events, derived={"now": "reset"})
    paths = crnpf.simulate(model, times=[1, 2], paths=50, seed=1)
    before, after = paths["reading"].values[:, :, 0].T
    assert ((before > 1) & (before < 2)).all() and after == pytest.approx(10 * before)
    reported = paths["derived"].sel(time=2)
    assert (reported.sel(quantity="k") == before).all()
    assert (reported.sel(quantity="reset") > 0).all() and (reported.sel(quantity="now") == 0).all()


def test_a_value_fixes_an_effect():
    assert arrivals().effects == ("k",) and not arrivals().replace(values={"k": 2}).effects
    assert crnpf.load_model(arrivals().to_dict()) == arrivals()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"priors": {"k": "uniform(0, 1)"}}, "takes no prior"),
        ({"inputs": ["k"]}, "cannot hold a draw"),
        ({"step": "k"}, "k is a random effect"),
        ({"k": "gamma(-1, 1)"}, "gamma needs"),
        ({"k": "gamma(1)"}, "write gamma"),
        ({"derived": {"d": "normal(0, 1)"}}, "only a parameter's value"),
    ],
)
def test_what_is_no_valid_effect_is_refused(more, message):
    with pytest.raises(crnpf.InputError, match=message):
        arrivals(**more)


@pytest.mark.parametrize(
    ("k", "message"),
    [
        ("gamma(1, 1) + gamma(1, 1) + gamma(1, 1)", "at most 2 draws"),
        ("round(gamma(2, 3))", "k, which enters a rounding"),
        ("max(normal(5, 3), 0)", "k, which enters max"),
        ("if(uniform(0, 1) < 0.5, 1, 5)", "k, which enters a condition"),
    ],
)
def test_the_exact_method_refuses_by_name_and_particles_take_over(k, message):
    data = panel(simulated(2, 2))
    with pytest.raises(crnpf.RunError, match=message):
        exactly(arrivals(k), data)
    assert crnpf.likelihood(arrivals(k), data, t_start=0).method == "particle"


def test_a_count_that_follows_a_continuous_effect_is_refused_without_an_internal_name():
    with pytest.raises(crnpf.InputError, match=r"write round\(\.\.\.\)"):
        crnpf.simulate(arrivals(species={"X": "k"}), t_end=1, seed=1)


@pytest.mark.parametrize("method", ["exact", "particle"])
def test_an_effect_that_makes_a_rate_negative_is_named_unless_that_is_very_rare(method):
    def likelihood(k):
        return crnpf.likelihood(arrivals(k), panel(np.array([[4, 6]])), t_start=0, method=method)(seed=1)

    with pytest.raises(crnpf.RunError, match=r"random effect.*k, the rate of .* is negative"):
        likelihood("normal(5, 4)")
    assert np.isfinite(likelihood("normal(5, 0.9)"))


@pytest.mark.parametrize(
    ("series", "rows", "shape"),
    [(60, 3, SHAPE), (3, 400, SHAPE), (80, 2, 0.02)],
    ids=["short", "long", "zeros"],
)
def test_exact_likelihoods_agree_with_the_conjugate_case(series, rows, shape):
    y = simulated(series, rows, shape)
    model = arrivals(priors={"shape": "loguniform(0.01, 50)", "scale": "loguniform(0.01, 50)"})
    values = [(shape, SCALE), (12.0, 0.3)]
    assert exactly(model, panel(y), *values) == pytest.approx(
        [marginals(y, *each).sum() for each in values], abs=CLOSE
    )


def test_without_spread_an_effect_is_a_plain_parameter():
    y = simulated(4, 3)
    assert exactly(arrivals("lognormal(log(5), 0)"), panel(y)) == pytest.approx(
        stats.poisson.logpmf(y, 5).sum(), abs=CLOSE
    )


def lines(y, covariate=0.0):
    """Of an intercept and a slope that depends on it: each series is multivariate normal."""
    design = np.column_stack([np.ones(y.shape[1]), np.arange(1, y.shape[1] + 1)])
    covariance = design @ [[4, 2], [2, 1.25]] @ design.T + 0.09 * np.eye(y.shape[1])
    means = np.multiply.outer(np.zeros(len(y)) + covariate, design @ [1, 0.5])
    return stats.multivariate_normal(cov=covariance).logpdf(y - means).sum()


LINES = {"dose": 0, "a": "normal(dose, 2)", "b": "normal(a / 2, 0.5)"}


def test_two_dependent_effects_with_a_covariate():
    rng, doses = np.random.default_rng(0), [0.0, 3.0, 0.0, -1.0]
    y = rng.normal(rng.normal(0, 2, (4, 1)) + rng.normal(0, 1, (4, 1)) * np.arange(1, 9), 0.3)
    model, data = readings_only(LINES, "normal(a + b * time, 0.3)", inputs=["dose"]), panel(y, dose=doses)
    assert exactly(model, data) == pytest.approx(lines(y, doses), abs=CLOSE)
    assert_unbiased(model, data, lines(y, doses), 2000)


def test_particles_take_four_effects():
    y = np.random.default_rng(0).normal(1, 0.5, (2, 60))
    model = readings_only(
        dict.fromkeys("abcd", "normal(0, 1)"), "normal(a + b + c * time / 60 + d * sin(time), 0.5)"
    )
    design = np.column_stack([np.ones((60, 2)), np.arange(1, 61) / 60, np.sin(np.arange(1, 61))])
    expected = stats.multivariate_normal(cov=design @ design.T + 0.25 * np.eye(60)).logpdf(y).sum()
    assert_unbiased(model, panel(y), expected, 4000)


def test_an_effect_that_is_a_count_is_summed_although_the_data_rule_out_some():
    """One series' impossible count must not hide the terms of the others."""
    y = np.array([[0, 1, 0], [9, 7, 8], [3, 2, 4]])
    model = readings_only({"n": "poisson(4)", "p": "beta(6, 2)"}, "binomial(n, p)")
    n, (p, weights) = np.arange(80)[:, None], special.roots_sh_legendre(200)
    prior = stats.poisson.pmf(n, 4) * stats.beta.pdf(p, 6, 2) * weights
    expected = sum(
        np.log((prior * stats.binom.pmf(row[:, None, None], n, p).prod(axis=0)).sum()) for row in y
    )
    assert exactly(model, panel(y)) == pytest.approx(expected, abs=CLOSE)
    assert_unbiased(model, panel(y), expected, 4000)


@pytest.mark.parametrize("engines", ["both", "projection_only"])
def test_each_individual_of_a_snapshot_has_its_own_effect(engines, request):
    if engines != "both":
        request.getfixturevalue(engines)
    reactions = [{"equation": "0 -> X", "rate": "k"}, {"equation": "X -> 0", "rate": 1}]
    model = arrivals(reactions=reactions, readings={"y": "X"}, resets=[], start="stationary")
    y = simulated(300, 1)
    data = crnpf.read_observations(pd.DataFrame({"y": y.ravel()}), model, snapshots=True)
    assert crnpf.likelihood(model, data, method="exact")() == pytest.approx(marginals(y).sum(), abs=CLOSE)


@pytest.mark.parametrize(("series", "rows", "particles"), [(3, 120, 3000), (8, 4, 1000)], ids=["long", "few"])
def test_own_filters_are_unbiased(series, rows, particles):
    y = simulated(series, rows)
    assert_unbiased(arrivals(), panel(y), marginals(y).sum(), particles)


def test_shared_paths_are_unbiased_even_for_equal_series(monkeypatch, few_particles):
    """A product of means over the same 2,048 paths would be too high by a factor of about e here."""
    y, shared = np.zeros((64, 2), int), []
    estimate = SharedPaths.estimate
    monkeypatch.setattr(SharedPaths, "paths_for", lambda *_: 2048)
    monkeypatch.setattr(SharedPaths, "estimate", lambda *given: shared.append(estimate(*given)) or shared[-1])
    model = readings_only({"k": "gamma(1, 1)"}, "poisson(k)")
    logs = crnpf.likelihood(model, panel(y), t_start=0, method="particle")(np.zeros((400, 0)), seed=1)
    assert all(each.series.size == len(y) for each in shared) and len(shared) == 400
    assert_mean(np.exp(logs - marginals(y, 1.0, 1.0).sum()), 1.0)


def test_shared_paths_follow_inputs_resets_and_ranges():
    y = simulated(60, 3)
    model = arrivals(
        reactions=[{"equation": "0 -> X", "rate": "2 * k * dose"}],
        readings={"y": "binomial(X, seen)"},
        inputs=["dose", "seen"],
    )
    data = panel(y, seen=np.resize([0.4, 0.6], 60)).assign(dose=lambda rows: 0.5 + rows["time"] / 4)
    data = pd.concat([data[data["time"] == 1].assign(time=0, y=np.nan), data]).sort_values(["series", "time"])
    data["y"] = data["y"].astype(object).mask(data["y"] > 12, ">12")
    assert_unbiased(model, data, exactly(model, data), 3000)


def test_an_observed_path_with_an_effect():
    times = np.cumsum(np.random.default_rng(0).exponential(1 / 8, 300))
    data = pd.DataFrame({"time": np.append(0, times), "X": np.arange(301)})
    model = arrivals(reactions=[{"equation": "0 -> X", "rate": "k"}], readings={}, resets=[], observed=["X"])
    expected = (
        special.gammaln(SHAPE + 300) - SHAPE * np.log(SCALE) - (SHAPE + 300) * np.log(1 / SCALE + times[-1])
    )
    assert exactly(model, data) == pytest.approx(expected, abs=CLOSE)
    assert_unbiased(model, data, expected, 1000)


def test_the_exact_filter_learns_each_series_effect_as_its_data_come():
    y = simulated(3, 5)
    fit = crnpf.exact_filter(arrivals(), panel(y), t_start=0)
    smoothed = crnpf.exact_filter(arrivals(), panel(y), t_start=0, smooth=True)
    for rows in (0, 2, 5):
        k, now = own_rates(y[:, :rows]), fit.sel(time=rows, quantity="k")
        assert now["derived_mean"].values == pytest.approx(k.mean(), abs=CLOSE)
        assert now["derived_sd"].values == pytest.approx(k.std(), abs=1e-5)
        assert (np.abs(now["derived_upper"].values - k.ppf(0.84)) < 0.05 * k.std()).all()
        assert now["running_log_likelihood"].values == pytest.approx(marginals(y[:, :rows]), abs=CLOSE)
    # The arrivals that were missed are Poisson too.
    assert fit["mean"].values[:, 2, 0] == pytest.approx(y[:, 1] + own_rates(y[:, :2]).mean(), abs=CLOSE)
    assert smoothed["mean"].values[:, 2, 0] == pytest.approx(y[:, 1] + own_rates(y).mean(), abs=CLOSE)


def test_the_particle_filter_corrects_for_its_proposal_at_every_time(few_particles):
    y, times = simulated(1, 80), [1, 10, 80]
    fits = [
        crnpf.particle_filter(arrivals(), panel(y), t_start=0, particles=3000, times=times, seed=seed)
        for seed in range(24)
    ]
    ratios = np.exp(
        [fit["running_log_likelihood"].values - [marginals(y[:, :t])[0] for t in times] for fit in fits]
    )
    assert_mean(ratios, 1.0)
    means = np.array([fit["derived_mean"].values[:, 0] for fit in fits])
    assert_mean(ratios * means, [own_rates(y[:, :t]).mean()[0] for t in times])


def over_the_posterior(y, function):
    """Return the mean of `function(scale)`, and the log evidence."""
    top = marginals(y).sum()

    def integral(of):
        return integrate.quad_vec(
            lambda s: of(s) * np.exp(marginals(y, SHAPE, s).sum() - top) * PRIOR.pdf(s), 0.3, 30
        )[0]

    return integral(function) / integral(np.ones_like), np.log(integral(np.ones_like)) + top


@pytest.mark.parametrize("method", ["exact", "particle"])
def test_a_posterior_with_each_series_own_value_and_forecast(method):
    y = simulated(5, 3)
    with no_warning():
        fit = crnpf.infer(unknown_scale(), panel(y), t_start=0, t_end=4, method=method, ess=300, seed=1)
    scale, log_evidence = over_the_posterior(y, lambda s: s)
    summary, own = fit["summary"], fit["series_parameters"]["k"]
    effective = summary["ess"].item()
    assert abs(summary["mean"].item() - scale) < Z * summary["sd"].item() / np.sqrt(effective)
    assert abs(fit.attrs["log_evidence"] - log_evidence) < Z * fit.attrs["log_evidence_error"]
    means, squares = (over_the_posterior(y, lambda s, n=n: own_rates(y, s).moment(n))[0] for n in (1, 2))
    sds = np.sqrt(squares - means**2)
    assert own.dims == ("chain", "draw", "series") and own.shape == (*fit["posterior"]["scale"].shape, 5)
    assert (np.abs(own.mean(["chain", "draw"]).values - means) < Z * sds / np.sqrt(effective)).all()
    assert (np.abs(fit["series_summary"]["sd"].values[0] / sds - 1) < Z / np.sqrt(effective)).all()
    ahead = fit["predictions"]["y"].values.reshape(-1, 5)
    assert (
        np.abs(ahead.mean(axis=0) - means) < Z * np.sqrt((means + sds**2) / min(effective, len(ahead)))
    ).all()
    assert fit["observed_data"]["y"].dtype == fit["posterior_predictive"]["y"].dtype == np.int64
    if method == "exact":
        terms = fit["log_likelihood"]["data"].values[0, :20]
        assert terms == pytest.approx(
            np.array([marginals(y, SHAPE, s) for s in fit["posterior"]["scale"].values[0, :20]]), abs=0.01
        )
    else:
        assert "log_likelihood" not in fit.children


def test_cross_validation_gets_a_term_for_each_individual_of_a_snapshot():
    model = readings_only(
        {"k": 3, "unused": 0},
        "poisson(k)",
        priors={"k": "gamma(2, 3)"},
        events=[{"at": 9, "set": {"unused": 1}}],
    )
    data = crnpf.read_observations(
        pd.DataFrame({"time": 1, "y": [2, 2, 2, 5]}), model, snapshots=True, t_start=0
    )
    fit = crnpf.infer(model, data, method="exact", ess=100, seed=1)
    expected = stats.poisson.logpmf([2, 2, 2, 5], fit["posterior"]["k"].values[..., None])
    assert fit["log_likelihood"]["data"].values == pytest.approx(expected, abs=0.01)
    assert fit["log_likelihood"].indexes["series"].is_unique


@pytest.mark.parametrize("method", ["exact", "particle"])
def test_a_maximum_gives_each_series_own_value_at_the_estimate(method):
    y = simulated(6, 4)
    fit = crnpf.maximize(unknown_scale(), panel(y), t_start=0, method=method, seed=1)
    estimate, best = fit["summary"]["estimate"].item(), y.mean() / SHAPE
    assert marginals(y, SHAPE, best).sum() - marginals(y, SHAPE, estimate).sum() < (
        1e-3 if method == "exact" else 0.2
    )
    k, own = own_rates(y, estimate), fit["series_summary"].sel(parameter="k")
    assert (np.abs(own["mean"].values - k.mean()) < Z * k.std() / np.sqrt(1000)).all()
    assert (np.abs(k.cdf(own["lower_95"].values) - 0.025) < Z * np.sqrt(0.025 / 1000)).all()
    assert "Own values: means and 95% intervals" in [ax.get_title("left") for ax in crnpf.plot(fit).axes]


@pytest.mark.parametrize(
    ("means", "sds"),
    [([0.5], [0.01]), ([-1.3, 2.2], [0.05, 0.02]), ([9.0], [0.4]), ([0.25], [0.12])],
    ids=["midway", "two peaks", "far out", "midway after a halving"],
)
def test_the_lattice_finds_peaks_between_and_beyond_its_nodes(means, sds):
    def integrand(_, nodes):
        return special.logsumexp(stats.norm.logpdf(nodes, means, sds), axis=1)

    lattice, goal = Lattice(1, np.array([False])), Goal(np.zeros(1, int), np.ones(1), 1e-7, 1e-6, 1e-4)
    first = np.zeros(7, int), np.arange(-3.0, 4.0)[:, None]
    lattice.start_at(*first, integrand(*first))
    lattice.locate(integrand, goal)
    lattice.integrate(integrand, goal)
    assert lattice.log_integrals[0] == pytest.approx(np.log(len(means)), abs=CLOSE)


@pytest.mark.parametrize(("start", "spread", "seen"), [(300, 2, 20), (300, 2, 50), (1000, 1, 18)])
def test_a_rate_that_raises_a_count_and_then_lowers_it_has_two_peaks(start, spread, seen):
    model = crnpf.load_model(
        {
            "species": {"A": start, "B": 0},
            "parameters": {"k": f"lognormal(0.2, {spread})"},
            "reactions": [{"equation": "A -> B", "rate": "k"}, {"equation": "B -> 0", "rate": "k"}],
            "readings": {"y": "B"},
        }
    )
    z, spacing = np.linspace(-9, 9, 18_001, retstep=True)
    k = np.exp(0.2 + spread * z)
    expected = np.log(spacing * stats.norm.pdf(z) @ np.exp(stats.binom.logpmf(seen, start, k * np.exp(-k))))
    assert exactly(model, panel(np.array([[seen]]))) == pytest.approx(expected, abs=CLOSE)


@pytest.mark.parametrize(("start", "spread", "seen"), [(300, 2, 20), (3000, 1, 500)])
def test_a_second_peak_is_found_with_two_draws_too(start, spread, seen):
    effects = {"k": f"lognormal(0.2, {spread})", "c": "lognormal(0, 0.02)"}
    model = readings_only(effects, f"binomial({start}, c * k * exp(-k))")
    (z, spacing), (other, other_spacing) = (np.linspace(-8, 8, size, retstep=True) for size in (8001, 65))
    k, c = np.exp(0.2 + spread * z), np.exp(0.02 * other)[:, None]
    likelihood = np.exp(stats.binom.logpmf(seen, start, c * k * np.exp(-k)))
    integral = stats.norm.pdf(other) @ likelihood @ stats.norm.pdf(z)
    expected = np.log(spacing * other_spacing * integral)
    assert exactly(model, panel(np.array([[seen]]))) == pytest.approx(
        expected, abs=FOR_A_LIKELIHOOD.agreement
    )


def test_particles_warn_of_a_series_far_outside_the_distribution_of_its_effect():
    model, data = arrivals("gamma(20, 0.2)"), panel(np.array([[60, 60]]))
    with pytest.warns(crnpf.CrnpfWarning, match="far too low"):
        crnpf.likelihood(model, data, t_start=0, method="particle", particles=2000)([], seed=1)
    with pytest.warns(crnpf.CrnpfWarning) as caught:
        crnpf.particle_filter(model, data, t_start=0, seed=1)
    assert any("effective sample size" in str(each.message) for each in caught)


@pytest.mark.parametrize(("mean", "share", "seen"), [(2, 0.5, [25, 1]), (100, 0.9, [200, 90])])
def test_data_that_rule_out_every_likely_count_are_still_possible(mean, share, seen):
    model = readings_only({"n": f"poisson({mean})"}, f"binomial(n, {share})")
    expected = stats.poisson.logpmf(seen, mean * share).sum()
    assert exactly(model, panel(np.array(seen)[:, None])) == pytest.approx(expected, abs=CLOSE)


def test_draws_from_a_lattice_keep_the_width_of_a_ridge():
    noise, size = 0.2, 200_000

    def integrand(integrals, nodes):
        return stats.norm.logpdf(nodes).sum(axis=1) + stats.norm.logpdf(nodes.sum(axis=1), 0, noise)

    lattice, goal = Lattice(1, np.zeros(2, bool)), Goal(np.zeros(1, int), np.ones(1), 1e-7, 1e-6, 1e-4)
    first = np.zeros(1, int), np.zeros((1, 2))
    lattice.start_at(*first, integrand(*first))
    lattice.locate(integrand, goal)
    lattice.integrate(integrand, goal)
    sums = lattice.sample(size, np.random.default_rng(0))[0].sum(axis=1)
    assert_mean(sums**2, 1 / (1 / 2 + 1 / noise**2))


@pytest.mark.long
@needs_shared
@pytest.mark.parametrize("name", ["yeast_effects", "contacts"])
def test_published_studies(name):
    model, data, expected = shared_case(SHARED / "studies" / name)
    options = {"method": "particle", "particles": 20_000} if "particles" in expected else {"method": "exact"}
    likelihood = crnpf.likelihood(model, data, t_start=0, **options)
    found = likelihood([model.parameters[each] for each in likelihood.parameters], seed=1)
    assert found == pytest.approx(expected["log_likelihood"], abs=expected["tolerance"])
