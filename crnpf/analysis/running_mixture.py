"""Add up the hidden states of one series over the draws of a posterior, as they come.

The mixture keeps each hidden count's whole distribution at each time, and a few hundred quantiles of each
derived quantity. It also splits each variance into its parts within and between the draws (the law of total
variance), from which `posterior_states.py` learns how many draws are needed.
"""

import numpy as np

from ..engines.states import HiddenStates
from ..model.model import Model, by_name
from ..observations.schedule import Schedule
from ..results.fit import named_states, quantities_of
from ..results.summary import STATISTICS, Marginal, marginal, summarize

_QUANTILES = 512  # that stand for a derived quantity, which may take other values at every draw
_MIN_SHARE_BETWEEN_DRAWS = 0.02  # of a variance; a smaller estimate is not believed
# Standard deviations that matter to nobody: as a share of the mean, and in molecules.
_NEGLIGIBLE_SHARE = 1e-9
_NEGLIGIBLE_COUNT = 0.01


class RunningMixture:
    """The mixture at some sorted `times` of a series, for the hidden species and the derived quantities."""

    def __init__(self, model: Model, schedule: Schedule, times: np.ndarray) -> None:
        self._model, self._schedule, self.times = model, schedule, times
        self._position_of = {
            stop: position for position, stop in enumerate(schedule.stops_at(times).tolist())
        }
        self.draws = 0
        shape = (times.size, len(model.hidden) + len(model.derived))
        # For each time and quantity: pieces of its distribution, each an array of two rows: values and
        # weights.
        self._pieces = [[[np.zeros((2, 0))] for _ in range(shape[1])] for _ in range(shape[0])]
        # The sums are of offsets from a first mean, which keeps the digits of a large count.
        self._origin = np.zeros(shape)
        self._has_origin = np.zeros(times.size, bool)
        self._sums, self._squares, self._squared_means = np.zeros((3, *shape))
        # The least and the greatest mean at the draws that `note_extremes` was shown.
        self.extremes = np.array([np.full(shape, np.inf), np.full(shape, -np.inf)])

    def _quantities(self, reply: HiddenStates, values: np.ndarray) -> tuple[int, np.ndarray, HiddenStates]:
        """Return the index of the reply's time, the quantities as (quantity, state), and the reply.

        States without weight are left out of the last two.
        """
        has_weight = reply.weights > 0
        reply = reply._replace(
            states=reply.states[:, has_weight],
            weights=reply.weights[has_weight],
            value=reply.value[has_weight],
        )
        position, states = self._position_of[reply.stop], named_states(self._model, reply.states)
        if self._model.derived:
            states |= by_name(self._model, values[reply.value])
        size = reply.weights.size
        return position, quantities_of(self._model, self._schedule, self.times[position], states, size), reply

    def note_extremes(self, reply: HiddenStates, values: np.ndarray) -> None:
        """Widen `extremes` to hold the means at these draws, which do not enter the mixture."""
        position, quantities, reply = self._quantities(reply, values)
        means = _means_by_draw(quantities, reply)
        self.extremes[0, position] = np.minimum(self.extremes[0, position], means.min(axis=1))
        self.extremes[1, position] = np.maximum(self.extremes[1, position], means.max(axis=1))

    def add(self, reply: HiddenStates, values: np.ndarray) -> None:
        """Add the states at one time, for some of the draws `values`. Call `compress` after each round."""
        position, quantities, reply = self._quantities(reply, values)
        weights = reply.weights
        with np.errstate(all="ignore"):  # a derived quantity need not be finite
            if not self._has_origin[position]:
                self._origin[position] = quantities @ weights / weights.sum()
                self._has_origin[position] = True
            offsets = quantities - self._origin[position][:, None]
            self._sums[position] += offsets @ weights
            self._squares[position] += np.square(offsets) @ weights
            self._squared_means[position] += np.square(_means_by_draw(offsets, reply)).sum(axis=1)
        for row, pieces in enumerate(self._pieces[position]):
            piece = np.array([quantities[row], weights])
            pieces.append(self._compressed(piece, row) if weights.size > _QUANTILES else piece)
        if position == 0:
            self.draws += np.unique(reply.value).size

    def compress(self) -> None:
        """Merge the pieces of each distribution into one."""
        for of_one_time in self._pieces:
            for row, pieces in enumerate(of_one_time):
                pieces[:] = [self._compressed(np.hstack(pieces), row)]

    def _compressed(self, piece: np.ndarray, row: int) -> np.ndarray:
        """Merge equal values in a piece, and reduce a derived quantity's to at most _QUANTILES quantiles."""
        values, weights = piece
        if row < len(self._model.hidden):
            counts, probabilities = marginal(values, weights)
            return np.array([counts, probabilities * weights.sum()])
        values, which = np.unique(values, return_inverse=True)
        weights = np.bincount(which, weights)
        if values.size <= _QUANTILES:
            return np.array([values, weights])
        each = weights.sum() / _QUANTILES
        middles = np.searchsorted(np.cumsum(weights), each * (np.arange(_QUANTILES) + 0.5))
        return np.array([values[middles], np.full(_QUANTILES, each)])

    def _variances(self, squares: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.maximum(squares / self.draws - np.square(self._sums / self.draws), 0.0)

    @property
    def share_between_draws(self) -> float:
        """The largest share of any quantity's variance that lies between the draws' means.

        After n draws, a share 1 / n of the posterior may still be unseen. That share is taken to lie at the
        farther of the `extremes`.
        """
        with np.errstate(all="ignore"):
            unseen = (
                np.square(self.extremes - self._origin - self._sums / self.draws).max(axis=0) / self.draws
            )
            negligible = np.square(_NEGLIGIBLE_SHARE * self._origin)
            negligible[:, : len(self._model.hidden)] += _NEGLIGIBLE_COUNT**2
            between = self._variances(self._squared_means) + unseen
            shares = between / (self._variances(self._squares) + unseen + negligible)
        return float(np.max(shares[np.isfinite(shares)], initial=_MIN_SHARE_BETWEEN_DRAWS))

    def statistics(self) -> np.ndarray:
        """Return (time, quantity, STATISTICS); NaN for a quantity that is not finite."""
        found = np.empty((*self._origin.shape, len(STATISTICS)))
        for position, row in np.ndindex(self._origin.shape):
            values, weights = self._pieces[position][row][0]
            found[position, row] = summarize(values[None], weights)[0]
        found[..., STATISTICS.index("mean")] = self._origin + self._sums / self.draws
        found[..., STATISTICS.index("sd")] = np.sqrt(self._variances(self._squares))
        return np.where(np.isfinite(found).all(axis=-1, keepdims=True), found, np.nan)

    def marginals(self, time: float) -> list[Marginal]:
        """Return each hidden species' distribution at one of the times."""
        of_one_time = self._pieces[int(np.searchsorted(self.times, time))]
        return [marginal(*pieces[0]) for pieces in of_one_time[: len(self._model.hidden)]]


def _means_by_draw(quantities: np.ndarray, reply: HiddenStates) -> np.ndarray:
    """Return each draw's weighted means as (quantity, draw), from a reply's (quantity, state)."""
    first_of_each_draw = np.flatnonzero(np.diff(reply.value, prepend=-1))
    with np.errstate(all="ignore"):
        return np.add.reduceat(quantities * reply.weights, first_of_each_draw, axis=1)
