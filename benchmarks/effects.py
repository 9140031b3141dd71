"""Random effects, on simulated data: how the cost grows with the series, and what sharing paths saves."""

import warnings
from functools import partial
from unittest import mock

import numpy as np

import crnpf
from crnpf.engines.smc.effects.shared_paths import SharedPaths

from .timing import one_core, ratio, side_by_side

CELLS = {
    "species": {"M": 0},
    "parameters": {"make": "lognormal(2, 0.5)"},
    "reactions": [{"equation": "0 -> M", "rate": "make"}, {"equation": "M -> 0", "rate": 1}],
    "readings": {"spots": "binomial(M, 0.6)"},
}
# People whose rate of contacts is drawn anew at random times, and who are asked four times.
PEOPLE = {
    "species": {"Change": 0},
    "parameters": {"size": "gamma(0.75, 5)", "rate": "gamma(0.45, 25)"},
    "reactions": [{"equation": "0 -> Change", "rate": 0.25}],
    "events": [{"when": "Change > 0", "set": {"Change": 0, "rate": "gamma(0.45, 25)"}}],
    "readings": {"contacts": "negbinomial(rate, size)"},
}
RUNS = 30  # for a variance


def _simulated(model: crnpf.Model, series: int, rows: int) -> object:
    paths = crnpf.simulate(model, times=np.arange(1, rows + 1), paths=series, seed=1)
    return crnpf.read_observations(paths, model, t_start=0)


def more_series() -> None:
    """One likelihood with a random effect, of ten times the series."""
    warnings.simplefilter("ignore", crnpf.CrnpfWarning)
    model = crnpf.load_model(CELLS)
    for series, rows in ((200, 4), (4, 300)):
        data = [_simulated(model, count, rows) for count in (series, 10 * series)]
        for method in ("exact", "particle"):
            works = [partial(crnpf.likelihood(model, each, method=method), seed=1) for each in data]
            with one_core():
                few, many = side_by_side(*works)
            print(
                f"  {method:9} {series:4} series of {rows:3} rows: {np.median(few):.3f} s; "
                f"ten times as many: {ratio(many, few):4.1f}x"
            )


def shared_paths() -> None:
    """What a variance of 1 in the log-likelihood of 900 people costs, with shared paths and without."""
    warnings.simplefilter("ignore", crnpf.CrnpfWarning)
    model = crnpf.load_model(PEOPLE)
    data = _simulated(model, 900, 4)
    likelihoods = [crnpf.likelihood(model, data, method="particle", particles=3000)]
    with mock.patch.object(SharedPaths, "paths_for", return_value=0):
        likelihoods.append(crnpf.likelihood(model, data, method="particle", particles=3000))
        likelihoods[-1](seed=1)  # the first call decides which series share
    with one_core():
        seconds = np.median(side_by_side(*(partial(each, seed=1) for each in likelihoods)), axis=1)
    shared, apart = seconds * [each(np.zeros((RUNS, 0)), seed=2).var(ddof=1) for each in likelihoods]
    print(f"  {shared:.2f} s, {apart / shared:.1f}x as fast as a filter for each")
