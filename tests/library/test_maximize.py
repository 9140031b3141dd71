"""`crnpf.maximize` on whole models, against closed forms and published estimates."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats

import crnpf
from support import FALSE_ALARM, ROOT, SHARED, Z, network

CUTOFF = stats.chi2.ppf(0.95, 1) / 2
DAYS = 12


def reported_arrivals(**more):
    """Each day's count is Poisson with the mean k / 2, as half of the arrivals are seen."""
    return network(
        {"C": 0},
        {"0 -> C": "k"},
        readings={"cases": "binomial(C, 0.5)"},
        resets=["C"],
        priors={"k": "loguniform(0.5, 50)"},
        **more,
    )


def days_of(counts):
    return pd.DataFrame({"time": np.arange(1, len(counts) + 1), "cases": counts})


def log_likelihood(k, counts):
    return stats.poisson.logpmf(counts, np.asarray(k)[..., None] / 2).sum(axis=-1)


COUNTS = np.random.default_rng(1).poisson(3, DAYS)


def fit(counts=COUNTS, model=None, seed=1, **options):
    return crnpf.maximize(model or reported_arrivals(), days_of(counts), t_start=0, seed=seed, **options)


def test_an_exact_likelihood_gives_the_closed_form():
    result = fit(model=reported_arrivals(derived={"wait": "1 / k"}), profile="wait", method="exact")
    k, wait = result["summary"].sel(parameter="k"), result["derived_summary"].sel(parameter="wait")
    best = 2 * COUNTS.mean()
    top = log_likelihood(best, COUNTS)
    assert float(k["estimate"]) == pytest.approx(best, rel=1e-3)
    assert float(k["standard_error"]) == pytest.approx(best / np.sqrt(COUNTS.sum()), rel=5e-3)
    assert result.attrs["log_likelihood"] == pytest.approx(top, abs=1e-4)
    assert result.attrs["aic"] == pytest.approx(2 - 2 * top, abs=1e-3)
    for end in ("lower_95", "upper_95"):
        assert log_likelihood(1 / float(wait[end]), COUNTS) == pytest.approx(top - CUTOFF, abs=0.01)
        assert log_likelihood(float(k[end]), COUNTS) == pytest.approx(top - CUTOFF, abs=0.05)
    profile = result["profiles"].sel(parameter="wait")
    assert profile["log_likelihood"].values == pytest.approx(
        log_likelihood(1 / profile["value"].values, COUNTS), abs=1e-4
    )
    assert not result.attrs["warnings"]
    assert result["observed_data"]["cases"].dtype == result["simulated_data"]["cases"].dtype == np.int64
    assert "wait" in [ax.get_xlabel() for ax in crnpf.plot(result).axes]


def test_particles_give_a_fresh_log_likelihood_and_the_same_bits_on_any_workers():
    result = fit(method="particle", threads=1)
    truth = log_likelihood(result["summary"]["estimate"].item(), COUNTS)
    assert abs(result.attrs["log_likelihood"] - truth) < Z * result.attrs["log_likelihood_error"]
    with ThreadPoolExecutor(3) as executor:
        xr.testing.assert_identical(result, fit(method="particle", executor=executor))
    assert any(ax.get_title(loc="left").startswith("k = ") for ax in crnpf.plot(result).axes)


def test_an_interrupt_tells_the_best_values():
    def interrupt(status):
        if status.phase == "Maximizing":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        fit(progress=interrupt)
    (note,) = caught.value.__notes__
    assert (
        log_likelihood(float(note.rpartition("k=")[2]), COUNTS)
        > log_likelihood(2 * COUNTS.mean(), COUNTS) - 1
    )


@pytest.mark.parametrize("name", ["K", "C", "known", 3])
def test_only_unknown_parameters_and_what_they_decide_can_be_profiled(name):
    with pytest.raises(crnpf.InputError, match="profile"):
        fit(model=reported_arrivals(parameters={"known": 1}), profile=name)


@pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")
def test_a_profile_leaves_the_plateau_that_its_maximum_lies_on():
    """A bursty gene: k_off is large at the maximum, but moderate at the lower end of k_on."""
    reactions = {"Off -> On": "k_on * Off", "On -> Off": "k_off * On", "On -> On + M": "k * On", "M -> 0": 1}
    priors = dict.fromkeys(["k_on", "k_off"], "loguniform(0.001, 1000)") | {"k": "loguniform(1, 10000)"}
    species = {"Off": 1, "On": 0, "M": 0}
    model = network(species, reactions, readings={"m": "M"}, start="stationary", priors=priors)
    cells = np.array([81, 50, 25, 15, 12, 4, 3, 2, 2, 4, 0, 1, 1])
    table = pd.DataFrame({"m": np.flatnonzero(cells), "cells": cells[cells > 0]})
    data = crnpf.read_observations(table, model, count="cells")
    result = crnpf.maximize(model, data, seed=1, threads=1)
    k_on = result["summary"]["lower_95"].sel(parameter="k_on").item()

    def minus_log_likelihood(logs):
        (k_off, k), m = np.exp(logs), table["m"].values
        poisson_beta = stats.poisson.logpmf(m, k) + np.log(special.hyp1f1(k_off, k_on + k_off + m, k))
        return -table["cells"] @ (
            poisson_beta + special.betaln(k_on + m, k_off) - special.betaln(k_on, k_off)
        )

    lowest = optimize.minimize(minus_log_likelihood, np.log([3, 10]), method="Nelder-Mead").fun
    assert result.attrs["log_likelihood"] + lowest == pytest.approx(CUTOFF, abs=0.05)


@pytest.mark.long
def test_eyam_has_its_published_estimate():
    """Sherlock's package expQ has the maximum at beta = 0.0196 and gamma = 3.204."""
    result = crnpf.maximize(crnpf.load_model(ROOT / "examples/eyam.yaml"), ROOT / "examples/eyam.csv", seed=1)
    beta, gamma = result["summary"]["estimate"].values
    assert (round(beta, 4), round(gamma, 2)) == (0.0196, 3.2)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")
@pytest.mark.parametrize("method", ["exact", "particle"])
def test_profile_intervals_cover_as_the_exact_ones_do(method):
    """Arrivals at the rate k, and then at k * ratio. The ratio's profile is a binomial likelihood."""
    model = network(
        {"A": 0, "B": 0},
        {"0 -> A": "k", "0 -> B": "k * ratio"},
        readings={"a": "binomial(A, 0.5)", "b": "binomial(B, 0.5)"},
        resets=["A", "B"],
        priors={"k": "loguniform(0.5, 15)", "ratio": "loguniform(0.1, 15)"},
    )
    rng, ratio, covered, falls = np.random.default_rng(2), 1.5, [], []
    for seed in range(200):
        a, b = rng.poisson([2, 2 * ratio], (6, 2)).T

        def fall(value, a=a, b=b):
            total = a.sum() + b.sum()
            at_best, there = stats.binom.logpmf(b.sum(), total, [b.sum() / total, value / (1 + value)])
            mean = total / (1 + value)  # of the six counts `a` together, at the best k
            allowed = np.clip(mean, 3 * 0.5, 3 * 15)
            for_the_bound = np.subtract(*stats.poisson.logpmf(total, np.array([mean, allowed]) * (1 + value)))
            return at_best - there + for_the_bound

        data = pd.DataFrame({"time": np.arange(1, 7), "a": a, "b": b})
        result = crnpf.maximize(model, data, t_start=0, profile="ratio", method=method, seed=seed, threads=1)
        low, high = (result["summary"][end].sel(parameter="ratio").item() for end in ("lower_95", "upper_95"))
        covered.append([not (ratio < low or ratio > high), fall(ratio) < CUTOFF])
        falls += [fall(low), fall(high)]
    ours, exact = np.transpose(covered)
    print(f"{method}: {ours.sum()} cover, and {exact.sum()} of the exact ones")
    print(f"the falls at the ends have the quartiles {np.nanquantile(falls, [0, 0.25, 0.5, 0.75, 1])}")
    assert stats.binomtest(int(ours.sum()), ours.size, 0.95).pvalue > FALSE_ALARM
    # On average the ends lie no nearer than the exact ones, beyond the accuracy of an exact profile.
    assert np.nanmean(falls) > CUTOFF - 0.01 - Z * np.nanstd(falls) / np.sqrt(len(falls))
    if method == "exact":
        assert np.nanmax(np.abs(np.subtract(falls, CUTOFF))) < 0.02


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")
@pytest.mark.parametrize("study", ["ebola", "polio", "blowflies"])
def test_published_studies_reach_their_maxima(study):
    folder = SHARED / "studies" / study
    if not folder.exists():
        pytest.skip("the shared studies are absent")
    expected = json.loads((folder / "expected.json").read_text())
    profiles = expected.get("profiles", {})
    model, t_start = crnpf.load_model(folder / "model.yaml"), float(expected["options"][1])
    result = crnpf.maximize(model, folder / "data.csv", t_start=t_start, profile=list(profiles), seed=1)
    assert result.attrs["log_likelihood"] > expected["least_maximum"]
    for name, ends in profiles.items():
        found = [result["summary"][end].sel(parameter=name).item() for end in ("lower_95", "upper_95")]
        assert found == pytest.approx(ends, abs=expected["profile_tolerance"])
