"""An engine's second question, the hidden states at a batch of parameter values: the request and the reply.

Every kind of estimate is the distribution of the state at one stop, given the data up to another:

    filtering    the two stops are the same
    smoothing    the second is the last of the series
    a past state any second stop that is later than the first

A *stop* is a time at which an engine halts, and a *value* is one vector of the unknown parameters. In this
module, a stop's number counts from the start of its series.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..base.progress import Progress
from .accuracy import FOR_A_DRAW, Accuracy


class StateQuery(NamedTuple):
    """The distributions that are wanted of one series: at `stops[i]`, given the data up to `given[i]`."""

    series: int
    stops: np.ndarray
    given: np.ndarray  # rising; and where it is equal, `stops` rise
    # For each value, the last of `given` at which it is still wanted, or -1. None if all are wanted
    # throughout.
    wanted_until: np.ndarray | None = None
    progress: Progress | None = None  # an engine may report to this how far it is with the series

    @classmethod
    def smoothed(cls, series: int, stops: np.ndarray) -> "StateQuery":
        """Return the query for the states at `stops`, given the data up to the last of them."""
        return cls(series, stops, np.full(stops.size, stops[-1]))

    def last_wanted(self, values: int) -> np.ndarray:
        """Return `wanted_until`, spelled out for this many values."""
        return np.full(values, self.given[-1]) if self.wanted_until is None else self.wanted_until


class StateRequest(NamedTuple):
    """What is asked of `Engine.hidden_states`, apart from the parameter values."""

    queries: Sequence[StateQuery]  # in rising order of their series
    accuracy: Accuracy = FOR_A_DRAW
    settings: Any = None  # the engine's own; None for its defaults
    # The caller averages over many values, so a few sampled paths may stand for the distribution at each.
    is_averaged: bool = False
    warm_start: Any = None  # from the engine's reply with the likelihoods of the same values, at some `stops`


class HiddenStates(NamedTuple):
    """One reply of `Engine.hidden_states`: a distribution, as weighted states, for some of the values."""

    series: int
    stop: int
    given: int
    states: np.ndarray  # (hidden species then event variables, state)
    weights: np.ndarray  # of each state; those of one parameter value add up to 1
    value: np.ndarray  # each state's parameter value, as its position in the batch; rising

    @classmethod
    def joined(cls, parts: Sequence["HiddenStates"]) -> "HiddenStates":
        """Return one reply for the values of all the `parts`, which answer the same question."""
        if len(parts) == 1:
            return parts[0]
        return parts[0]._replace(
            states=np.hstack([part.states for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            value=np.concatenate([part.value for part in parts]),
        )


def joined_by_stop(replies: Iterable[HiddenStates]) -> Iterator[HiddenStates]:
    """Join the `replies` for each stop, since an engine may spread the parameter values over several.

    They must be of one series, and given the same data.
    """
    parts = defaultdict(list)
    for reply in replies:
        parts[reply.stop].append(reply)
    for stop in list(parts):
        yield HiddenStates.joined(parts.pop(stop))


class StateDiagnostics(NamedTuple):
    """What an engine has to say about all the hidden states that it has given for one series."""

    variables: Mapping[str, Any] = MappingProxyType({})  # for the result, as named in `results.variables`
    warnings: Sequence[str] = ()
    # How often it found its earlier replies too rough, and changed its settings. The caller drops those.
    restarts: int = 0
    affordable_values: float = math.inf  # how many values in all it can afford to be asked about
