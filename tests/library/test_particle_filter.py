import itertools

import numpy as np
import pytest
from scipy import stats

import crnpf
from crnpf.results.summary import summarize
from support import (
    CASES,
    PAPER,
    Z,
    assert_unbiased,
    needs_shared,
    network,
    random_problem,
    reference_case,
    table,
)

OPTIONS = [
    {"proposal": proposal, "resample": rule, "resampler": resampler}
    for proposal, rule, resampler in itertools.product(
        ["uniform", "optimal"], ["always", "adaptive", "never", "ess"], ["offspring", "systematic"]
    )
]
BOTH = pytest.mark.parametrize(
    "run",
    [crnpf.exact_filter, lambda *a, **k: crnpf.particle_filter(*a, seed=1, **k)],
    ids=["exact", "particle"],
)


@pytest.mark.parametrize("seed", range(4))
def test_every_option_agrees_with_the_exact_filter_on_random_networks(seed, few_particles):
    model, data, end = random_problem(seed)
    for options in OPTIONS:
        assert_unbiased(model, data, ["mean"], options, t_end=end, times=())


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_parameters_past_states_and_a_random_start_in_one_pass(options):
    model = network(
        {"X": "binomial(6, 0.5)", "Y": "poisson(X)", "Z": "6 - X"},
        {"X -> Z": "k * X", "Z -> X": 1, "X -> X + Y": 1, "Z -> X + Y": 0.5},
        ["Y"],
        priors={"k": "loguniform(0.2, 5)"},
    )
    data = table([1, 1.2, 1.3, 1.3, 2.5], Y=[2, 3, 4, 5, 6])
    assert_unbiased(model, data, ["mean", "parameter_mean", "past_mean"], options, t_end=3, past=[1, 1.3, 2])


def test_states_too_spread_out_to_bin():
    model = network({"X": "poisson(1000000)", "Y": 0}, {"X -> X + Y": 1e-6}, ["Y"])
    fit = crnpf.particle_filter(
        model, table([0, 1], Y=[0, 1]), particles=2000, seed=1, resample="always", t_end=2
    ).isel(time=-1, species=0)
    cumulative = fit["pmf"][-1].cumsum().values
    assert [fit["lower"], fit["upper"]] == fit["count"].values[
        np.searchsorted(cumulative, [0.16, 0.84])
    ].tolist()
    assert abs(fit["mean"] - 1e6) < Z * 1000 / np.sqrt(2000) + 1


@pytest.mark.parametrize("seed", range(5))
def test_weighted_summaries_match_numpy(seed):
    rng = np.random.default_rng(seed)
    values = rng.lognormal(0, 3, 5000).round(seed)
    weights = rng.random(5000) * (rng.random(5000) < 0.8)
    (out,) = summarize(values[None], weights)
    mean = np.average(values, weights=weights)
    bounds = np.quantile(values, [0.16, 0.84], weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(out, [mean, np.average((values - mean) ** 2, weights=weights) ** 0.5, *bounds])


def test_equal_weights_give_independent_poisson_draws():
    model = crnpf.load_model("linear")
    path = crnpf.simulate(model, t_end=3, seed=1)
    mean = path["count"].sel(species="S").values[:-1] @ np.diff(path["time"])
    fit = crnpf.particle_filter(model, path, particles=50_000, seed=1, **PAPER).isel(law_time=-1, species=0)
    exact = stats.poisson(mean).pmf(fit["count"])
    common = exact > 1e-3
    assert (np.abs(fit["pmf"] - exact) < Z * np.sqrt(exact / 50_000))[common].all()
    assert fit["jumps_resampled"] == fit["jumps"] == fit.sizes["time"] - 2


@pytest.mark.parametrize("options", [{}, PAPER, {"past": [1]}], ids=["binned", "paper", "past"])
def test_threads_do_not_change_a_bit(options):
    model = crnpf.load_model("seir").replace(priors={"kappa": "uniform(0.1, 0.3)"} if options else {})
    path = crnpf.simulate(model, t_end=4, seed=1)
    one, three = (
        crnpf.particle_filter(model, path, particles=50_001, seed=1, threads=n, **options) for n in (1, 3)
    )
    assert one.identical(three)


def test_the_ess_rule_acts_during_a_long_silence():
    """Without resampling, the chance that a particle is still typical at the end is about e^-90."""
    model = network({"X": 0, "Y": 0}, {"0 -> X": 1, "X -> 0": 1, "X -> X + Y": 10}, ["Y"])
    assert_unbiased(model, table([0, 100], Y=[0, 0]), ["mean"], {})


@BOTH
def test_weights_do_not_underflow(run, few_particles):
    """Only the particles with X = 1 can jump, and the silence before it costs them e^-5000."""
    model = network(
        {"X": {0: 0.5, 1: 0.5}, "Y": 0}, {"X -> X + Y": 1000 if run is not crnpf.exact_filter else 50}, ["Y"]
    )
    rate, options = (50, {}) if run is crnpf.exact_filter else (1000, {"resample": "never"})
    fit = run(model, table([0, 5], Y=[0, 1]), **options)
    assert fit["mean"][-1, 0] == 1
    assert float(fit["log_likelihood"]) == pytest.approx(
        np.log(0.5 * rate) - 5 * rate, abs=Z / np.sqrt(10_000)
    )


@BOTH
def test_a_collapse_names_the_time_and_the_jump(run):
    model = network({"X": 1, "Y": 0}, {"X -> Y": 1}, ["Y"])
    with pytest.raises(crnpf.FilterCollapse, match=r"jump 2 at time 1.5 \(row 3, Y: 1 -> 2\)"):
        run(model, table([0, 1, 1.5], Y=[0, 1, 2]))


@BOTH
def test_an_impossible_propensity_names_the_reaction_and_the_state(run):
    model = network({"X": 0, "Y": 0}, {"0 -> X": "2.5 - X", "0 -> Y": 1}, ["Y"])
    with pytest.raises(crnpf.RunError, match=r"'0 -> X' is negative \(-0.5\) in the state X=3, Y=0"):
        run(model, table([0, 5], Y=[0, 1]))


@BOTH
@pytest.mark.parametrize("equation", ["X -> 0", "X -> Y"])
def test_a_prior_that_allows_a_negative_rate_gets_a_note(run, equation):
    reactions = [{"equation": equation, "rate": "k"}, {"equation": "0 -> Y", "rate": 9}]
    document = {"species": {"X": 3, "Y": 0}, "parameters": {"k": 1}, "reactions": reactions}
    model = crnpf.load_model(document).replace(priors={"k": "uniform(-1, 2)"}, observed=["Y"])
    with pytest.warns(crnpf.CrnpfWarning, match=f"'{equation}' is negative"):
        run(model, table([0, 0.1], Y=[0, 1]))


@BOTH
def test_an_explosion_stops(run):
    model = network({"X": 5, "Y": 0}, {"2 X -> 3 X": 1, "0 -> Y": 1}, ["Y"])
    with pytest.raises(crnpf.RunError, match="limit"):
        run(model, table([0, 50], Y=[0, 1]), **({} if run is crnpf.exact_filter else {"particles": 64}))


def test_dead_particles_feed_no_propensity():
    """After the jump a living particle has X = Y; in a dead one the last law would be negative."""
    model = network({"X": 0, "W": 0, "Y": 0}, {"0 -> X + Y": 1, "W -> W + Y": 1, "0 -> 2 X": "X - Y"}, ["Y"])
    fit = crnpf.particle_filter(
        model, table([0, 1, 2], Y=[0, 1, 1]), seed=1, proposal="uniform", resample="never"
    )
    assert fit["mean"][-1].values.tolist() == [1, 0]


@BOTH
def test_chosen_times_a_late_start_and_an_early_end(run):
    model = network({"X": 9, "Y": 0}, {"X -> Y": 1}, ["Y"])
    data = table([100, 100.5, 100.5, 102], Y=[0, 1, 2, 3])
    assert run(model, data)["time"].values.tolist() == [100, 100.5, 102]
    fit = run(model, data, times=[100.25, 100.5], laws_at=[100.1], t_end=101)
    assert fit["mean"][:, 0].values.tolist() == [9, 9, 7, 7]
    assert fit["pmf"].sel(count=9)[:, 0].values.tolist() == [1, 0]
    assert float(fit["log_likelihood"]) == pytest.approx(np.log(9 * 8) - 4.5 - 3.5)


def test_the_adaptive_rule_is_the_papers():
    def resampled(rate, time):
        model = network({"X": {1: 0.5, 2: 0.5}, "Y": 0}, {"X -> X + Y": rate}, ["Y"])
        return crnpf.particle_filter(model, table([0, time], Y=[0, 1]), seed=1, resample="adaptive")[
            "jumps_resampled"
        ]

    # The ratio of the two weights is exp(time) / 2.
    assert [resampled(1, np.log(1990)), resampled(1, np.log(2010)), resampled("X - 1", 0.1)] == [0, 1, 1]


def test_warnings_say_what_to_change():
    model = crnpf.load_model("linear").replace(observed=["A"], priors={"c2": "uniform(1, 20)"})
    with pytest.warns(crnpf.CrnpfWarning, match="use more particles") as caught:
        fit = crnpf.particle_filter(
            model, crnpf.simulate(model, t_end=30, seed=1), particles=60, seed=1, past=[1]
        )
    assert [str(each.message) for each in caught] == fit.attrs["warnings"]
    for topic, warning in zip(
        ["effective sample size", "distinct parameter", "ancestor"], fit.attrs["warnings"], strict=True
    ):
        assert topic in warning


@pytest.mark.parametrize(
    "bad",
    [
        {"particles": 0},
        {"particles": 1e12},
        {"resample": "allways"},
        {"t_end": -1},
        {"past": [9]},
        {"ess_threshold": 2},
    ],
)
def test_bad_arguments(bad):
    with pytest.raises(crnpf.InputError):
        crnpf.particle_filter(network({"Y": 0}, {"0 -> Y": 1}, ["Y"]), table([0, 1], Y=[0, 1]), **bad)


def test_the_default_beats_the_papers_filter_on_the_circuit():
    model = crnpf.load_model("circuit")
    data = crnpf.read_observations(crnpf.simulate(model, t_end=5, seed=1), model)
    exact = crnpf.exact_filter(model, data, times=())["pmf"]

    def error(options):
        fits = (
            crnpf.particle_filter(model, data, particles=1000, seed=seed, times=(), **options)
            for seed in range(100)
        )
        return crnpf.measures.mean([crnpf.measures.total_variation(fit["pmf"], exact)[0, 0] for fit in fits])

    assert error({}).high < error(PAPER).low


@needs_shared
@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
@pytest.mark.parametrize("name", [name for name in CASES if name != "abakaliki_rates"])
def test_reference_cases(name, options, few_particles):
    model, data, wanted, _ = reference_case(name)
    names = ["mean", *["parameter_mean"] * bool(model.priors), *["past_mean"] * bool(wanted["past"])]
    assert_unbiased(model, data, names, options, particles=5000, runs=12, **wanted)
