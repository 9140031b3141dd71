"""Where a network's mean drift leads, as in its rate equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .expression import Number, evaluate
from .model import Model
from .steps import Draws

_FAR = (4.0, 60.0)  # times the widest count: how far from the centre the scouts start
_ROUNDS = 70
_MOST_CHANGE = 0.35  # of a count in one round, so that a scout does not leap from one basin to another
_MOST_GROWTH = 3.0  # of a round's span
_LONGEST = 1e12  # span, in units of the fastest reaction's; more would lose the conservation laws to rounding


def rates_and_slopes(
    model: Model, values: Mapping[str, Any], counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At `counts` of (..., species): the propensities as (..., reaction), and the drift's Jacobian.

    In a model with steps, both are of what fires on average.
    """
    steps = 1e-4 * (1 + counts)
    size = len(model.species)
    moved = counts + np.eye(size + 1, size, -1).reshape(size + 1, *[1] * (counts.ndim - 1), size) * steps
    state = {**values, **dict(zip(model.species, np.moveaxis(moved, -1, 0), strict=True))}
    rates = [np.broadcast_to(evaluate(each.propensity, state), moved.shape[:-1]) for each in model.reactions]
    table = np.stack(rates, axis=-1)
    table = np.where(np.isfinite(table), np.maximum(table, 0.0), 0.0)
    if model.step:
        table *= _shares_that_fire(model, state, table, model.step)[0]
    slopes = np.moveaxis((table[1:] - table[0]) @ model.stoichiometry(), 0, -1) / steps[..., None, :]
    return table[0], slopes


def _shares_that_fire(model: Model, state: Mapping[str, Any], rates: np.ndarray, step: float) -> np.ndarray:
    """Of each propensity. A molecule leaves at most once in a step, however high the noise peaks."""
    shares = np.ones(rates.shape)
    for species, exits in Draws.of(model.reactions).exits.items():
        columns = [at for at, each in enumerate(model.reactions) if each in exits]
        sigmas = [
            np.broadcast_to(evaluate(each.noise or Number(0.0), state), rates.shape[:-1]) for each in exits
        ]
        with np.errstate(all="ignore"):
            each_one = rates[..., columns] / state[species][..., None]
            spread = each_one * np.square(np.stack(sigmas, axis=-1))
            kept = np.where(spread > 0, np.log1p(spread) / spread, 1.0)
            hazard = step * (each_one * kept).sum(axis=-1, keepdims=True)
            shares[..., columns] = np.where(hazard > 0, -np.expm1(-hazard) / hazard * kept, 1.0)
    return shares


def distant_rests(model: Model, values: Mapping[str, Any], centres: np.ndarray, reach: float) -> np.ndarray:
    """Where the drift takes scouts from near `centres` of (value, species), as (scout, value, species).

    They go out along each reaction, and along all that use nothing up, so they keep every conservation law.
    """
    changes = model.stoichiometry().astype(float)
    directions = np.vstack([changes, -changes, changes[(changes >= 0).all(axis=1)].sum(axis=0)])
    directions = np.unique(directions[directions.any(axis=1)], axis=0)[:, None, :]
    with np.errstate(all="ignore"):
        room = np.where(directions < 0, centres / -directions, np.inf).min(axis=-1, keepdims=True)
        counts = np.concatenate([centres + directions * np.minimum(room, far * reach) for far in _FAR])
        return _follow_drift(model, values, counts)


def _follow_drift(model: Model, values: Mapping[str, Any], counts: np.ndarray) -> np.ndarray:
    """In implicit steps, so that fast reactions do not hold it back. Each scout has a span of its own."""
    span = None
    for _ in range(_ROUNDS):
        rates, slopes = rates_and_slopes(model, values, counts)
        drift = rates @ model.stoichiometry()
        fastest = np.abs(slopes).max(axis=(-1, -2))[..., None]
        span = np.minimum(_headroom(drift, counts) if span is None else span, _LONGEST / fastest)
        span = np.where(np.isfinite(span), span, 1.0)
        damping = np.linalg.pinv(np.eye(counts.shape[-1]) - span[..., None] * slopes)
        move = np.einsum("...ij,...j->...i", damping, span * drift)
        factor = _headroom(move, counts)
        counts = np.maximum(counts + move * np.minimum(factor, 1.0), 0.0)
        span = span * np.minimum(factor, _MOST_GROWTH)
    return counts


def _headroom(move: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The factor that would make it as large as a move may be."""
    return _MOST_CHANGE / (np.abs(move) / (1 + counts)).max(axis=-1, keepdims=True)
