"""Keep what the likelihoods of a fit said about each series, for the points that end up in the posterior.

That is each series' log-likelihood, if it is exact, and one draw of its random effects. By particles, a draw
from the very run that gave a point its weight is exact with any number of particles. The tuners fill this,
and `analysis/series_results.py` reads it.
"""

import numpy as np

from .likelihoods import Likelihoods

_MAX_NUMBERS = 50_000_000  # 400 MB; what does not fit is computed again


def keys_of(values: np.ndarray, log_likelihoods: np.ndarray) -> list[bytes]:
    """Return what tells one run of an engine from another."""
    return [row.tobytes() for row in np.column_stack([values, log_likelihoods])]


class KeptSeries:
    """The `by_series` and the `effects` of replies, by their `keys_of`."""

    def __init__(self) -> None:
        self.runs: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self._numbers = 0

    def add(self, values: np.ndarray, reply: Likelihoods) -> None:
        numbers = reply.by_series.size + reply.effects.size
        if numbers and self._numbers + numbers <= _MAX_NUMBERS:
            self._numbers += numbers
            self.runs |= zip(
                keys_of(values, reply.total), zip(reply.by_series, reply.effects, strict=True), strict=True
            )
