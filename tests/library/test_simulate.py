import numpy as np
import pytest
from scipy import stats

import crnpf
from support import FALSE_ALARM, assert_mean, network

BIRTH_DEATH = network({"X": 0}, {"0 -> X": 6, "X -> 0": 0.5})


def test_many_paths_follow_the_exact_law():
    counts = crnpf.simulate(BIRTH_DEATH, times=[0, 1, 4], paths=20_000, seed=1)["count"]
    assert counts.dims == ("path", "time", "species")
    mean = 12 * (1 - np.exp(-0.5 * counts["time"].values))
    assert_mean(counts.values[..., 0], mean)
    assert_mean(counts.values[:, 1] == np.arange(10), stats.poisson(mean[1]).pmf(np.arange(10)))


def test_one_path_has_exponential_waits_and_fair_choices():
    path = crnpf.simulate(BIRTH_DEATH, t_end=2000, seed=1)
    counts, fired = path["count"].values[:, 0], path["reaction"].values[1:-1]
    total = 6 + 0.5 * counts[:-2]
    assert path["time"].values[[0, -1]].tolist() == [0, 2000]
    assert (np.diff(counts)[:-1] == 1 - 2 * fired).all()
    assert stats.kstest(np.diff(path["time"])[:-1] * total, "expon").pvalue > FALSE_ALARM
    assert_mean((fired == 0) - 6 / total, 0)


def test_a_seed_fixes_the_path():
    first, again, other = (crnpf.simulate(BIRTH_DEATH, t_end=5, seed=seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert not first.equals(other)


def test_random_initial_states_and_priors():
    species = {"A": "binomial(10, p)", "B": "10 - A", "C": {0: 0.25, 4: 0.75}, "D": "poisson(A)"}
    model = network(species, {"A -> B": 1}, parameters={"p": 0.1}, priors={"p": "uniform(0.2, 0.6)"})
    assert_mean(crnpf.simulate(model, times=[0], paths=5000, seed=1)["count"][:, 0], [1, 9, 3, 1])
    assert_mean(
        crnpf.simulate(model, times=[0], paths=5000, seed=1, from_priors=True)["count"][:, 0], [4, 6, 3, 4]
    )


@pytest.mark.parametrize(
    "prior", ["uniform(1, 3)", "loguniform(0.1, 10)", "gamma(2, 3)", "lognormal(1, 0.5)"]
)
def test_a_priors_draws_and_density_are_one_law(prior):
    law = network({"X": 0}, {"0 -> X": "k"}, priors={"k": prior}).priors["k"]
    draws = law.draw(5000, np.random.default_rng(1))
    assert stats.kstest(draws, law.distribution().cdf).pvalue > FALSE_ALARM
    np.testing.assert_allclose(law.density(draws), law.distribution().pdf(draws))


BOTH = pytest.mark.parametrize("how", [{"t_end": 100}, {"times": [100], "paths": 20}], ids=["one", "many"])


@BOTH
def test_a_reaction_never_fires_without_its_reactants(how):
    model = network({"C": 0, "X": 0}, {"C -> C + X": "5 + 0 * C / C"})
    assert not crnpf.simulate(model, seed=1, **how)["count"].any()


@BOTH
@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        ({"0 -> X": "4.5 - X"}, r"'0 -> X' is negative \(-0.5\) in the state X=5"),
        ({"0 -> X": "1 / (5 - X)"}, r"not finite \(inf\) in the state X=5"),
        ({"2 X -> 3 X": 1}, "explodes"),
        ({"X -> 2 X": 1}, "explodes"),
    ],
)
def test_an_impossible_network_is_named(how, reactions, message):
    with pytest.raises(crnpf.RunError, match=message):
        crnpf.simulate(network({"X": 3}, reactions), seed=1, **how)


@BOTH
def test_a_burst_that_dies_down_is_no_explosion(how):
    counts = crnpf.simulate(network({"X": 400_000}, {"X -> 0": 1000}), seed=1, **how)["count"]
    assert not counts.isel(time=-1).any()


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"t_end": -1},
        {"t_end": np.nan},
        {"t_end": 1, "paths": 2},
        {"times": [-1]},
        {"t_end": 1, "seed": -1},
    ],
)
def test_bad_arguments(how):
    with pytest.raises(crnpf.InputError):
        crnpf.simulate(BIRTH_DEATH, **how)
