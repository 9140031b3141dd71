"""Models that move in steps, against the exact law of those steps."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import crnpf
from plain_steps import moments, moved, rate, through, values_at, weighed
from support import EDGES, ROOT, SHARED, Z, assert_mean, needs_shared, network, no_warning, table

pytestmark = pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")

RUNS = 24


def counts_at(model, times, paths=20_000):
    return crnpf.simulate(model, times=times, paths=paths, seed=1)["count"].values


def with_products(counts):
    """Each count, and each product of two."""
    pairs = counts[:, :, None] * counts[:, None, :]
    return np.hstack([counts, pairs.reshape(len(counts), -1)]).astype(float)


def assert_draws(counts, law):
    assert_mean(with_products(counts), np.array(list(law.values())) @ with_products(np.array(list(law))))


def assert_filters(model, data, expected, at=-1, **options):
    """The likelihood, and its product with each hidden mean, are unbiased."""
    columns = [0, *(1 + model.species.index(name) for name in model.hidden)]
    fits = [crnpf.particle_filter(model, data, particles=3000, seed=seed, **options) for seed in range(RUNS)]
    found = [np.exp(float(fit["log_likelihood"])) * np.append(1, fit["mean"].values[at]) for fit in fits]
    assert_mean(np.array(found) / expected[0], expected[columns] / expected[0])


def epidemic(**more):
    reactions = {
        "S + I -> 2 I": "0.3 * (1 + sin(3 * time)) * S * I",
        "I -> C": 0.9,
        "I -> S": 0.4,
        "S -> 0": 0.1,
    }
    return network({"S": 4, "I": 2, "C": 0}, reactions, **{"step": 0.4} | more)


def test_exits_compete_and_sources_are_poisson():
    reactions = {
        "0 -> A": "1 + time",
        "A -> B": 0.8,
        "A -> 0": "0.3 * A^2",
        "B -> 2 B": 0.2,
        "A + B -> B": 0.2,
    }
    model = network({"A": 3, "B": 1}, reactions, step=0.5)
    law = through(model, {(3, 1): 1.0}, [0, 0.4, 0.8])
    assert_draws(counts_at(model, [0.8])[:, 0], law)
    ends = [crnpf.simulate(model, t_end=0.8, seed=seed)["count"].values[-1] for seed in range(400)]
    assert_draws(np.array(ends), law)


@pytest.mark.parametrize(
    ("step", "end", "steps"),
    [(0.1, 1, 10), (0.3, 1, 4), (2, 1, 1), (1 / 7, 1.0009, 7), (1 / 7, 0.9991, 7), (1 / 7, 1.0011, 8)],
)
def test_a_stretch_is_cut_into_the_fewest_equal_steps(step, end, steps):
    path = crnpf.simulate(network({"X": 0}, {"0 -> X": 1}, step=step), t_end=end, seed=1)
    ends = path["time"].values[path["reaction"].values == -3]
    np.testing.assert_allclose(ends, np.linspace(0, end, steps + 1)[1:], rtol=1e-9)


def test_a_rate_switches_at_the_end_of_a_step_that_is_meant_to_end_there():
    model = network({"X": 0}, {"0 -> X": "1e6 * (time >= 0.3) * (time < 0.8)"}, step=0.1)
    assert_mean(counts_at(model, [1], 50)[:, 0], 5e5)


def test_counts_up_to_the_limit():
    model = network({"A": 10**12, "B": 0, "C": 0}, {"A -> B": 0.5, "A -> C": 1e-12}, step=1)
    leaves = -np.expm1(-0.5)
    counts = counts_at(model, [1])[:, 0]
    assert (counts.sum(axis=1) == 10**12).all()
    assert_mean(counts[:, 1:] - [10**12 * leaves, 0], [0, 2 * leaves])
    assert_mean((counts[:, 1] - 10**12 * leaves) ** 2 / 10**12, leaves * (1 - leaves))


def test_other_reactions_keep_counts_whole_and_tend_to_the_events():
    reactions = {"A + B -> C": 0.3, "2 A -> D": 0.2, "A -> 0": 0.5, "C -> A + B": 1}
    model = network({"A": 7, "B": 4, "C": 0, "D": 0}, reactions, readings={"y": "normal(A, 1)"})
    coarse = counts_at(model.replace(step=5), [5, 10, 15])
    assert coarse.min() == 0
    assert (coarse[..., 1] + coarse[..., 2] == 4).all()
    exact = crnpf.exact_filter(model, table([0], y=[7.0]), t_end=0.5)["mean"].values[-1]
    assert_mean(counts_at(model.replace(step=0.0005), [0.5], 5000)[:, 0], exact)


@pytest.mark.parametrize("sigma", [0.0, 0.3, 2.0])
def test_gamma_noise(sigma):
    """With steps of any length, the noise adds up to one gamma number of variance sigma^2 t."""
    reactions = [
        {"equation": "0 -> A", "rate": 6, "noise": "sigma"},
        {"equation": "B -> 0", "rate": 0.7, "noise": "sigma"},
    ]
    content = {"species": {"A": 0, "B": 10}, "parameters": {"sigma": sigma}, "reactions": reactions}
    born, left = counts_at(crnpf.load_model(content | {"step": 0.3}), [2], 100_000)[:, 0].T

    def mean_survival(hazard):
        return (1 + hazard * sigma**2) ** (-2 / sigma**2) if sigma else np.exp(-2 * hazard)

    found = np.column_stack([born, (born - 12) ** 2, left, left * (left - 1), born * left])
    one, two = mean_survival(0.7), mean_survival(1.4)
    assert_mean(found, [12, 12 + 72 * sigma**2, 10 * one, 90 * two, 120 * one])


ROWS = {0.5: 1, 1.7: 2, 2.0: 0}
STEPS = {0.5: [0, 0.25, 0.5], 1.7: [0.5, 0.9, 1.3, 1.7], 2.0: [1.7, 2.0]}


def reported():
    model = epidemic(readings={"y": "binomial(C, 0.7)"}, resets=["C"])
    return model, table(list(ROWS), y=list(ROWS.values()))


def after_rows(model, law, times):
    for time in times:
        law = through(model, moved(law, lambda state: [((*state[:2], 0), 1.0)]), STEPS[time])
        law = weighed(law, lambda state, time=time: stats.binom.pmf(ROWS[time], state[2], 0.7))
    return law


def test_readings_and_resets():
    model, data = reported()
    expected = moments(after_rows(model, {(4, 2, 0): 1.0}, ROWS))
    assert_filters(model, data, expected, t_start=0)
    likelihood = crnpf.likelihood(model, data, t_start=0)
    assert likelihood.method == "particle"
    assert_mean([np.exp(likelihood(seed=seed)) / expected[0] for seed in range(RUNS)], 1)


def test_smoothing():
    model, data = reported()
    first = after_rows(model, {(4, 2, 0): 1.0}, [0.5])
    expected = moments(
        weighed(first, lambda state: sum(after_rows(model, {state: 1.0}, [1.7, 2.0]).values()))
    )
    options = {"t_start": 0, "times": [0.5], "particles": 20_000}
    fits = [crnpf.particle_filter(model, data, smooth=True, seed=seed, **options) for seed in range(RUNS)]
    assert_mean([fit["mean"].sel(time=0.5) for fit in fits], expected[1:] / expected[0])
    fits = [crnpf.particle_filter(model, data, past=[0.5], seed=seed, **options) for seed in range(RUNS)]
    assert_mean([fit["past_mean"].values[-1, 0] for fit in fits], expected[1:] / expected[0])


def test_asking_for_other_times_changes_nothing():
    model, data = reported()
    plain = crnpf.particle_filter(model, data, t_start=0, seed=1)
    times = np.union1d(np.linspace(0, 2, 38), list(ROWS))
    dense = crnpf.particle_filter(model, data, t_start=0, seed=1, times=times, t_end=3.1)
    xr.testing.assert_allclose(dense["mean"].sel(time=plain["time"]), plain["mean"], rtol=1e-12)
    assert float(dense["log_likelihood"]) == pytest.approx(float(plain["log_likelihood"]), rel=1e-12)
    often = counts_at(epidemic(), np.linspace(0, 2, 38), 100)
    assert np.array_equal(often[:, -1], counts_at(epidemic(), [2], 100)[:, 0])


def test_an_end_before_the_last_row_keeps_the_steps():
    model, data = reported()
    law = moved(after_rows(model, {(4, 2, 0): 1.0}, [0.5]), lambda state: [((*state[:2], 0), 1.0)])
    assert_filters(model, data, moments(through(model, law, [0.5, 0.9])), t_start=0, t_end=1.1)


def test_hidden_reactions_are_stepped_between_observed_jumps():
    reactions = {"0 -> X": 3, "X -> 0": 1, "X -> X + Y": 0.4, "X + Y -> 0": 0.2}
    model, law = network({"X": 2, "Y": 0}, reactions, ["Y"], step=0.3), {(2, 0): 1.0}

    def jumped(law, reaction, by):
        return moved(law, lambda x: [(tuple(np.add(x, by).tolist()), rate(reaction, values_at(model, x, 0)))])

    law = jumped(through(model, law, [0, 0.25, 0.5]), model.reactions[2], (0, 1))
    law = jumped(through(model, law, [0.5, 0.6]), model.reactions[3], (-1, -1))
    expected = moments(through(model, law, np.linspace(0.6, 1.4, 4)))
    assert_filters(model, table([0, 0.5, 0.6, 1.4], Y=[0, 1, 0, 0]), expected)


def test_a_simulated_path_keeps_its_observed_jumps_apart():
    model = network({"X": 500, "Y": 0}, {"0 -> X": 500, "X -> 0": 1, "0 -> Y": 4}, ["Y"], step=0.5)
    path = crnpf.simulate(model, t_end=500, seed=1)
    seen = crnpf.read_observations(path, model)
    assert (np.diff(seen.counts[:, 0]) == 1).all()
    waits = 4 * np.diff(seen.times)
    assert_mean(np.column_stack([waits, waits**2]), [1, 2])


@pytest.mark.parametrize("trigger", [{"at": 0.5}, {"when": "time > 0.5"}, {"when": "time >= 0.5"}])
def test_a_timed_event_cuts_the_steps(trigger):
    model = epidemic(events=[trigger | {"set": {"S": "S + 2"}}])
    law = through(model, {(4, 2, 0): 1.0}, [0, 0.25, 0.5])
    law = through(model, moved(law, lambda x: [((x[0] + 2, *x[1:]), 1.0)]), [0.5, 0.85, 1.2])
    assert_draws(counts_at(model, [1.2])[:, 0], law)
    assert_filters(
        model.replace(readings={"y": "normal(0, 1)"}), table([0, 1.2], y=[None, None]), moments(law)
    )


def test_an_event_on_the_counts_fires_at_the_end_of_a_step():
    model = network({"X": 0}, {"0 -> X": 3}, step=0.5, events=[{"when": "X >= 3", "set": {"X": 0}}])
    law = {(0,): 1.0}
    for start in (0, 0.5, 1):
        law = moved(through(model, law, [start, start + 0.5]), lambda x: [(x if x[0] < 3 else (0,), 1.0)])
    assert_draws(counts_at(model, [1.5])[:, 0], law)


def test_inputs_and_several_series():
    more = {
        "parameters": {"dose": 1},
        "inputs": ["dose"],
        "readings": {"y": "poisson(X + dose)"},
        "step": 0.4,
    }
    model = network({"X": 1}, {"0 -> X": "dose", "X -> 0": 1}, **more)
    data = table(
        [0, 0.3, 1, 0, 0.5], series=list("aaabb"), dose=[4, 1, None, 2, 2], y=[None, None, 3, None, 1]
    )
    first = through(model, through(model, {(1,): 1.0}, [0, 0.3], dose=4), [0.3, 0.65, 1], dose=1)
    second = through(model, {(1,): 1.0}, [0, 0.25, 0.5], dose=2)
    expected = sum(weighed(first, lambda x: stats.poisson.pmf(3, x[0] + 1)).values())
    expected *= sum(weighed(second, lambda x: stats.poisson.pmf(1, x[0] + 2)).values())
    likelihood = crnpf.likelihood(model, data)
    assert_mean([np.exp(likelihood(seed=seed)) / expected for seed in range(RUNS)], 1)


def arrivals(time, steps):
    """The mean count from 0, of births at the rate 1 and deaths at the rate 1."""
    return time / steps * -np.expm1(-time) / -np.expm1(-time / steps)


def births(**more):
    content = {"parameters": {"k": 3}, "readings": {"y": "X"}, "step": 0.4} | more
    return network({"X": 0}, {"0 -> X": "k", "X -> 0": 1}, **content)


def test_each_snapshot_has_the_steps_of_its_own_time():
    data = pd.DataFrame({"time": [0.5, 0.5, 1.0, 1.0], "y": [1, 3, 2, 4]})
    means = 3 * np.repeat([arrivals(0.5, 2), arrivals(1.0, 3)], 2)
    seen = crnpf.read_observations(data, births(), snapshots=True, t_start=0)
    likelihood, expected = (
        crnpf.likelihood(births(), seen, particles=4000),
        stats.poisson.logpmf(data["y"], means),
    )
    assert_mean([np.exp(likelihood(seed=seed) - expected.sum()) for seed in range(RUNS)], 1)


def test_a_stationary_start_is_that_of_the_steps():
    counts = counts_at(births(start="stationary"), [0], 50_000)[:, 0, 0]
    mean = 3 * 0.4 / -np.expm1(-0.4)
    assert_mean(np.column_stack([counts, (counts - mean) ** 2]), mean)


@pytest.mark.parametrize(("rate", "step", "noise"), [(5, 1, 0), (100, 0.001, 1)])
def test_a_stationary_start_waits_for_steps_that_overshoot_or_are_slowed_by_noise(rate, step, noise):
    reactions = [{"equation": each, "rate": rate, "noise": noise} for each in ("ON -> OFF", "OFF -> ON")]
    model = {"species": {"ON": 1, "OFF": 0}, "reactions": reactions, "step": step, "start": "stationary"}
    for seed in range(3):
        counts = crnpf.simulate(crnpf.load_model(model), times=[0], paths=4000, seed=seed)["count"]
        assert_mean(counts.values[:, 0], [0.5, 0.5])


def stopwatch(law="1", **more):
    """X / 1e12 is the time up to which steps were taken, to 1e-5."""
    return network({"X": 0, "Z": 0}, {"0 -> X": f"1e12 * ({law})"}, **more)


def test_regular_rows_of_one_path_show_the_steps_that_end_there():
    path = crnpf.simulate(stopwatch(step="1 / 12"), t_end=5, every=1 / 12, seed=1)
    rows = path.isel(time=path["reaction"].values == -1)
    np.testing.assert_allclose(rows["count"][:, 0] / 1e12, np.arange(61) / 12, atol=1e-4)


def test_the_end_cuts_the_steps_and_the_last_time_that_is_wanted_does_not():
    counts = crnpf.simulate(stopwatch(step=1), times=[1, 2, 2.5], t_end=3, seed=1)["count"]
    np.testing.assert_allclose(counts[:, 0] / 1e12, [1, 2, 2], atol=1e-4)


def last_means(model, data, **options):
    model = model.replace(readings={"y": "poisson(1)"})
    return crnpf.particle_filter(model, data, particles=64, seed=1, **options)["mean"].values[-1]


def test_an_event_that_does_nothing_leaves_the_rates_alone():
    model = stopwatch("if(time > 1, 10, 1)", step=1, events=[{"at": 1, "set": {"Z": 0}}])
    assert last_means(model, table([1, 2], y=1), t_start=0)[0] / 1e12 == pytest.approx(2, abs=1e-4)


def test_a_rate_switches_on_time_on_a_large_clock():
    model, start = stopwatch("time - floor(time) < 0.5", step="1 / 7"), 2_460_000
    assert last_means(model, table([start + 28], y=1), t_start=start)[0] / 1e12 == pytest.approx(16, abs=1e-4)


@pytest.mark.parametrize(("limit", "fired"), [(1e13, 0), (6, 6)])
def test_events_at_the_end_of_a_step_see_the_inputs_of_that_time(limit, fired):
    model = stopwatch(step=1, inputs=["limit"], events=[{"when": "X > limit", "set": {"Z": "limit"}}])
    x, z = last_means(model, table([0, 1, 2], y=1, limit=[5, limit, limit]))
    assert (x / 1e12, z) == pytest.approx((2, fired), abs=1e-4)


def test_a_change_of_inputs_keeps_the_order_of_events():
    events = [{"at": 1, "set": {"X": 0}}, {"when": "X > 5", "set": {"Z": "X"}}]
    steady, changing = (
        last_means(stopwatch("u", step=1, inputs=["u"], events=events), table([0, 1], y=1, u=[1, u]))
        for u in (1, 2)
    )
    assert steady.tolist() == changing.tolist() == [0, 0]


def test_a_conjugate_posterior():
    model, counts = births(priors={"k": "gamma(2, 2)"}), [3, 1, 4]
    data = table([0, 1] * 3, series=np.repeat(list("abc"), 2), y=[0, 3, 0, 1, 0, 4])
    with no_warning():
        posterior = crnpf.infer(model, data, seed=1, ess=500)
    exact = stats.gamma(2 + sum(counts), scale=1 / (1 / 2 + 3 * arrivals(1, 3)))
    summary = posterior["summary"].to_dataset().sel(parameter="k")
    assert abs(float(summary["mean"]) - exact.mean()) < Z * exact.std() / np.sqrt(float(summary["ess"]))
    simulated = posterior["posterior_predictive"]["y"]
    rates = posterior["posterior"]["k"].sel(draw=simulated["draw"])
    assert_mean((simulated[..., 1::2].mean("row") - arrivals(1, 3) * rates).values.ravel(), 0)


def test_the_same_bits_on_any_threads():
    model, data = reported()
    one, three = (
        crnpf.particle_filter(model, data, t_start=0, particles=9000, seed=1, smooth=True, threads=threads)
        for threads in (1, 3)
    )
    xr.testing.assert_identical(one, three)
    model, data = births(priors={"k": "gamma(2, 2)"}), table([0, 1, 2], y=[0, 3, 2])
    with ThreadPoolExecutor(3) as executor:
        spread = crnpf.infer(model, data, seed=1, ess=100, executor=executor)
    xr.testing.assert_identical(spread, crnpf.infer(model, data, seed=1, ess=100, threads=1))


def test_a_fit_that_is_hopeless_event_by_event_names_the_step():
    model = births(priors={"k": "uniform(1e11, 2e11)"}).replace(step=None)
    with pytest.raises(crnpf.FilterCollapse, match=r"too slow.*--step DT"):
        crnpf.infer(model, table([0, 1], y=[0, 1.5e11]), method="particle", budget=0.002, seed=1)


def test_the_exact_method_refuses_steps_by_name():
    model, data = births(priors={"k": "gamma(2, 2)"}), table([0, 1], y=[0, 3])
    exactly = {"method": "exact"}
    for verb, options in [(crnpf.exact_filter, {}), (crnpf.likelihood, exactly), (crnpf.infer, exactly)]:
        with pytest.raises(crnpf.InputError, match=r"`step`.*--step none"):
            verb(model, data, **options)
    assert crnpf.likelihood(model.replace(step=None), data).method == "exact"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"step": None}, "needs steps"),
        ({"step": 0}, "must be positive"),
        ({"step": "k", "priors": {"k": "uniform(1, 2)"}}, "one known number"),
        ({"step": "X"}, "X"),
        ({"observed": ["X"]}, "cannot be observed"),
        ({"reactions": [{"equation": "0 -> X", "rate": 1, "noise": -1}]}, "noise.*negative"),
        ({"reactions": [{"equation": "0 <-> X", "rate": [1, 1], "noise": 1}]}, "one direction"),
    ],
)
def test_faulty_models_are_refused(changes, cause):
    content = {"species": {"X": 0}, "parameters": {"k": 1}, "step": 1}
    content["reactions"] = [{"equation": "0 -> X", "rate": 1, "noise": 0.1}]
    with pytest.raises(crnpf.InputError, match=cause):
        crnpf.load_model(content | changes)


@pytest.mark.parametrize(
    ("reactions", "step", "cause"),
    [
        ({"X -> 2 X": 5}, 0.1, "explodes"),
        ({"0 -> X": "5 - X"}, 2, "negative"),
        ({"0 -> X": 1}, 1e-9, "too short"),
    ],
)
def test_a_run_that_cannot_go_on_says_why(reactions, step, cause):
    model = network({"X": 1}, reactions, step=step)
    for run in ({"t_end": 100}, {"times": [100], "paths": 20}):
        with pytest.raises(crnpf.CrnpfError, match=cause):
            crnpf.simulate(model, seed=1, **run)


def test_a_model_keeps_its_steps_and_noise_when_it_is_saved():
    content = {"species": {"X": 0}, "parameters": {"dt": 0.25}, "step": "dt / 2"}
    model = crnpf.load_model(content | {"reactions": [{"equation": "0 -> X", "rate": 1, "noise": "dt"}]})
    again = crnpf.load_model(json.loads(json.dumps(model.to_dict())))
    assert (again.step, again.reactions) == (0.125, model.reactions)
    assert again.replace(values={"dt": 1}).step == 0.5


def test_a_rounded_normal_reading_is_drawn_from_its_law():
    model = network({"X": 1}, {"X -> 0": 0}, readings={"y": "roundednormal(X, 2)"})
    drawn = crnpf.simulate(model, times=[0], paths=20_000, seed=1)["reading"].values.ravel()
    below = stats.norm.cdf(np.arange(6) + 0.5, 1, 2)
    assert_mean(drawn[:, None] == np.arange(6), np.diff(below, prepend=0))
    in_range = crnpf.likelihood(model, table([0], y=["2..4"]))()
    assert np.exp(in_range) == pytest.approx(integrate.quad(stats.norm(1, 2).pdf, 1.5, 4.5)[0])


def test_consett():
    """King and Ionides' course gives -104.27, from runs with a standard error of about 0.1."""
    model = crnpf.load_model(ROOT / "examples/consett.yaml")
    likelihood = crnpf.likelihood(model, ROOT / "examples/consett.csv", t_start=0, particles=20_000)
    logs = likelihood({name: np.full(8, model.parameters[name]) for name in model.priors}, seed=1)
    assert abs(logs.mean() + 104.27) < Z * np.hypot(0.1, logs.std(ddof=1) / np.sqrt(logs.size))


@needs_shared
@pytest.mark.parametrize(
    "name", ["consett", *(pytest.param(town, marks=pytest.mark.long) for town in ("halesworth", "london"))]
)
def test_the_published_studies(name):
    folder = SHARED / "studies" / name
    model, expected = (
        crnpf.load_model(folder / "model.yaml"),
        json.loads((folder / "expected.json").read_text()),
    )
    stated = model.replace(values={name: model.parameters[name] for name in model.priors})
    options = {"t_start": float(expected["options"][1]), "particles": expected["particles"], "threads": 2}
    # Halesworth's published infectious period is less than two steps.
    with pytest.warns(crnpf.CrnpfWarning, match="lifetime of I") if name == "halesworth" else no_warning():
        fit = crnpf.particle_filter(stated, folder / "data.csv", seed=1, times=(), **options)
    assert float(fit["log_likelihood"]) == pytest.approx(
        expected["log_likelihood"], abs=expected["tolerance"]
    )


@pytest.mark.long
def test_the_evidence_of_a_stationary_start_under_wide_priors():
    """From row to row, each molecule survives with probability exp(-g), and the counts stay Poisson."""
    counts, readings = np.arange(130), pd.read_csv(EDGES / "settled_steps.csv")["y"]

    def likelihood(mean, g):
        born = stats.poisson.pmf(counts - counts[:, None], -mean * np.expm1(-g))
        moves = stats.binom.pmf(counts, counts[:, None], np.exp(-g)) @ born
        mass = stats.poisson.pmf(counts, mean)
        for reading in readings:
            mass = mass * stats.poisson.pmf(reading, counts) @ moves
        return mass.sum()

    log_means, log_rates = np.linspace(np.log(25), np.log(95), 60), np.linspace(np.log(1e-3), np.log(10), 120)
    grid = [
        [
            likelihood(mean, g) * (0.1 <= -mean * np.expm1(-0.1 * g) / 0.1 <= 1000)
            for mean in np.exp(log_means)
        ]
        for g in np.exp(log_rates)
    ]
    evidence = integrate.trapezoid(integrate.trapezoid(grid, log_means), log_rates) / np.log(1e4) ** 2
    model = crnpf.load_model(EDGES / "settled_steps.yaml")
    found = crnpf.infer(model, EDGES / "settled_steps.csv", t_start=0, seed=1).attrs
    assert abs(found["log_evidence"] - np.log(evidence)) < Z * found["log_evidence_error"]


@pytest.mark.parametrize("step", [None, 0.25])
def test_a_burn_in_fills_a_chain_that_is_nearly_always_empty(step):
    """The pilots cannot see so rare a species move, and the chain's eigenvalues do not show its length."""
    stages = {f"X{each} -> X{each + 1}": 1 for each in range(19)}
    reactions = {"0 -> X0": 0.03, **stages, "X19 -> 0": 1, "0 -> Z": 5, "Z -> 0": 1}
    species = {f"X{each}": 0 for each in range(20)} | {"Z": 0}
    last = counts_at(network(species, reactions, start="stationary", step=step), [0])[:, 0, 19]
    assert_mean(last, 0.03 * (step / -np.expm1(-step) if step else 1))
