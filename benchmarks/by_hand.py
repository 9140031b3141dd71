"""The baselines for inference: a bootstrap filter in Numba, specialized to one model, and plain PMMH.

Each model gives three inlined functions of two counts, which is how a careful user would write it.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

inline = numba.njit(inline="always", error_model="numpy")
Filter = Callable[[np.ndarray, np.ndarray, np.ndarray, int, np.random.Generator], float]


def bootstrap_filter(
    start: Any, hazards: Any, log_density: Any, changes: tuple[tuple[int, int], ...]
) -> Filter:
    """`hazards` gives the running totals of up to three reactions."""
    (x0, y0), (x1, y1), (x2, y2) = (*changes, changes[-1])[:3]

    @numba.njit(error_model="numpy")
    def run(
        rates: np.ndarray, times: np.ndarray, readings: np.ndarray, size: int, rng: np.random.Generator
    ) -> float:
        now, later, logs, total = np.empty((size, 2)), np.empty((size, 2)), np.empty(size), 0.0
        for i in range(size):
            now[i, 0], now[i, 1] = start(rng)
        a, b, c = rates[0], rates[1], rates[-1]
        for k in range(times.size):
            for i in range(size):
                x, y, left = now[i, 0], now[i, 1], times[k] - (times[k - 1] if k else 0.0)
                while x < 20_000:
                    first, second, whole = hazards(x, y, a, b, c)
                    left -= rng.standard_exponential() / whole
                    if not left > 0:
                        break
                    target = rng.random() * whole
                    dx, dy = (x0, y0) if target < first else (x1, y1) if target < second else (x2, y2)
                    x, y = x + dx, y + dy
                later[i, 0], later[i, 1], logs[i] = x, y, log_density(x, y, readings[k])
            peak = logs.max()
            weights = np.exp(logs - peak)
            step = weights.sum() / size
            total += peak + math.log(step)
            parent, reached, mark = 0, weights[0], rng.random() * step
            for i in range(size):
                while reached < mark and parent < size - 1:
                    parent += 1
                    reached += weights[parent]
                now[i, 0], now[i, 1], mark = later[parent, 0], later[parent, 1], mark + step
        return total

    return run


predators = bootstrap_filter(
    inline(lambda rng: (rng.poisson(50), rng.poisson(100))),
    inline(lambda x, y, a, b, c: (a * x, (a + b * y) * x, (a + b * y) * x + c * y)),
    inline(lambda x, y, seen: -((x - seen[0]) ** 2 + (y - seen[1]) ** 2) / 200 - math.log(200 * math.pi)),
    ((1, 0), (-1, 1), (0, -1)),
)
influenza = bootstrap_filter(
    inline(lambda rng: (762, 1)),
    inline(lambda x, y, a, b, c: (a / 763 * x * y, (a / 763 * x + b) * y, (a / 763 * x + b) * y)),
    inline(lambda x, y, seen: seen[0] * math.log(y + 1e-6) - y - 1e-6 - math.lgamma(seen[0] + 1)),
    ((-1, 1), (0, -1)),
)


def pmmh(
    log_likelihood: Callable[[np.ndarray], float], draws: np.ndarray, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """A random walk on the logarithms, given the centre and covariance of the posterior's `draws`."""
    logs = np.log(draws)
    moves = rng.multivariate_normal(np.zeros(logs.shape[1]), np.cov(logs.T) * 2.56**2 / logs.shape[1], steps)
    chain = [logs.mean(axis=0)]
    current = log_likelihood(np.exp(chain[0]))
    for move in moves:
        offered = log_likelihood(np.exp(chain[-1] + move))
        accepted = rng.standard_exponential() > current - offered
        chain.append(chain[-1] + move * accepted)
        current = offered if accepted else current
    return np.exp(chain)


def least_effective_draws(chain: np.ndarray) -> float:
    """Geyer's initial positive sequence."""
    found = []
    for values in (chain - chain.mean(axis=0)).T:
        correlations = np.correlate(values, values, "full")[values.size - 1 :] / (values @ values)
        pairs = correlations[: values.size // 2 * 2].reshape(-1, 2).sum(axis=1)
        found.append(values.size / (2 * pairs[: np.argmax(pairs <= 0)].sum() - 1))
    return min(found)
