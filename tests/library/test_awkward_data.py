"""Outliers, slips and extreme scales: each answer is right, or it says so. The values are closed forms."""

import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats

import crnpf
from support import Z, assert_mean, network, no_warning, table

AWKWARD = Path(__file__).with_name("awkward")
ODD = "is wildly improbable"
pytestmark = pytest.mark.filterwarnings(f"ignore:.*{ODD}")


def model_of(name, **changes):
    return crnpf.load_model(AWKWARD / f"{name}.yaml").replace(**changes)


def every_exact_route(model, data):
    """With a stated value of k, the likelihood takes it alone and in a vector."""
    free = model.replace(priors={"k": "uniform(0, 100)"})
    likelihood, k = crnpf.likelihood(free, data, t_start=0, method="exact"), model.parameters["k"]
    fit = crnpf.exact_filter(model.replace(values={"k": k}), data, t_start=0)
    return [float(fit["log_likelihood"]), likelihood([k]), likelihood({"k": k * np.linspace(1, 1.2, 9)})[0]]


def assert_posterior(posterior, mean, sd, log_evidence, rounding=0.0):
    summary = posterior["summary"]
    assert abs(summary["mean"].item() - mean) < Z * sd / np.sqrt(summary["ess"].item()) + rounding
    assert abs(posterior.attrs["log_evidence"] - log_evidence) < Z * posterior.attrs["log_evidence_error"]


def test_one_high_count():
    counts = pd.read_csv(AWKWARD / "one_high_count.csv")["cases"]
    evidence = special.gammaln(66) - 66 * np.log(40.5) - np.log(2) - special.gammaln(counts + 1).sum()
    with pytest.warns(crnpf.CrnpfWarning, match=rf"row 22 \(time 21\) {ODD}.*'cases' is 15") as caught:
        posterior = crnpf.infer(model_of("counts"), AWKWARD / "one_high_count.csv", t_start=0, seed=1)
    assert len(caught) == 1
    assert_posterior(posterior, 66 / 40.5, 66**0.5 / 40.5, evidence)
    fit = crnpf.exact_filter(model_of("counts"), AWKWARD / "one_high_count.csv", t_start=0)
    assert float(fit["log_likelihood"]) == pytest.approx(evidence, abs=1e-5)


def test_a_lost_decimal_point_is_named_and_its_neighbours_are_not():
    model = model_of("birth_death", priors={"k": "uniform(0, 100)"})
    with pytest.warns(crnpf.CrnpfWarning, match=rf"row 4 \(time 3\) {ODD}.*'y' is 81") as caught:
        posterior = crnpf.infer(model, AWKWARD / "lost_decimal.csv", t_start=0, seed=1)
    assert len(caught) == 1
    assert_posterior(posterior, 23.037, 2.560, -131.994)


def seen_once(mean, value, sd):
    """The log-likelihood of a normal reading of a Poisson count, and the count's mean given it."""
    counts = np.arange(3000)
    logs = stats.poisson.logpmf(counts, mean) + stats.norm.logpdf(value, counts, sd)
    return special.logsumexp(logs), special.softmax(logs) @ counts


MEAN_AT_3 = 10 * (1 - np.exp(-1.5))  # of birth_death


@pytest.mark.parametrize("value", [100, 60, -60, 700])
def test_a_far_reading(value):
    log_likelihood, mean = seen_once(MEAN_AT_3, value, 1.5)
    data = table([3], y=[value])
    np.testing.assert_allclose(every_exact_route(model_of("birth_death"), data), log_likelihood, atol=1e-7)
    fit = crnpf.exact_filter(model_of("birth_death"), data, t_start=0, past=[1.5])
    assert fit["mean"][-1].item() == pytest.approx(mean)
    # Each molecule that is there was made at an independent time; those that have gone are as usual.
    made, survives = 10 * (1 - np.exp(-0.75)), np.exp(-0.75)
    assert fit["past_mean"].item() == pytest.approx(made * (mean * survives / MEAN_AT_3 + 1 - survives))


def test_one_bright_cell():
    cells = AWKWARD / "one_bright_cell.csv"
    expected = sum(seen_once(MEAN_AT_3, value, 1.5)[0] for value in pd.read_csv(cells)["y"])
    assert expected == pytest.approx(-197.66983)
    np.testing.assert_allclose(every_exact_route(model_of("birth_death"), cells), expected, atol=1e-7)
    for run in (
        crnpf.exact_filter,
        lambda *given, **options: crnpf.particle_filter(*given, seed=1, **options),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first, *_ = run(model_of("birth_death"), cells, t_start=0).attrs["warnings"]
        assert first.startswith(f"series 'c12', row 13 (time 3) {ODD}")


def test_a_reading_beyond_any_fixed_floor():
    found = every_exact_route(model_of("beyond_floors"), AWKWARD / "beyond_floors.csv")
    np.testing.assert_allclose(found, seen_once(1, 150, 2)[0], atol=1e-7)


def test_a_reading_that_no_state_near_the_edge_hints_at():
    model = model_of("birth_death", readings={"y": "normal(M * (M > 70), 1.5)"})
    counts = np.arange(300)
    logs = stats.poisson.logpmf(counts, MEAN_AT_3) + stats.norm.logpdf(75, counts * (counts > 70), 1.5)
    data = table([3], y=[75])
    np.testing.assert_allclose(every_exact_route(model, data), special.logsumexp(logs), atol=1e-7)
    with pytest.warns(crnpf.CrnpfWarning, match="almost no particle came near"):
        crnpf.likelihood(model, data, t_start=0, method="particle")(seed=1)


def test_a_class_that_early_rows_all_but_rule_out_and_later_ones_want():
    model = network(
        {"G": {0: 0.5, 1: 0.5}, "C": 0, "M": 0},
        {"0 -> C": "k * (1 + 5 * G)", "0 -> M": "(M < 1)", "M -> 0": 1},
        readings={"y": "C"},
        resets=["C"],
        parameters={"k": 1},
    )
    counts = np.repeat([0, 5], [40, 70])
    expected = special.logsumexp([stats.poisson.logpmf(counts, mean).sum() for mean in (1, 6)], b=0.5)
    found = every_exact_route(model, table(np.arange(1, 111), y=counts))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_long_misfit_that_is_too_costly_to_follow_up_is_said(monkeypatch):
    module = sys.modules[crnpf.likelihood.__module__]
    monkeypatch.setattr(module, "FOR_A_LIKELIHOOD", module.FOR_A_LIKELIHOOD._replace(time_limit=0.0))
    model = model_of("birth_death", priors={"k": "uniform(0, 9)"})
    likelihood = crnpf.likelihood(model, table(np.arange(1, 200), y=10.0), t_start=0, method="exact")
    with no_warning():
        likelihood([5])
    with pytest.warns(crnpf.CrnpfWarning, match="could not afford to rule out"):
        likelihood([0.5])


def test_a_rare_reaction_whose_rate_swings_between_two_rows():
    model = network(
        {"C": 0}, {"0 -> C": "k * (1 + sin(20 * time))"}, readings={"y": "C"}, parameters={"k": 1e-6}
    )
    expected = stats.poisson.logpmf(2, 1e-6 * (1 + (1 - np.cos(20)) / 20))
    np.testing.assert_allclose(every_exact_route(model, table([1], y=[2])), expected, atol=1e-4)


def test_a_first_row_far_out_in_the_initial_law():
    model = network({"Y": "poisson(5)"}, {"0 -> Y": "k"}, ["Y"], parameters={"k": 1})
    expected = stats.poisson.logpmf(400, 5) - 2
    np.testing.assert_allclose(every_exact_route(model, table([0, 2], Y=[400, 401])), expected)
    fit = crnpf.particle_filter(model, table([0, 2], Y=[400, 401]), particles=100, seed=1)
    assert float(fit["log_likelihood"]) == pytest.approx(expected)


def test_a_value_an_impossible_one_and_one_given_up_are_three_answers():
    def answer(law, values):
        model = model_of("birth_death", readings={"y": law}, priors={"k": "uniform(0, 9)"})
        return crnpf.likelihood(model, table([1, 2], y=values), t_start=0, method="exact")

    with no_warning():
        assert answer("M", [3, 90])([1]) > -np.inf
        assert answer("M", [0, 3])([0]) == -np.inf
        assert answer("binomial(min(M, 9), 0.5)", [0, 10])([1]) == -np.inf
    with pytest.warns(crnpf.CrnpfWarning, match="given up and got NaN"):
        assert np.isnan(answer("2 * M", [2, 7])([1]))


def test_an_outlier_that_is_too_costly_is_refused():
    names = ["A", "B", "C", "D"]
    model = network(
        dict.fromkeys(names, 0),
        {f"0 -> {name}": 0.1 for name in names},
        readings={"y": "normal(A + B + C + D, 1)"},
    )
    with pytest.raises(crnpf.RunError, match="to be sure of data that are this improbable"):
        crnpf.exact_filter(model, table([1], y=[300]), t_start=0)


def test_a_negative_binomial_near_its_poisson_limit():
    values = pd.read_csv(AWKWARD / "large_size.csv")["y"].to_numpy()

    def density(phi, power=0):
        return phi**power * np.exp(stats.nbinom.logpmf(values, phi**-2, 1 / (1 + 20 * phi**2)).sum() + 85)

    mass, first, second = (integrate.quad(density, 1e-5, 1, (power,), points=[0.1])[0] for power in range(3))
    posterior = crnpf.infer(model_of("large_size"), AWKWARD / "large_size.csv", t_start=0, seed=3)
    assert_posterior(posterior, first / mass, np.sqrt(second / mass - (first / mass) ** 2), np.log(mass) - 85)
    likelihood = crnpf.likelihood(model_of("large_size"), AWKWARD / "large_size.csv")
    np.testing.assert_allclose(likelihood({"phi": [0, 1e-9, 1e-100]}), stats.poisson.logpmf(values, 20).sum())


def test_a_negative_binomial_of_mean_and_size_zero():
    model = model_of("incidence", values={"lam": 3}, readings={"cases": "negbinomial(C / 2, C / 4)"})
    fit = crnpf.exact_filter(model, AWKWARD / "few.csv", t_start=0)
    assert float(fit["log_likelihood"]) == pytest.approx(-7.22506, abs=1e-5)


def treated(r):
    """The log-likelihood: 20 founders leave 20 plus a negative binomial number."""
    values, counts = pd.read_csv(AWKWARD / "treatment.csv")["colonies"].to_numpy(), np.arange(20, 20_000)
    by_survivors = stats.poisson.logpmf(values, np.arange(200)[:, None]).sum(axis=1)
    return special.logsumexp(
        stats.nbinom.logpmf(counts - 20, 20, np.exp(-4 * r)) + by_survivors[counts // 100]
    )


def test_growth_that_an_event_ends_is_not_cut_off():
    model, data = model_of("treatment"), AWKWARD / "treatment.csv"
    rates = np.linspace(0.5, 1.3, 161)
    chances = np.exp([treated(r) for r in rates])
    mean = np.average(rates, weights=chances)
    sd = np.sqrt(np.average((rates - mean) ** 2, weights=chances))
    with no_warning():
        logs = crnpf.likelihood(model, data, t_start=0, method="particle")({"r": np.full(20, 1.1)}, seed=1)
        posterior = crnpf.infer(model, data, t_start=0, seed=1)
    assert_mean(np.exp(logs - treated(1.1)), 1)
    assert_posterior(posterior, mean, sd, np.log(np.trapezoid(chances, rates) / 0.8))


def test_cut_particles_are_reported_however_many_rows_follow():
    """One particle in ten holds a spark, which multiplies without end."""
    model = network({"X": {0: 0.9, 1: 0.1}}, {"X -> 2 X": 30}, readings={"y": "poisson(X + 1)"})
    likelihood = crnpf.likelihood(
        model, table(np.arange(1, 500), y=1), t_start=0, method="particle", particles=200
    )
    with pytest.warns(crnpf.CrnpfWarning, match="cut off as explosive"):
        logs = likelihood(np.zeros((12, 0)), seed=1)
    assert_mean(np.exp(logs + 499), 0.9)


def test_molar_readings():
    with no_warning():
        fit = crnpf.exact_filter(model_of("molar"), AWKWARD / "molar.csv", t_start=0)
        by_particles = crnpf.particle_filter(model_of("molar"), AWKWARD / "molar.csv", t_start=0, seed=1)
    assert float(fit["log_likelihood"]) == pytest.approx(-12.5556, abs=1e-4)
    for each in (fit, by_particles):
        np.testing.assert_allclose(each["mean"].values.ravel(), [50, 40, 60, 45])


def test_simulated_data_start_from_what_the_first_row_says():
    """The 70 of the first row leave a Poisson number of mean 10 susceptible, whatever the rate."""
    posterior = crnpf.infer(model_of("first_row"), AWKWARD / "first_row.csv", seed=1)
    ends = posterior["posterior_predictive"]["I"].isel(row=-1)
    rates = posterior["posterior"]["k"].sel(draw=ends["draw"])
    means = (10 * (1 - np.exp(-rates * ends["time"]))).values.ravel()
    gaps = ends.values.ravel() - 70 - means
    assert_mean(np.column_stack([gaps, gaps**2 - means]), 0)


@pytest.mark.parametrize("resampler", ["offspring", "systematic"])
def test_distinct_parameters_count_copies_once(resampler, few_particles):
    fit = crnpf.particle_filter(
        model_of("distinct"), AWKWARD / "distinct.csv", resampler=resampler, particles=1000, seed=1
    )
    last = fit.isel(series=-1).dropna("law_time", subset=["distinct_parameters"]).isel(law_time=-1)
    weights = pd.Series(last["sample_weight"].values).groupby(last["parameter_sample"].values[:, 0]).sum()
    assert last["distinct_parameters"] == pytest.approx(1 / np.square(weights).sum())


@pytest.mark.parametrize(
    "law",
    ["normal(M * 1e-9, 1e-9)", "lognormal(log(1 + M), 3)", "negbinomial(M, 0.05)", "M", "normal(M, 1e-3)"],
)
def test_rows_that_the_model_made_are_not_called_odd(law):
    model = model_of("birth_death", readings={"y": law})
    for seed in range(4):
        data = crnpf.simulate(model, times=np.arange(1, 2 + 60 * seed), paths=2, seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fits = (
                crnpf.exact_filter(model, data, t_start=0),
                crnpf.particle_filter(model, data, t_start=0, seed=1),
            )
        assert not [each for fit in fits for each in fit.attrs["warnings"] if ODD in each]


@pytest.mark.parametrize("method", ["exact", "particle"])
def test_a_value_between_two_levels_is_odd_too(method):
    model = network(
        {"G": 0},
        {"0 -> G": "k * (1 - G)", "G -> 0": 1},
        readings={"pA": "normal(4 * G, 0.2)", "other": "normal(G, 1)"},
        priors={"k": "gamma(5, 0.2)"},
    )
    data = table(np.arange(1, 7), pA=[0.1, 3.9, 4.2, 2.0, -0.2, 0.1], other=0.5)
    with pytest.warns(crnpf.CrnpfWarning, match=rf"row 4 \(time 4\) {ODD} under the model: 'pA' is 2; check"):
        crnpf.infer(model, data, t_start=0, method=method, ess=100, seed=1)


@pytest.mark.parametrize("total", [0, pytest.param(5, marks=pytest.mark.long)])
def test_the_quadrature_keeps_the_half_of_a_vague_prior_that_underflows(total):
    model = model_of("counts", priors={"k": "gamma(0.001, 1000)"})
    fit = crnpf.exact_filter(model, table([4], cases=[total]), t_start=0)
    expected = stats.nbinom.logpmf(total, 0.001, 1 / 4001)
    assert float(fit["log_likelihood"]) == pytest.approx(expected, abs=1e-4)


def test_a_burst_of_jumps_that_no_particle_can_explain_is_said():
    """The gene is on once in 1e12, and then the burst is ordinary. All the particles agree, and are wrong."""
    model = network({"G": {0: 1 - 1e-12, 1: 1e-12}, "Y": 0}, {"0 -> Y": "1 + 1000 * G"}, ["Y"])
    data = table(np.arange(21) / 1000, Y=range(21)).assign(time=lambda rows: rows["time"] ** 1.1)
    end = data["time"].iloc[-1]
    expected = np.logaddexp(-end, np.log(1e-12) + 20 * np.log(1001) - 1001 * end)
    assert float(crnpf.exact_filter(model, data)["log_likelihood"]) == pytest.approx(expected)
    with pytest.warns(crnpf.CrnpfWarning, match="no particle came near the data at or just before row"):
        crnpf.particle_filter(model, data, seed=1)


def with_a_type(readings):
    """A fixed type G, beside a count that keeps the set of states open."""
    reactions = {"0 -> X": "k", "X -> 0": 1}
    return network({"G": {0: 0.5, 1: 0.5}, "X": 0}, reactions, readings=readings, parameters={"k": 1})


def test_a_type_with_a_wider_spread_explains_the_last_row():
    values = np.append(np.random.default_rng(1).normal(100, 1, 19), 130)
    expected = special.logsumexp([stats.norm.logpdf(values, 100, sd).sum() for sd in (1, 10)], b=0.5)
    found = every_exact_route(with_a_type({"y": "normal(100, 1 + 9 * G)"}), table(np.arange(1, 21), y=values))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_what_was_dropped_does_not_fade_along_rows_that_say_nothing():
    """G can be made, though it never is, so that only the last row's surprise can bring it back."""
    model = network(
        {"G": {0: 0.5, 1: 0.5}, "X": 0},
        {"0 -> X": "k", "X -> 0": 1, "0 -> G": 0},
        readings={"y": "poisson(10 + 60 * G)", "other": "poisson(0 * X)"},
        parameters={"k": 1},
    )
    data = table(np.arange(1, 151), y=[7, *[np.nan] * 148, 75], other=0)
    expected = special.logsumexp([stats.poisson.logpmf([7, 75], mean).sum() for mean in (10, 70)], b=0.5)
    np.testing.assert_allclose(every_exact_route(model, data), expected, atol=1e-7)


def test_a_type_that_gains_a_little_at_every_jump():
    model = network(
        {"G": {0: 0.5, 1: 0.5}, "X": 0, "Y": 0},
        {"0 -> X": "k", "X -> 0": 1, "0 -> Y": "1 + 2 * G"},
        ["Y"],
        parameters={"k": 1},
    )
    times = np.cumsum([0, *np.linspace(0.5, 1.5, 60), *np.linspace(0.1, 0.5, 250)])
    expected = special.logsumexp([310 * np.log(rate) - rate * times[-1] for rate in (1, 3)], b=0.5)
    np.testing.assert_allclose(every_exact_route(model, table(times, Y=range(311))), expected, atol=1e-7)


def test_a_pulse_that_acts_only_many_reactions_away():
    stages = {f"S{stage} -> S{stage + 1}": "k * S" + str(stage) for stage in range(6)}
    model = network(
        {f"S{stage}": int(stage == 0) for stage in range(7)},
        stages | {"S6 -> 0": "40 * S6 * exp(-((time - 4.3) / 0.05)^2)"},
        readings={"alive": " + ".join(f"S{stage}" for stage in range(7))},
        parameters={"k": 3},
    )

    def survives(arrival):
        exposure = 2 * np.sqrt(np.pi) * stats.norm.sf(arrival, 4.3, 0.05 / np.sqrt(2))
        return stats.gamma.pdf(arrival, 6, scale=1 / 3) * np.exp(-exposure)

    expected = np.log(integrate.quad(survives, 0, 20, points=[4, 4.3, 4.6])[0])
    np.testing.assert_allclose(every_exact_route(model, table([20], alive=[1])), expected, atol=1e-4)


def test_a_step_whose_time_depends_on_the_count():
    model = network(
        {"X": 0, "Y": 0},
        {"0 -> X": "k", "0 -> Y": "if(time * X > 10, 3, 0)"},
        readings={"y": "Y"},
        parameters={"k": 20},
    )
    counts = np.arange(90)
    edges, mass = np.unique(np.clip([0, *(10 / counts[1:])], 0, 1)), np.eye(90)[0]
    for start, end in itertools.pairwise(edges):
        leaving = 20 + 3 * ((start + end) / 2 * counts > 10)
        mass = mass @ linalg.expm((20 * np.eye(90, k=1) - np.diag(leaving)) * (end - start))
    np.testing.assert_allclose(every_exact_route(model, table([1], y=[0])), np.log(mass.sum()), atol=1e-6)


def test_an_event_whose_time_must_lie_between_two_nodes():
    model = network(
        {"X": 0},
        {"0 -> X": 0.1},
        readings={"flag": "on"},
        parameters={"on": 0},
        events=[{"at": "tau", "set": {"on": 1}}],
        priors={"tau": "uniform(0, 100)"},
    )
    data = table([40, 41], flag=[0, 1])
    with pytest.warns(crnpf.CrnpfWarning, match="may be discontinuous in tau"):
        fit = crnpf.exact_filter(model, data, t_start=0)
    assert float(fit["log_likelihood"]) == pytest.approx(np.log(0.01), abs=1e-3)
    with no_warning():
        logs = crnpf.likelihood(model, data, t_start=0)({"tau": [10, 40.5, 60]})
    np.testing.assert_allclose(logs, [-np.inf, 0, -np.inf], atol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_point_mass_does_not_make_a_density_look_odd(unit):
    law = f"normal({unit} * C, 0.1 * {unit} * C)"
    model = network({"C": 0}, {"0 -> C": 0.002}, readings={"y": law}, resets=["C"])
    with no_warning():
        crnpf.exact_filter(model, table(np.arange(1, 101), y=unit * (np.arange(100) == 50)), t_start=0)


@pytest.mark.parametrize("second", ["M", "M + N"])
def test_two_columns_that_contradict_each_other(second):
    """Their separate best densities would call for a depth of 60,000."""
    reactions = {"0 -> M": "k", "M -> 0": 1, "0 -> N": 0.5, "N -> 0": 1}
    readings = {"a": "normal(M, 0.1)", "b": f"normal({second}, 0.3)"}
    model = network({"M": 0, "N": 0}, reactions, parameters={"k": 10}, readings=readings)
    m, n, share = np.arange(400)[:, None], np.arange(60), 1 - np.exp(-1)
    logs = stats.poisson.logpmf(m, 10 * share) + stats.poisson.logpmf(n, 0.5 * share)
    logs += stats.norm.logpdf(120, m, 0.1) + stats.norm.logpdf(6, m + n * ("N" in second), 0.3)
    found = every_exact_route(model, table([1], a=[120], b=[6]))
    assert found == pytest.approx([special.logsumexp(logs)] * 3, abs=1e-6)


def test_an_outlier_in_one_of_two_series_that_share_their_start():
    species, reactions = {"A": "poisson(10)", "B": 0, "C": 0}, {"A -> B": "k * A", "B -> C": 2}
    model = network(species, reactions, parameters={"k": 1}, readings={"y": "C"})
    data = table([1, 2], series=[1, 2], y=[40, 6])
    means = 10 * (1 - np.exp(-np.array([1, 2]))) ** 2
    expected = stats.poisson.logpmf([40, 6], means).sum()
    assert every_exact_route(model, data) == pytest.approx([expected] * 3, abs=1e-6)
