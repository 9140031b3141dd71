"""Models that move in steps: against pypomp, and against the same model event by event."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import crnpf

from .timing import one_core, ratio, side_by_side

PARTICLES = 1000
_AGREEMENT = 8.0  # of two medians of log-likelihoods; each has a deviation of about 2, and a low tail

# He, Ionides and King (2010), with pypomp's names for the parameters.
_MEASLES = {
    "species": {name: f"round({name}_0 * pop)" for name in "SEI"} | {"C": 0},
    "inputs": ["pop", "birthrate"],
    "step": "dt",
    "derived": {
        "day": "365.25 * (time - floor(time))",
        "term": " + ".join(
            f"(day >= {first}) * (day <= {last})"
            for first, last in [(7, 100), (115, 199), (252, 300), (308, 356)]
        ),
        "season": "if(term, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)",
        "beta": "R0 * season * (1 - exp(-(gamma + mu) * dt)) / dt",
        "entry": "abs(day / 365.25 - 251 / 365) < dt / 2",
    },
    "reactions": [
        {"equation": "0 -> S", "propensity": "birthrate * (1 - cohort + entry * cohort / dt)"},
        {"equation": "S -> E", "propensity": "beta * (I + iota)^alpha / pop * S", "noise": "sigmaSE"},
        {"equation": "E -> I", "rate": "sigma"},
        {"equation": "I -> C", "rate": "gamma"},
        *({"equation": f"{name} -> 0", "rate": "mu"} for name in "SEI"),
    ],
    "readings": {"cases": "roundednormal(rho * C, sqrt(rho * C * (1 - rho + psi^2 * rho * C)))"},
    "resets": ["C"],
}


def _our_table(theirs: Any) -> pd.DataFrame:
    times = np.append(theirs.t0, theirs.ys.index)
    inputs = {name: np.interp(times, theirs.covars.index, theirs.covars[name]) for name in _MEASLES["inputs"]}
    return pd.DataFrame({"time": times, **inputs, "cases": np.append(np.nan, theirs.ys["cases"])})


@one_core()
def against_pypomp() -> None:
    """Likelihoods of 1,000 particles for the measles of London, on pypomp's own data and model. One core."""
    import jax
    import pypomp
    from pypomp.models import UKMeasles

    values = UKMeasles.AK_mles()["London"].to_dict() | {"alpha": 0.976, "mu": 0.02}
    theirs = UKMeasles.pomp("London", pypomp.PompParameters(values), model="001", clean=True)
    model = crnpf.load_model(_MEASLES | {"parameters": values | {"dt": 1 / 365.25, "pop": 1, "birthrate": 1}})
    likelihood = crnpf.likelihood(model, _our_table(theirs), t_start=theirs.t0, particles=PARTICLES)
    rng, their_logs, our_logs = np.random.default_rng(1), list[float](), list[float]()

    def rival() -> None:
        theirs.pfilter(PARTICLES, key=jax.random.key(len(their_logs)))
        their_logs.append(float(np.ravel(theirs.results_history[-1].logLiks)[0]))

    def ours() -> None:
        our_logs.append(likelihood(seed=rng))

    with warnings.catch_warnings(action="ignore", category=crnpf.CrnpfWarning):  # so few particles are noisy
        side_by_side(rival, ours, rounds=1)  # both compile
        slow, fast = side_by_side(rival, ours, rounds=7)
    if abs(np.median(their_logs) - np.median(our_logs)) > _AGREEMENT:
        raise SystemExit(f"pypomp gives {their_logs}, and crnpf {our_logs}")
    print(f"  log-likelihoods {np.median(their_logs):.1f} and {np.median(our_logs):.1f}")
    print(f"  {np.median(fast):.2f} s, {ratio(slow, fast):.1f}x pypomp")


@one_core()
def against_events() -> None:
    """The particle filter on the model `abundant`, event by event over in steps. One core."""
    model = crnpf.load_model("abundant")
    data = crnpf.read_observations(crnpf.simulate(model, t_end=10, seed=1), model)
    steps = (0.1, 0.03, 0.01, 0.003)
    works = [
        partial(crnpf.particle_filter, model.replace(step=step), data, times=(), seed=1)
        for step in (None, *steps)
    ]
    side_by_side(*works, rounds=1)  # compiles
    slow, *fast = side_by_side(*works)
    for step, each in zip(steps, fast, strict=True):
        print(f"  step {step:<6} {ratio(slow, each):.1f}x")
