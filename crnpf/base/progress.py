"""Reports of progress: a callback that is given the share of the work that is done."""

from collections.abc import Callable

Progress = Callable[[float], object]


def part_of(progress: Progress | None, part: int, parts: int) -> Progress | None:
    """Return the callback for one of several equal `parts` of the work, counted from 0."""
    if progress is None:
        return None
    return lambda share: progress((part + share) / parts)


def over_rounds(progress: Progress | None) -> Progress | None:
    """Return a callback for work that comes in an unknown number of rounds, each of which reports from 0.

    Each round gets half of what is left, so the share never falls.
    """
    if progress is None:
        return None
    finished_rounds = 0
    latest = 0.0

    def report(share: float) -> None:
        nonlocal finished_rounds, latest
        finished_rounds += share < latest
        latest = share
        progress(1 - (1 - share / 2) / 2**finished_rounds)

    return report
