"""A model with a real-valued state, which periodic events move: polio, on simulated data.

The model is that of Martinez-Bakker, King and Rohani (2015) as in King and Ionides' course, and the values
are near their estimates for Wisconsin. The baseline is a bootstrap filter in Numba, written for this model.
"""

import math
import warnings

import numba
import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import crnpf

from .by_hand import inline
from .timing import one_core, ratio, side_by_side

MONTHS = 249
PARTICLES = 1000
_ROUNDS = 41
_AGREEMENT = 5.0  # standard errors, between the two mean log-likelihoods
_DEATH = 1 / 60
_SEASONS = 6

VALUES = {f"b[{k}]": value for k, value in enumerate([3.08, 1.09, 1.72, 6.31, 4.9, 2.71], 1)} | {
    "psi": 0.002,
    "rho": 0.013,
    "tau": 0.001,
    "sigma_dem": 0.04,
    "sigma_env": 0.46,
    "susceptible_share": 0.146,
    "infected_share": 0.00074,
}
MODEL = {
    "indices": {"k": f"1..{_SEASONS}"},
    "inputs": ["births", "population", "season[k]"],
    "parameters": {
        "death": _DEATH,
        "force": 0,
        "susceptible": "susceptible_share * initial(population)",
        "infected": "infected_share * initial(population)",
        "infected_infants": 0,
    },
    "derived": {
        "mean_force": "exp(sum(k, b[k] * season[k])) * (infected + infected_infants) / population + psi",
        "variance": "sigma_dem^2 / mean_force + sigma_env^2",
        "escape": "exp(-(death + force) / 12)",
        "attack": "(1 - escape) * force / (death + force)",
        "older": "(births * escape^5 + susceptible) * escape",
    },
    "events": [
        {"every": 1, "set": {"force": "mean_force * gamma(1 / variance, variance)"}},
        {
            "every": 1,
            "set": {
                "susceptible": "older",
                "infected": "older * attack",
                "infected_infants": "births * attack * sum(k, escape^(k - 1))",
            },
        },
    ],
    "readings": {"cases": "roundednormal(rho * infected, sqrt((tau * infected)^2 + rho * infected))"},
    "priors": {
        "b[k]": "uniform(-2, 8)",
        **dict.fromkeys(["psi", "rho", "tau"], "uniform(0, 0.1)"),
        "sigma_dem": "uniform(0, 0.5)",
        **dict.fromkeys(["sigma_env", "susceptible_share"], "uniform(0, 1)"),
        "infected_share": "uniform(0, 0.01)",
    },
}


@inline
def one_month(
    susceptible: float,
    all_infected: float,
    contact: float,
    births: float,
    values: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, float, float]:
    """Return the susceptibles, the older infected, and all the infected. `values` is as in `VALUES`."""
    mean_force = contact * all_infected + values[6]
    variance = values[9] ** 2 / mean_force + values[10] ** 2
    force = mean_force * variance * rng.standard_gamma(1 / variance)
    escape = math.exp(-(_DEATH + force) / 12)
    attack = (1 - escape) * force / (_DEATH + force)
    older = (births * escape**5 + susceptible) * escape
    infants = births * attack * (1 + escape * (1 + escape * (1 + escape * (1 + escape * (1 + escape)))))
    return older, older * attack, older * attack + infants


@inline
def probability_of(cases: float, infected: float, values: np.ndarray) -> float:
    mean = values[7] * infected
    per_unit = 1 / math.sqrt(2 * ((values[8] * infected) ** 2 + mean))
    if cases == 0:
        return math.erfc((mean - 0.5) * per_unit) / 2
    distance = abs(cases - mean)
    return (math.erfc((distance - 0.5) * per_unit) - math.erfc((distance + 0.5) * per_unit)) / 2


@inline
def systematic_parents(weights: np.ndarray, parents: np.ndarray, rng: np.random.Generator) -> float:
    """Fill `parents`, and return the mean weight."""
    step = weights.sum() / weights.size
    parent, reached, mark = 0, weights[0], rng.random() * step
    for i in range(weights.size):
        while reached < mark and parent < weights.size - 1:
            parent += 1
            reached += weights[parent]
        parents[i], mark = parent, mark + step
    return step


@numba.njit(error_model="numpy")
def by_hand(values: np.ndarray, rows: np.ndarray, size: int, rng: np.random.Generator) -> float:
    """Return the log-likelihood of `rows`, whose columns are those of `simulated_data`, without the time."""
    now, later = np.empty((size, 2)), np.empty((size, 2))
    now[:, 0], now[:, 1] = values[11] * rows[0, 2], values[12] * rows[0, 2]
    weights, parents, total = np.empty(size), np.arange(size), 0.0
    for row in rows:
        contact = math.exp((values[:_SEASONS] * row[3:]).sum()) / row[2]
        for i in range(size):
            susceptible, all_infected = now[parents[i], 0], now[parents[i], 1]
            later[i, 0], infected, later[i, 1] = one_month(
                susceptible, all_infected, contact, row[1], values, rng
            )
            weights[i] = probability_of(row[0], infected, values)
        total += math.log(systematic_parents(weights, parents, rng))
        now, later = later, now
    return total


def simulated_data(rng: np.random.Generator) -> pd.DataFrame:
    """Return monthly cases, with births, the population and a periodic basis of cubic B-splines."""
    months, values = np.arange(1, MONTHS + 1), np.array(list(VALUES.values()))
    spline = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    phases = ((months[:, None] + 3) / 2 - np.arange(_SEASONS) + _SEASONS / 2) % _SEASONS - _SEASONS / 2
    seasons = np.nan_to_num(spline(phases))
    births, population = np.linspace(4200, 7200, MONTHS), np.linspace(3.0e6, 3.5e6, MONTHS)
    susceptible, all_infected = values[11:] * population[0]
    cases = []
    for month in range(MONTHS):
        contact = math.exp(seasons[month] @ values[:_SEASONS]) / population[month]
        susceptible, infected, all_infected = one_month(
            susceptible, all_infected, contact, births[month], values, rng
        )
        mean = VALUES["rho"] * infected
        cases.append(max(round(rng.normal(mean, math.sqrt((VALUES["tau"] * infected) ** 2 + mean))), 0))
    columns = {"time": months, "cases": cases, "births": births, "population": population}
    return pd.DataFrame(columns | {f"season[{k}]": column for k, column in enumerate(seasons.T, 1)})


@one_core()
def against_numba() -> None:
    """Likelihoods of 1,000 particles for 249 months of polio, against a loop written for it. One core."""
    rng = np.random.default_rng(1)
    data = simulated_data(rng)
    likelihood = crnpf.likelihood(crnpf.load_model(MODEL), data, t_start=0, particles=PARTICLES)
    values, rows = np.array(list(VALUES.values())), np.ascontiguousarray(data.to_numpy(float)[:, 1:])
    theirs, ours = list[float](), list[float]()
    works = (
        lambda: theirs.append(by_hand(values, rows, PARTICLES, rng)),
        lambda: ours.append(likelihood(VALUES, seed=rng)),
    )
    with warnings.catch_warnings(action="ignore", category=crnpf.CrnpfWarning):  # so few particles are noisy
        side_by_side(*works, rounds=1)  # both compile
        slow, fast = side_by_side(*works, rounds=_ROUNDS)
    error = math.sqrt((np.var(theirs) + np.var(ours)) / len(ours))
    if not abs(np.mean(theirs) - np.mean(ours)) < _AGREEMENT * error:
        raise SystemExit(f"the loop gives {theirs}, and crnpf {ours}")
    print(f"  mean log-likelihoods {np.mean(theirs):.1f} and {np.mean(ours):.1f}, within {error:.1f}")
    print(f"  {np.median(fast) * 1e3:.1f} ms, {ratio(slow, fast):.1f}x the loop")
