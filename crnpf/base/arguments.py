"""Checks on the arguments of the public functions."""

import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from . import limits
from .errors import InputError, quoted, suggestion

Seed = int | np.random.SeedSequence | np.random.Generator | None
Times = float | Iterable[float]

MAX_THREADS = 1024  # more is surely a slip
_MOST_TIMES = 10_000_000


def whole_number(name: str, value: Any, most: int, least: int = 1) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.integer | np.floating)
        or not least <= value <= most
        or value % 1
    ):
        shown = f"{value:.15g}" if isinstance(value, float) else quoted(value)
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {shown}")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {quoted(value)}")
    return number


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {quoted(value)}{suggestion(str(value), choices)}")
    return value


def sorted_times(name: str, times: Times, start: float, end: float) -> np.ndarray:
    """The distinct `times` in order, each of which must lie in [start, end]."""
    try:
        values = np.unique(np.array(list(times) if np.iterable(times) else [times], dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {quoted(times)}") from None
    outside = values[~(np.isfinite(values) & (values >= start) & (values <= end))]
    if outside.size:
        raise InputError(f"{name} must lie between {start:g} and {end:g}, but {outside[0]:g} does not")
    return values


def regular_times(name: str, interval: Any, start: float, end: float) -> np.ndarray:
    """From `start` up to `end`. The third step of 0.1 is 0.3, as a person would write it."""
    if not finite_number(name, interval) > max(end - start, 0) / _MOST_TIMES:
        raise InputError(f"{name} must be positive, and give at most {_MOST_TIMES:,} times")
    steps = np.arange(math.floor(max(end - start, 0) / interval * (1 + 1e-12)) + 1) * float(interval)
    digits = 12 - math.floor(math.log10(max(abs(start), abs(end), interval)))
    times = np.clip(np.round(start + steps, digits) if digits < 300 else start + steps, start, end)
    times[0] = start
    times[np.abs(times - end) < 1e-9 * interval] = end
    return times


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, zero or more, not {quoted(seed)}") from None


def check_array_size(what: str, values: int) -> None:
    if values > limits.ARRAY_VALUES:
        raise InputError(f"{what} would take {values:,} numbers; the limit is {limits.ARRAY_VALUES:,}")
