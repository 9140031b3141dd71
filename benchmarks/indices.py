"""Indices and draws: what an indexed model costs, and smoothing a transmission rate that wanders."""

import time
import uuid
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import crnpf
from crnpf.model.expansion import expanded

from .timing import one_core, ratio, seconds, side_by_side

PARTICLES = 1000


def _patches(count: int, step: float | None) -> dict[str, Any]:
    """An epidemic in a row of patches. The name of its rate is new each time, to force a compilation."""
    beta = f"beta_{uuid.uuid4().hex[:6]}"
    return {
        "indices": {"patch": f"1..{count}"},
        "species": {"I[patch]": 5, "S[patch]": "size[patch] - I[patch]", "C[patch]": 0},
        "parameters": {"size[patch]": "500 + patch"},
        "reactions": [
            {
                "equation": "S[patch] -> I[patch] + C[patch]",
                "propensity": f"{beta} * S[patch] * I[patch] / size[patch]",
            },
            {"equation": "I[patch] -> 0", "rate": 0.3},
            {"equation": "I[patch] -> I[patch + 1]", "rate": 0.01},
        ],
        "readings": {"cases[patch]": "negbinomial(0.3 * C[patch] + 0.1, 2)"},
        "resets": ["C[patch]"],
        "priors": {beta: "uniform(0.4, 0.5)"},
        "step": step,
    }


def _likelihood(model: crnpf.Model, data: Any) -> Any:
    return partial(
        crnpf.likelihood(model, data, t_start=0, method="particle", particles=PARTICLES), [0.45], seed=1
    )


def _written_out(document: dict[str, Any]) -> dict[str, Any]:
    """Return the model without indices, with names such as S_3 for S[3]."""

    def renamed(content: Any) -> Any:
        if isinstance(content, dict):
            return {renamed(key): renamed(value) for key, value in content.items()}
        if isinstance(content, list):
            return list(map(renamed, content))
        return content.replace("[", "_").replace("]", "") if isinstance(content, str) else content

    return renamed({key: value for key, value in expanded(document).items() if key != "indices"})


@one_core()
def against_written_out() -> None:
    """A likelihood of 1,000 particles for 10 patches: the time with indices over that without. One core."""
    warnings.simplefilter("ignore", crnpf.CrnpfWarning)
    for step in (0.25, None):
        document = _patches(10, step)
        models = crnpf.load_model(document), crnpf.load_model(_written_out(document))
        works = [_likelihood(each, crnpf.simulate(each, times=[2, 4, 6, 8], seed=1)) for each in models]
        if (first := works[0]()) != (second := works[1]()):
            raise SystemExit(f"the log-likelihoods differ: {first} and {second}")
        print(f"  {'in steps' if step else 'event by event'}: {ratio(*side_by_side(*works, rounds=21)):.2f}")


@one_core()
def more_groups() -> None:
    """The time to load a model and compile its first likelihood, for ten times the patches. One core."""
    warnings.simplefilter("ignore", crnpf.CrnpfWarning)

    def load_and_compile(count: int, step: float | None) -> None:
        model = crnpf.load_model(_patches(count, step))
        data = {"time": [1e-3]} | {name: [0] for name in model.readings}
        _likelihood(model, pd.DataFrame(data))()

    for step in (0.25, None):
        load_and_compile(2, step)  # compiles the engine's own loops
        for count in (3, 10, 30):
            few, many = side_by_side(
                *(partial(load_and_compile, each, step) for each in (count, 10 * count)), rounds=3
            )
            how = "in steps" if step else "event by event"
            print(
                f"  {how}, {count} and {10 * count}: {np.median(few):.1f} s and {ratio(many, few):.1f}x that"
            )


_WANDERING = {
    "species": {"E": 40, "I": 120, "S": "N - E - I", "Z": 0},
    "parameters": {"N": 50_000_000, "log_beta": 0.3},
    "step": 0.25,
    "derived": {"Rt": "exp(log_beta) * 1.08 * S / N"},
    "reactions": [
        {"equation": "S -> E", "propensity": "exp(log_beta) * S * I / N"},
        {"equation": "E -> I + Z", "rate": "1 / 1.59"},
        {"equation": "I -> 0", "rate": "1 / 1.08"},
    ],
    "events": [{"every": 1, "set": {"log_beta": "log_beta + normal(0, 0.07)"}}],
    "readings": {"y": "negbinomial(Z / 10, 70)"},
    "resets": ["Z"],
}


def smoothing() -> None:
    """Smoothing Rt over 20 weeks of a simulated epidemic, with the default particles. Two threads."""
    model = crnpf.load_model(_WANDERING)
    data = crnpf.simulate(model, times=np.arange(7, 141, 7), seed=1)
    run = partial(crnpf.particle_filter, model, data, t_start=0, threads=2, seed=1)
    with warnings.catch_warnings(action="ignore", category=crnpf.CrnpfWarning):
        run(particles=10, smooth=True)  # compiles
    filtering, began = seconds(run), time.perf_counter()
    effective = float(run(smooth=True)["smoothing_ess"])
    spent = time.perf_counter() - began
    print(f"  {effective:,.0f} effective paths in {spent:.1f} s, {spent / filtering:.0f}x the filter")
