"""Cut time into windows in which the bounds on the propensities are tight, with no discontinuity inside.

Both engines call `open_window` where the model depends on time. Each has its own kernel `judge_window`, which
tests a window by interval arithmetic. A window that is too wide is halved. A discontinuity in a rate or in an
event's condition (a "jump" in the names here) is located by bisection.
"""

import numpy as np

from ..vector.jit import helper
from . import calls
from .structure import FROM_SLOT, UNTIL_SLOT

_RELATIVE_INSTANT = 4e-16  # of the time: about two units in its last place
_MIN_INSTANT = 1e-300  # stands for that at time 0


@helper
def set_window(prepare: int, constants: np.ndarray, start: float, end: float) -> None:
    """Write a window's ends to the constants, and have `prepare` compute the terms that follow."""
    constants[FROM_SLOT] = start
    constants[UNTIL_SLOT] = end
    calls.prepare(prepare, constants, 1)


@helper
def open_window(
    prepare: int,
    judge: int,
    constants: np.ndarray,
    state: np.ndarray,
    per_lane: np.ndarray,
    size: int,
    start: float,
    latest: float,
) -> float:
    """Set a window from `start` that the kernel `judge` accepts. Return its end, at most `latest`.

    The window ends just before any discontinuity. The next one then holds that, and is only an instant wide.
    """
    instant = max(_RELATIVE_INSTANT * max(abs(start), abs(latest)), _MIN_INSTANT)
    before_jump = start  # the latest end that is known to leave every jump out
    after_jump = np.inf  # the earliest end that is known to take one in
    end = latest
    while True:
        set_window(prepare, constants, start, end)
        if end <= start + instant:
            return end
        verdict = calls.judge_window(judge, state, per_lane, size, constants)
        if verdict & calls.SWITCHES:
            after_jump = end
        elif verdict & calls.TOO_WIDE:
            before_jump = start
            after_jump = np.inf
            end = max(start + (end - start) / 2, start + instant)
            continue
        elif after_jump == np.inf or after_jump - end <= instant:
            return end
        else:
            before_jump = end
        end = (before_jump + after_jump) / 2 if after_jump - before_jump > instant else before_jump
        end = max(end, start + instant)
