"""Cut time into windows in which the bounds on the propensities are tight, and nothing switches."""

import numpy as np

from ..vector.jit import helper
from . import calls
from .structure import FROM_SLOT, UNTIL_SLOT


@helper
def set_window(prepare: int, constants: np.ndarray, start: float, end: float) -> None:
    constants[FROM_SLOT], constants[UNTIL_SLOT] = start, end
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
    most: float,
) -> float:
    """Set a window from `start` up to `most`, and return its end.

    A switch gets a window of no width to speak of.
    """
    instant = max(4e-16 * max(abs(start), abs(most)), 1e-300)
    smooth, rough = start, np.inf  # ends known to hold no switch, and to hold one
    end = most
    while True:
        set_window(prepare, constants, start, end)
        if end <= start + instant:
            return end
        verdict = calls.judge_window(judge, state, per_lane, size, constants)
        if verdict & calls.SWITCHES:
            rough = end
        elif verdict & calls.TOO_WIDE:
            smooth, rough, end = start, np.inf, max(start + (end - start) / 2, start + instant)
            continue
        elif rough == np.inf or rough - end <= instant:
            return end
        else:
            smooth = end
        end = (smooth + rough) / 2 if rough - smooth > instant else smooth
        end = max(end, start + instant)
