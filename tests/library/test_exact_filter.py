import numpy as np
import pytest
from scipy import integrate, stats

import crnpf
from support import CASES, ROOT, dense_filter, needs_shared, network, random_problem, reference_case, table


def test_the_linear_model_is_poisson():
    model = crnpf.load_model("linear")
    path = crnpf.simulate(model, t_end=20, seed=1)
    law = stats.poisson(path["count"].sel(species="S").values[:-1] @ np.diff(path["time"]))
    fit = crnpf.exact_filter(model, path).isel(time=-1, law_time=-1, species=0)
    np.testing.assert_allclose(fit["pmf"], law.pmf(fit["count"]), atol=1e-12)
    assert [fit["lower"], fit["upper"]] == law.ppf([0.16, 0.84]).tolist()
    assert 0 < fit["lost_mass"] < 1e-10


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_match_dense_matrix_exponentials(seed):
    model, data, end = random_problem(seed)
    fit = crnpf.exact_filter(model, data, t_end=end, past=[end / 2])
    likelihood, mean = dense_filter(model, data, end, 4)
    assert float(fit["log_likelihood"]) == pytest.approx(likelihood, abs=1e-10)
    np.testing.assert_allclose(fit["mean"][-1], mean, atol=1e-10)
    np.testing.assert_allclose(
        fit["past_mean"][-1, 0], dense_filter(model, data, end, 4, end / 2)[1], atol=1e-10
    )


def test_two_unbounded_species_and_a_long_look_back():
    model = network({"X": 0, "Z": 0, "Y": 0}, {"0 -> X": 1, "X -> Z": 2, "Z -> Y": 2}, ["Y"])
    data = crnpf.read_observations(table([0, 1, 1.1], Y=[0, 1, 2]), model)
    fit = crnpf.exact_filter(model, data, t_end=60, past=[0.5])
    likelihood, mean = dense_filter(model, data, 60, 13, 0.5)
    assert float(fit["log_likelihood"]) == pytest.approx(likelihood, abs=1e-7)
    np.testing.assert_allclose(fit["past_mean"][-1, 0], mean, atol=1e-7)


def test_data_that_need_a_state_of_tiny_probability():
    """Forty removals within a moment need forty births, which have a chance of about 1e-48."""
    model = network({"X": 0, "Y": 0}, {"0 -> X": 1, "X -> Y": 1}, ["Y"])
    fit = crnpf.exact_filter(model, table([0] + [1] * 40, Y=range(41)))
    # The removals are a Poisson process of rate 1 - exp(-t).
    assert float(fit["log_likelihood"]) == pytest.approx(40 * np.log(1 - np.exp(-1)) - np.exp(-1), abs=1e-7)


@pytest.mark.parametrize(
    ("prior", "events"),
    [("gamma(2, 3)", 30), ("gamma(2, 0.01)", 300), ("lognormal(0, 2)", 30), ("uniform(0, 1000)", 300)],
)
def test_one_unknown_rate_against_direct_integration(prior, events):
    model = network({"Y": 0}, {"0 -> Y": "k"}, ["Y"], priors={"k": prior})
    times = np.sort(np.random.default_rng(1).uniform(0, 10, events))
    fit = crnpf.exact_filter(model, table([0, *times], Y=range(events + 1)), t_end=10).isel(
        time=-1, parameter=0
    )
    rates = np.linspace(1e-9, 60, 600_001)
    log_density = model.priors["k"].distribution().logpdf(rates) + events * np.log(rates) - 10 * rates
    density = np.exp(log_density - log_density.max())
    cumulative = integrate.cumulative_trapezoid(density, rates, initial=0)
    assert float(fit["log_likelihood"]) == pytest.approx(log_density.max() + np.log(cumulative[-1]), abs=1e-5)
    assert float(fit["parameter_mean"]) == pytest.approx(np.average(rates, weights=density), rel=1e-5)
    assert float(fit["parameter_upper"]) == pytest.approx(
        np.interp(0.84, cumulative / cumulative[-1], rates), rel=1e-3
    )


def test_two_unknown_rates_are_conjugate():
    model = network(
        {"Y": 0, "W": 0},
        {"0 -> Y": "a", "0 -> W": "b"},
        ["Y", "W"],
        priors={"a": "gamma(2, 1)", "b": "gamma(5, 2)"},
    )
    fit = crnpf.exact_filter(model, table([0, 0.3, 1.1, 2], Y=[0, 1, 2, 2], W=[0, 0, 0, 1]), times=())
    np.testing.assert_allclose(fit["parameter_mean"][-1], [4 / 3, 6 / 2.5], rtol=1e-5)
    np.testing.assert_allclose(fit["parameter_sd"][-1], [2 / 3, 6**0.5 / 2.5], rtol=1e-4)


def test_abakaliki_has_the_published_likelihood():
    model = crnpf.load_model(ROOT / "examples" / "abakaliki_published.yaml")
    fit = crnpf.exact_filter(model, ROOT / "examples" / "abakaliki.csv", t_end=90)
    assert float(fit["log_likelihood"]) == pytest.approx(-60.01865, abs=5e-6)


def test_a_large_network_is_sent_to_the_particle_filter():
    names = [f"X{index}" for index in range(8)]
    model = network(dict.fromkeys([*names, "Y"], 0), {f"0 -> {name}": 20 for name in [*names, "Y"]}, ["Y"])
    with pytest.raises(crnpf.RunError, match=r"limit.*use the particle filter"):
        crnpf.exact_filter(model, table([0, 5], Y=[0, 1]))


@needs_shared
@pytest.mark.parametrize("name", CASES)
def test_reference_cases(name):
    model, data, wanted, expected = reference_case(name)
    fit = crnpf.exact_filter(model, data, **wanted).isel(time=-1, law_time=-1)
    close = {"abs": 1e-3 if model.priors else 1e-6}
    assert float(fit["log_likelihood"]) == pytest.approx(expected["log_likelihood"], **close)
    found = [(fit.sel(species=key), "", law) for key, law in expected.get("species", {}).items()]
    found += [
        (fit.sel(parameter=key), "parameter_", law) for key, law in expected.get("parameters", {}).items()
    ]
    for time, laws in expected.get("past", {}).items():
        found += [(fit.sel(species=key, past_time=float(time)), "past_", law) for key, law in laws.items()]
    for ours, prefix, law in found:
        assert [float(ours[prefix + key]) for key in ("mean", "sd")] == pytest.approx(
            [law["mean"], law["sd"]], **close
        )
        if "pmf" in law:
            pmf = ours[prefix + "pmf"].reindex(count=list(map(int, law["pmf"])), fill_value=0)
            assert pmf.values == pytest.approx(list(law["pmf"].values()), **close)
