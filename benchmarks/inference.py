"""Likelihoods and posteriors, against code written for one model and against themselves."""

import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import logsumexp

import crnpf

from . import by_hand
from .timing import one_core, ratio, seconds, side_by_side

EXAMPLES = Path(__file__).parents[1] / "examples"

# The settings of Wilkinson's Lotka-Volterra benchmark, on a path of our own.
PREDATORS = {
    "species": {"X": "poisson(50)", "Y": "poisson(100)"},
    "parameters": {"birth": 1.0, "predation": 0.005, "death": 0.6},
    "reactions": [
        {"equation": "X -> 2 X", "rate": "birth"},
        {"equation": "X + Y -> 2 Y", "rate": "predation"},
        {"equation": "Y -> 0", "rate": "death"},
    ],
    "readings": {"prey": "normal(X, 10)", "predators": "normal(Y, 10)"},
    "priors": {
        "birth": "loguniform(0.1, 10)",
        "predation": "loguniform(0.0005, 0.05)",
        "death": "loguniform(0.06, 6)",
    },
}
GENE = {
    "species": {"OFF": 1, "ON": 0, "M": 0},
    "parameters": {"k_on": 0.5, "k_off": 1, "make": 20, "decay": 1},
    "reactions": [
        {"equation": "OFF <-> ON", "rate": ["k_on", "k_off"]},
        {"equation": "ON -> ON + M", "rate": "make"},
        {"equation": "M -> 0", "rate": "decay"},
    ],
    "priors": dict.fromkeys(("k_on", "k_off", "make", "decay"), "loguniform(0.01, 100)"),
}


def problems() -> dict[str, tuple[crnpf.Model, crnpf.Observations, by_hand.Filter]]:
    predators, influenza = crnpf.load_model(PREDATORS), crnpf.load_model(EXAMPLES / "influenza.yaml")
    path = crnpf.simulate(predators, times=range(0, 31, 2), seed=1)
    return {
        "Lotka-Volterra": (predators, crnpf.read_observations(path, predators), by_hand.predators),
        "influenza": (
            influenza,
            crnpf.read_observations(EXAMPLES / "influenza.csv", influenza, t_start=0),
            by_hand.influenza,
        ),
    }


def stated(model: crnpf.Model, count: int) -> np.ndarray:
    return np.tile([model.parameters[name] for name in model.priors], (count, 1))


def _each(
    loop: by_hand.Filter, data: crnpf.Observations, size: int, rng: np.random.Generator, values: np.ndarray
) -> Any:
    return [
        loop(rates, data.readings.times, data.readings.values, size, rng) for rates in np.atleast_2d(values)
    ]


@one_core()
def particle_likelihoods() -> None:
    """One core, against a Numba loop written for that model alone."""
    ratios, rng = [], np.random.default_rng(1)
    for name, (model, data, loop) in problems().items():
        for size in (1000, 100):
            values = stated(model, 16_000 // size)
            theirs = partial(_each, loop, data, size, rng, values)
            ours = partial(crnpf.likelihood(model, data, method="particle", particles=size), values, seed=1)
            if abs(logsumexp(ours()) - logsumexp(theirs())) > 1:
                raise SystemExit(f"{name}: the two filters give different likelihoods")
            slow, fast = side_by_side(theirs, ours)
            ratios.append(ratio(slow, fast))
            each = np.median(fast) / len(values)
            print(f"  {name:15} {size:5} particles  {each * 1e3:6.2f} ms  {ratios[-1]:4.1f}x")
    print(f"  lowest {min(ratios):.1f}x, geometric mean {np.exp(np.mean(np.log(ratios))):.1f}x")


@one_core()
def against_jsmfsb() -> None:
    """1,000 particles on Lotka-Volterra, one core."""
    import jax
    import jsmfsb

    model, data, _ = problems()["Lotka-Volterra"]
    step = jsmfsb.models.lv().step_gillespie()
    their_filter = jax.jit(
        jsmfsb.pf_marginal_ll(
            1000,
            lambda key, time, rates: jax.random.poisson(key, jax.numpy.array([50.0, 100.0])).astype(float),
            0,
            lambda key, state, time, span, rates: step(key, state, time, span),
            lambda state, time, seen, rates: jax.scipy.stats.norm.logpdf(seen, state, 10).sum(),
            jax.numpy.array(np.column_stack([data.readings.times, data.readings.values])),
        )
    )
    ours = partial(crnpf.likelihood(model, data, method="particle"), stated(model, 1), seed=1)

    def theirs() -> float:
        return float(their_filter(jax.random.key(1), jax.numpy.zeros(3)))

    print(f"  log-likelihoods {theirs():.1f} and {ours()[0]:.1f}; {ratio(*side_by_side(theirs, ours)):.1f}x")


@one_core()
def effective_draws() -> None:
    """From the priors on one core, against PMMH with 150 particles that starts from the answer."""
    rng = np.random.default_rng(1)
    for name, (model, data, loop) in problems().items():
        draws = crnpf.infer(model, data, ess=200, seed=0)["posterior"].to_dataset().to_dataframe().to_numpy()
        loop_at, chains = partial(_each, loop, data, 150, rng), []
        loop_at(draws[0])
        slow = seconds(lambda: chains.append(by_hand.pmmh(lambda rates: loop_at(rates)[0], draws, 4000, rng)))  # noqa: B023
        fast, rate = (
            seconds(partial(crnpf.infer, model, data, seed=1)),
            by_hand.least_effective_draws(chains[0]) / slow,
        )
        print(f"  {name:15} {1000 / fast:6.1f} effective draws a second, {1000 / fast / rate:4.1f}x")


def by_parameters() -> None:
    """The likelihoods for 1,000 effective draws, of one Poisson process for each parameter."""
    rng = np.random.default_rng(1)
    for size in (3, 10, 20, 30):
        names = [f"Y{each}" for each in range(size)]
        document = {
            "species": dict.fromkeys(names, 0),
            "reactions": [{"equation": f"0 -> {name}", "rate": f"k{name}"} for name in names],
            "observed": names,
            "priors": {f"k{name}": "gamma(4, 2)" for name in names},
        }
        model = crnpf.load_model(document)
        posterior = crnpf.infer(model, crnpf.simulate(model, t_end=7, seed=rng), seed=1)
        print(f"  {size:2} parameters {posterior.attrs['likelihoods']:7,}")


def two_threads() -> None:
    """`infer` on two threads against one."""
    for name, (model, data, _) in problems().items():
        crnpf.infer(model, data, ess=10, seed=0)
        works = (partial(crnpf.infer, model, data, seed=1, threads=threads) for threads in (1, 2))
        print(f"  {name:15} {ratio(*side_by_side(*works, rounds=1 if 'Lotka' in name else 3)):.2f}x")


@one_core()
def exact_likelihoods() -> None:
    """Many values at once, against one call of the exact filter, on a gene with about 3,000 jumps."""
    model = crnpf.load_model(GENE).replace(observed=["M"])
    data = crnpf.read_observations(crnpf.simulate(model, t_end=240, seed=1), model)
    values = stated(model, 512) * np.random.default_rng(1).lognormal(0, 0.1, (512, 4))
    works = (
        partial(crnpf.exact_filter, model.replace(values=model.parameters), data, times=()),
        partial(crnpf.likelihood(model, data), values),
    )
    side_by_side(*works, rounds=1)
    slow, fast = side_by_side(*works)
    print(f"  {np.median(fast) / 512 * 1e3:.2f} ms each, {ratio(slow, fast / 512):.0f}x")


@one_core()
def more_data() -> None:
    """One likelihood of ten times the series, or of ten times the readings."""
    warnings.simplefilter("ignore", crnpf.CrnpfWarning)
    model = crnpf.load_model(GENE).replace(readings={"glow": "normal(M, 2)"})
    for method in ("exact", "particle"):
        works, peaks = [], []
        for series, readings in ((20, 20), (200, 20), (20, 200)):
            paths = crnpf.simulate(model, times=np.arange(readings) / 2, paths=series, seed=1)
            data = crnpf.read_observations(paths, model)
            crnpf.likelihood(model, data[:2], method=method)(stated(model, 1))
            tracemalloc.start()
            works.append(partial(crnpf.likelihood(model, data, method=method), stated(model, 1), seed=1))
            works[-1]()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        usual, *larger = side_by_side(*works)
        for what, times, peak in zip(("series", "readings"), larger, peaks[1:], strict=True):
            costs = f"{ratio(times, usual):5.1f}x the time, {peak / peaks[0]:.1f}x the memory"
            print(f"  {method:9} ten times the {what:9} {costs}")
