"""Answer a query for hidden states with forward-backward smoothers: one for each parameter value.

A query is a list of questions: the distribution at one stop (a time at which the solver halts), given the
data up to the same or a later stop. The smoothers go through the series side by side. Each remembers the
stops that a later question looks back to, and runs its backward pass on reaching the last data that such a
question is given. `FspEngine.hidden_states` calls this for each series.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crnpf.base import limits
from crnpf.base.errors import TooLarge
from crnpf.base.progress import part_of
from crnpf.engines.states import HiddenStates, StateQuery

from .shared_prior import SmootherFactory
from .smoother import Smoother

_MAX_NUMBERS_KEPT = limits.ARRAY_VALUES // 2  # for the backward passes of all the smoothers that run together


@dataclass
class SeriesDiagnostics:
    """The largest share of mass dropped, and the most states held, by any smoother of one series."""

    lost_mass: float = 0.0  # among those that reached the end
    states: int = 0


def answer_query(
    factory: SmootherFactory, query: StateQuery, values: int, diagnostics: SeriesDiagnostics
) -> Iterator[HiddenStates]:
    """Yield the distributions that the `query` asks for, at the factory's first `values` parameter values."""
    last_wanted = query.last_wanted(values)
    wanted = np.flatnonzero(last_wanted >= 0).tolist()
    # With one backward pass, each value can be finished before the next begins, which takes far less memory.
    is_one_pass = query.given[0] == query.given[-1]
    parts = [[value] for value in wanted] if is_one_pass else [wanted]
    for part, together in enumerate(parts):
        smoothers = {value: factory.smoother(value, query.series) for value in together}
        own_query = query._replace(progress=part_of(query.progress, part, len(parts)))
        yield from _side_by_side(smoothers, own_query, last_wanted.tolist(), diagnostics)


def _side_by_side(
    smoothers: dict[int, Smoother], query: StateQuery, last_wanted: list[int], diagnostics: SeriesDiagnostics
) -> Iterator[HiddenStates]:
    """Advance all the smoothers together, and yield each distribution once its data have been reached.

    `smoothers` and `last_wanted`, the last stop at which a smoother is needed, go by parameter value.
    """
    questions = zip(query.given.tolist(), query.stops.tolist(), strict=True)
    due_at = {
        given: [stop for _, stop in group]
        for given, group in itertools.groupby(questions, lambda pair: pair[0])
    }
    to_remember = set(query.stops[query.stops < query.given].tolist())
    for now in sorted(to_remember | due_at.keys()):
        smoothers = {value: smoother for value, smoother in smoothers.items() if last_wanted[value] >= now}
        _advance(smoothers, now, diagnostics)
        if query.progress:
            query.progress(now / (query.given[-1] + 1))
        if now in to_remember:
            for smoother in smoothers.values():
                smoother.remember(now)
        if now in due_at:
            yield from _distributions(smoothers, query.series, due_at[now], now)
    for smoother in smoothers.values():
        diagnostics.lost_mass = max(diagnostics.lost_mass, smoother.lost_mass)


def _advance(smoothers: dict[int, Smoother], stop: int, diagnostics: SeriesDiagnostics) -> None:
    numbers_kept = 0
    for smoother in smoothers.values():
        smoother.advance(stop)
        diagnostics.states = max(diagnostics.states, smoother.max_states)
        numbers_kept += smoother.numbers_kept
        if numbers_kept > _MAX_NUMBERS_KEPT:
            raise TooLarge.because("would need too much memory to look back that far")


def _distributions(
    smoothers: dict[int, Smoother], series: int, stops: list[int], now: int
) -> Iterator[HiddenStates]:
    """Yield the distribution at each of the `stops` for all the smoothers, given the data up to `now`."""
    looks_back = stops[0] < now
    smoothed = [smoother.smoothed() if looks_back else {} for smoother in smoothers.values()]
    for stop in stops:
        parts = []
        for (value, smoother), of_the_past in zip(smoothers.items(), smoothed, strict=True):
            states, weights = of_the_past.pop(stop) if stop < now else smoother.checkpoint().weighted()
            parts.append(HiddenStates(series, stop, now, states, weights, np.full(weights.size, value)))
        yield HiddenStates.joined(parts)
