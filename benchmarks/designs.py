"""Histograms of a gene, at steady state and with a stiff switch, against SciPy's sparse solvers."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, sparse
from scipy.sparse.linalg import spsolve

import crnpf

from .timing import one_core, ratio, side_by_side

COUNTS = 220  # that the rival holds
STATED = {"k_on": 1.0, "k_off": 4.0, "make": 120.0}
FAST = 1e5  # times the switch's rates, in the stiff gene


def _gene(opening: str, closing: str) -> crnpf.Model:
    return crnpf.load_model(
        {
            "species": {"Off": 1, "On": 0, "M": 0},
            "start": "stationary",
            "parameters": STATED | {"dose": 1},
            "inputs": ["dose"],
            "reactions": [
                {"equation": "Off <-> On", "rate": [opening, closing]},
                {"equation": "On -> On + M", "rate": "make"},
                {"equation": "M -> 0", "rate": 1},
            ],
            "readings": {"rna": "M"},
            "priors": dict.fromkeys(STATED, "lognormal(1, 3)"),
        }
    )


def _parts(make: float) -> list[sparse.csc_array]:
    """The generator's terms for opening and for closing at the rate 1, and the rest."""
    ones, counts = np.ones(COUNTS - 1), np.arange(COUNTS, dtype=float)
    births = sparse.diags_array([ones, -np.append(ones, 0)], offsets=[-1, 0])
    deaths = sparse.diags_array([counts[1:], -counts], offsets=[1, 0])
    same = sparse.eye_array(COUNTS)
    rest = sparse.kron(births, np.diag([0, make])) + sparse.kron(deaths, np.eye(2))
    return [
        each.tocsc()
        for each in (sparse.kron(same, [[-1, 0], [1, 0]]), sparse.kron(same, [[0, 1], [0, -1]]), rest)
    ]


def _settled(matrix: sparse.csc_array) -> np.ndarray:
    law = np.append(1, spsolve(matrix[1:, 1:], -matrix[1:, [0]].toarray().ravel()))
    return law / law.sum()


def _steady_laws(doses: np.ndarray, k_on: float, k_off: float, make: float) -> np.ndarray:
    opening, closing, rest = _parts(make)
    return np.array([_settled(k_on * dose * opening + k_off * closing + rest) for dose in doses])


def _stiff_laws(times: np.ndarray, k_on: float, k_off: float, make: float) -> np.ndarray:
    opening, closing, rest = _parts(make)
    fixed = FAST * k_off * closing + rest

    def rate(time: float) -> float:
        return FAST * k_on * (0.1 + 4 * time * np.exp(-time))

    return integrate.solve_ivp(
        lambda time, law: fixed @ law + rate(time) * (opening @ law),
        (0, times[-1]),
        _settled(fixed + rate(0) * opening),
        "BDF",
        times,
        jac=lambda time, _: fixed + rate(time) * opening,
        rtol=1e-6,
        atol=1e-14,
    ).y.T


def _of_counts(laws: np.ndarray) -> np.ndarray:
    marginal = np.maximum(laws.reshape(len(laws), COUNTS, 2).sum(axis=2), 1e-300)
    return marginal / marginal.sum(axis=1, keepdims=True)


def _histogram(laws: np.ndarray, column: str, conditions: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """Of 1,000 cells in each condition."""
    cells = np.random.default_rng(1).multinomial(1000, _of_counts(laws))
    condition, rna = np.nonzero(cells)
    table = {"dose": 1.0, column: conditions[condition], "rna": rna, "cells": cells[condition, rna]}
    return cells, pd.DataFrame(table)


def _values(count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(2)
    return {name: value * np.exp(0.03 * rng.standard_normal(count)) for name, value in STATED.items()}


def _likelihood(model: crnpf.Model, table: pd.DataFrame, count: int) -> partial[np.ndarray]:
    data = crnpf.read_observations(table, model, count="cells")
    return partial(crnpf.likelihood(model, data, method="exact"), _values(count))


def against_scipy() -> None:
    """Exact likelihoods of histograms: six doses at steady state, and a stiff gene at eight times."""
    kinds = {
        "steady": (_gene("k_on * dose", "k_off"), _steady_laws, "dose", np.geomspace(0.1, 10, 6), 64),
        "stiff": (
            _gene(f"{FAST} * k_on * (0.1 + 4 * time * exp(-time))", f"{FAST} * k_off"),
            *(_stiff_laws, "time", np.linspace(0, 7, 8), 4),
        ),
    }
    for name, (model, laws, column, conditions, count) in kinds.items():
        cells, table = _histogram(laws(conditions, **STATED), column, conditions)
        ours = _likelihood(model, table, count)
        rival = partial(_by_scipy, partial(laws, conditions), cells, count)
        np.testing.assert_allclose(ours(), rival(), atol=0.01)
        with one_core():
            slow, fast = side_by_side(rival, ours, rounds=3)
        print(f"  {name:6} {1e3 * np.median(fast) / count:.2f} ms a value, {ratio(slow, fast):.1f}x SciPy")


def _by_scipy(laws: partial[np.ndarray], cells: np.ndarray, count: int) -> list[float]:
    return [
        (cells * np.log(_of_counts(laws(*each)))).sum() for each in zip(*_values(count).values(), strict=True)
    ]


def more_snapshots() -> None:
    """The time of exact likelihoods, for ten times the conditions, the distinct rows and the individuals."""
    model, rng = _gene("k_on * dose", "k_off"), np.random.default_rng(3)
    few, many = (np.geomspace(0.5, 2, size) for size in (6, 60))
    small, large = (_histogram(_steady_laws(doses, **STATED), "dose", doses)[1] for doses in (few, many))
    noisy = model.replace(readings={"rna": "normal(M, 3)"})
    rows = pd.DataFrame({"dose": 1, "rna": rng.gamma(2, 12, 2000), "cells": 1})
    pairs = {
        "conditions": (model, small, large),
        "distinct rows": (noisy, rows[:200], rows),
        "individuals": (model, small, small.assign(cells=10 * small["cells"])),
    }
    for name, (model, *tables) in pairs.items():
        works = [_likelihood(model, table, 32) for table in tables]
        works[0]()  # compiles
        with one_core():
            fewer, more = side_by_side(*works)
        print(f"  {name:13} {ratio(more, fewer):.1f}x")
