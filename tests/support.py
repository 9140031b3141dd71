"""Helpers for the tests: small models, a solver that shares no code with the filters, and statistics."""

import contextlib
import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import crnpf
from crnpf.model.expression import evaluate

ROOT = Path(__file__).parents[1]
EDGES = ROOT / "tests" / "library" / "edges"  # small files that once gave a wrong result
SHARED = ROOT.parent / "shared"
CASES = sorted(path.name for path in (SHARED / "cases").glob("*"))
needs_shared = pytest.mark.skipif(not CASES, reason="the reference cases in ../shared are not here")

PAPER = {"proposal": "uniform", "resample": "always", "resampler": "offspring"}

# The chance that one comparison of a correct result fails. All tolerances follow from it.
FALSE_ALARM = 1e-5
Z = stats.norm.isf(FALSE_ALARM / 2)


def network(species, reactions, observed=(), **more):
    """A model from `{"A -> B": rate}`; a law given as text is a whole propensity."""
    listed = [
        {"equation": eq, "propensity" if isinstance(law, str) else "rate": law}
        for eq, law in reactions.items()
    ]
    return crnpf.load_model({"species": species, "reactions": listed, "observed": list(observed), **more})


@contextlib.contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", crnpf.CrnpfWarning)
        yield


def shared_case(folder):
    """The model, its data file, and the expected answer."""
    model = crnpf.load_model(folder / "model.yaml")
    return model, folder / "data.csv", json.loads((folder / "expected.json").read_text())


def table(times, **counts):
    return pd.DataFrame({"time": times, **counts})


def reference_case(name):
    folder = SHARED / "cases" / name
    model = crnpf.load_model(folder / "model.yaml")
    expected = json.loads((folder / "expected.json").read_text())
    wanted = {
        "t_end": expected["time"],
        "times": (),
        "past": [float(time) for time in expected.get("past", ())],
    }
    return model, crnpf.read_observations(folder / "observed.csv", model), wanted, expected


def assert_mean(samples, expected):
    """Student's test of independent replicates, column by column, against an exact value."""
    samples = np.asarray(samples, dtype=float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    reach = stats.t.isf(FALSE_ALARM / 2, len(samples) - 1) * error + 1e-9 * (1 + np.abs(expected))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= reach), (samples.mean(axis=0), expected, error)


def assert_unbiased(model, data, names, options, particles=3000, runs=24, **wanted):
    """The likelihood, and its product with any mean, have exactly the exact filter's expectation."""

    def estimates(fit):
        values = np.concatenate([[1], *(fit[name].values[-1].ravel() for name in names)])
        return values * np.exp(float(fit["log_likelihood"] - exact["log_likelihood"]))

    exact = crnpf.exact_filter(model, data, **wanted)
    fits = (
        crnpf.particle_filter(model, data, particles=particles, seed=seed, **options, **wanted)
        for seed in range(runs)
    )
    assert_mean(list(map(estimates, fits)), estimates(exact))


def dense_filter(model, data, t_end, most, past=None):
    """The filtering equations by dense matrix exponentials, on all hidden counts up to `most`.

    Returns the log-likelihood, and the mean of each hidden species at `t_end` or at the time `past`.
    """
    states = np.array(list(itertools.product(range(most + 1), repeat=len(model.hidden))))
    index = {tuple(state): row for row, state in enumerate(states)}
    hidden, seen = model.stoichiometry(model.hidden), model.stoichiometry(model.observed)

    def flows(counts):
        values = {**model.parameters, **dict(zip(model.hidden, states.T, strict=True))}
        values |= zip(model.observed, counts, strict=True)
        for reaction, change in zip(model.reactions, hidden, strict=True):
            rates = evaluate(reaction.propensity, values) * np.ones(len(states))
            matrix = np.zeros((len(states), len(states)))
            for row, state in enumerate(states):
                if (target := index.get(tuple(state + change))) is not None:
                    matrix[row, target] = rates[row]
            yield matrix, rates

    start = [float(evaluate(model.initial[name].expression, {})) for name in model.hidden]
    # Row 0 is the mass; the others will carry the mass times each count at the past time.
    mass = np.tile((states == start).all(axis=1) * 1.0, (1 + len(model.hidden), 1))
    for k, (now, end) in enumerate(itertools.pairwise([*data.times, t_end])):
        parts = list(flows(data.counts[k]))
        generator = sum(
            matrix * (not change.any()) - np.diag(rates)
            for (matrix, rates), change in zip(parts, seen, strict=True)
        )
        if past is not None and now <= past < end:
            mass, now = mass @ linalg.expm(generator * (past - now)), past
            mass[1:] *= states.T
        mass = mass @ linalg.expm(generator * (end - now))
        if k + 1 < len(data.times):
            step = data.counts[k + 1] - data.counts[k]
            mass = mass @ sum(
                matrix for (matrix, _), change in zip(parts, seen, strict=True) if (change == step).all()
            )
    total = mass[0].sum()
    return np.log(total), (mass[0] @ states if past is None else mass[1:].sum(axis=1)) / total


def random_problem(seed):
    """A small network in which X + Z is at most 4, and a few jumps of its observed species Y."""
    rng = np.random.default_rng(seed)
    pool = [
        "X -> Z",
        "Z -> X",
        "X + Y -> Z + Y",
        "2 X -> X + Z",
        "X -> Z + Y",
        "Z -> Z + Y",
        "Z + Y -> X",
        "Z -> X + 2 Y",
    ]
    reactions = {equation: rng.uniform(0.2, 1) for equation in rng.choice(pool, 4, replace=False).tolist()}
    reactions |= {
        "X -> X + Y": rng.uniform(0.2, 1),
        "Y -> 0": 0.3,
        "0 -> Y": f"{rng.uniform(0.5, 2)} / (1 + Z^1.5)",
    }
    model = network({"X": 3, "Z": 1, "Y": 1}, reactions, ["Y"])
    path = crnpf.read_observations(crnpf.simulate(model, t_end=50, seed=seed), model)
    data = crnpf.read_observations(table(path.times[:7], Y=path.counts[:7, 0]), model)
    return model, data, (data.end + path.times[7]) / 2
