"""Check and convert the arguments of the public functions.

Each check takes the argument's `name` for its message, and raises an InputError if the value will not do.
"""

import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from . import limits
from .errors import InputError, quoted, suggestion

Seed = int | np.random.SeedSequence | np.random.Generator | None
Times = float | Iterable[float]

MAX_THREADS = 1024  # more is surely a mistake
_MAX_TIMES = 10_000_000  # on a regular grid; more is surely a mistake in the interval
_TIME_DIGITS = 12  # significant ones, to which the times of a grid are rounded
_RELATIVE_ROUNDING = 1e-12  # by which a grid's last time may pass the end
_MAX_DECIMALS = 300  # beyond which `np.round` would overflow
_SAME_TIME = 1e-9  # of the interval: a time this near the end is the end


def whole_number(name: str, value: Any, maximum: int, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number from `minimum` to `maximum`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.integer | np.floating)
        or not minimum <= value <= maximum
        or value % 1
    ):
        shown = f"{value:.15g}" if isinstance(value, float) else quoted(value)
        raise InputError(f"{name} must be a whole number from {minimum} to {maximum:,}, not {shown}")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a finite number."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {quoted(value)}")
    return number


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """Return `value`, if it is one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {quoted(value)}{suggestion(str(value), choices)}")
    return value


def sorted_times(name: str, times: Times, start: float, end: float) -> np.ndarray:
    """Return the distinct `times` in order, if each lies in [start, end]."""
    try:
        values = np.unique(np.array(list(times) if np.iterable(times) else [times], dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {quoted(times)}") from None
    outside = values[~(np.isfinite(values) & (values >= start) & (values <= end))]
    if outside.size:
        raise InputError(f"{name} must lie between {start:g} and {end:g}, but {outside[0]:g} does not")
    return values


def regular_times(name: str, interval: Any, start: float, end: float) -> np.ndarray:
    """Return the times from `start` up to `end`, every `interval`.

    They are rounded as a person would write them, so that the third step of 0.1 is 0.3.
    """
    if not finite_number(name, interval) > max(end - start, 0) / _MAX_TIMES:
        raise InputError(f"{name} must be positive, and give at most {_MAX_TIMES:,} times")
    intervals = math.floor(max(end - start, 0) / interval * (1 + _RELATIVE_ROUNDING))
    times = start + np.arange(intervals + 1) * float(interval)
    decimals = _TIME_DIGITS - math.floor(math.log10(max(abs(start), abs(end), interval)))
    if decimals < _MAX_DECIMALS:
        times = np.round(times, decimals)
    times = np.clip(times, start, end)
    times[0] = start
    times[np.abs(times - end) < _SAME_TIME * interval] = end
    return times


def generator(seed: Seed) -> np.random.Generator:
    """Return NumPy's random generator for a `seed`. None gives fresh entropy."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, zero or more, not {quoted(seed)}") from None


def check_array_size(what: str, values: int) -> None:
    """Refuse a result of more `values` than the limit. `what` names it in the message."""
    if values > limits.ARRAY_VALUES:
        raise InputError(f"{what} would take {values:,} numbers; the limit is {limits.ARRAY_VALUES:,}")
