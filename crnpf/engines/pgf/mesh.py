"""The coarsest mesh for the backward equation, for each parameter value. Finer ones divide its steps evenly.

Its nodes are *ages*: times before the reading. The solution changes fast just after the age 0, and wherever
the gene has just been disturbed: at a start that is not stationary, and where a rate jumps. Each such
*feature* asks for a short step, and so does each of the windows of `rates.py`. Steps grow geometrically away
from a feature, so their number grows only with the logarithm of the fastest rate.

The mesh only decides the cost. `inversion.py` measures the error, and goes on dividing until it is small.
"""

from typing import NamedTuple

import numpy as np

from crnpf.model.branching import IMMIGRATION, BranchingProcess
from crnpf.vector.jit import entry, helper

from .rates import Rates

# These two gave the least work on bursty, slow and fast genes alike.
_FIRST_STEP = 2.0  # at a feature, in units of 1 over the sum of all rates
_GROWTH = 0.5  # of a step, for each unit of distance from a feature
_STRETCH = 1.3  # of a step, to reach the end of a piece and leave no sliver
# A stationary start lies this many lifetimes back, and more for a long cascade or a large progeny. The
# kernel's last step leaves only the square of what has not decayed by then.
_LIFETIMES, _MORE_FOR_EACH_CLASS = 12.0, 2.0
# The last step assumes that a gene has forgotten its state, which a slow gene has not. So if a gene can
# switch, the share of molecules that has not decayed must itself be below the rounding error.
_LIFETIMES_WITH_SWITCHING = 36.0
_MIN_STEP = 1e-14  # relative to the age, so that it changes the age
_FIRST_CAPACITY, _MAX_CAPACITY = 64, 16_384  # nodes


class Mesh(NamedTuple):
    ages: np.ndarray  # (value, node); each row ends with copies of its last node
    steps: np.ndarray  # of each value; -1 if it has no mesh


def lay_mesh(process: BranchingProcess, rates: Rates, time: float, is_stationary: bool) -> Mesh:
    """Return the mesh from a reading at this `time` back to the start, or beyond if that `is_stationary`."""
    size, windows, rules = len(rates.at_start), rates.windows, len(process.rules)
    # A burst makes F change sooner, though not in proportion to its size.
    fastest = rates.highest[:, :rules].sum(axis=1) * np.sqrt(1 + rates.highest[:, rules:].sum(axis=1))
    breaks = np.maximum(time - rates.turning_times[:, ::-1], 0.0)
    if is_stationary:
        breaks *= rates.vary
        breaks = np.column_stack([breaks, breaks[:, -1] + _time_to_forget(process, rates.at_start)])
    is_valid = rates.is_valid & np.isfinite(breaks).all(axis=1) & (fastest < np.inf)
    breaks[~is_valid] = 0.0
    firsts = np.searchsorted(windows.owner, np.arange(size + 1))
    features = np.array([time - (windows.start + windows.end) / 2, windows.end - windows.start])
    ages, steps = np.empty((size, _FIRST_CAPACITY)), np.empty(size, np.int64)
    while True:
        _lay(breaks, int(is_stationary), _FIRST_STEP / fastest, firsts, features, ages, steps)
        if steps.min() >= 0 or ages.shape[1] >= _MAX_CAPACITY:
            return Mesh(ages, np.where(is_valid, steps, -1))
        ages = np.empty((size, 4 * ages.shape[1]))


def _time_to_forget(process: BranchingProcess, terms: np.ndarray) -> np.ndarray:
    """Return a time after which nothing is left of any mortal individual, or of its descendants."""
    size, rules, kinds = len(terms), process.rules, len(process.counts)
    leaving, births = np.zeros((size, kinds, kinds)), []
    for rule, rate in zip(rules, terms.T, strict=False):
        if rule.parent == IMMIGRATION or (rule.others and rule.heir is not None):
            births.append(rate)
        if rule.parent != IMMIGRATION and rule.heir != rule.parent:
            leaving[:, rule.parent, rule.parent] += rate
            if rule.heir is not None:
                leaving[:, rule.parent, rule.heir] -= rate
    mortal = [list(members) for members in process.classes if members[0] not in process.immortal]
    lifetime = np.zeros(size)
    for members in mortal:
        block = np.nan_to_num(leaving[:, members][:, :, members], posinf=0.0, neginf=0.0)
        decay = block[:, 0, 0] if len(members) == 1 else np.linalg.eigvals(block).real.min(axis=1)
        lifetime = np.maximum(lifetime, 1 / np.maximum(decay, 0.0))
    of_bursts = np.log1p(terms[:, len(rules) :]).sum(axis=1)
    log_progeny = sum(np.log1p(lifetime * rate) for rate in births) + of_bursts
    can_switch = any(len(members) > 1 for members in process.classes if members[0] in process.immortal)
    lifetimes = _LIFETIMES_WITH_SWITCHING if can_switch else _LIFETIMES
    return lifetime * (lifetimes + _MORE_FOR_EACH_CLASS * len(mortal) + log_progeny)


@entry
def _lay(
    breaks: np.ndarray,
    tails: int,
    first_steps: np.ndarray,
    firsts: np.ndarray,
    windows: np.ndarray,
    ages: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Fill `ages` and `steps`, piece by piece up to each of a value's `breaks`.

    Every break is a feature but the last `tails`. `windows` has a row of middles and one of widths, and a
    value's own begin at its place in `firsts`.
    """
    for value in range(len(ages)):
        age, node = 0.0, 0
        for piece in range(breaks.shape[1]):
            begin, end = age, breaks[value, piece]
            while age < end and node + 1 < ages.shape[1]:
                step = _step_near(age, 0.0, first_steps[value])
                if piece < breaks.shape[1] - tails:
                    step = min(step, _step_near(age, end, first_steps[value]))
                for window in range(firsts[value], firsts[value + 1]):
                    middle, width = windows[0, window], windows[1, window]
                    if middle <= end and middle + width / 2 > begin:
                        step = min(step, _step_near(age, middle, width))
                ages[value, node] = age
                node += 1
                age = end if age + _STRETCH * step >= end else age + max(step, _MIN_STEP * age)
        for rest in range(node, ages.shape[1]):
            ages[value, rest] = age
        steps[value] = node if age >= breaks[value, -1] else -1


@helper
def _step_near(age: float, feature: float, its_step: float) -> float:
    """Return the longest step from an `age` that a feature allows. One that lies ahead is not overrun."""
    if feature <= age:
        return its_step + _GROWTH * (age - feature)
    return max(its_step, (its_step + _GROWTH * (feature - age)) / (1 + _GROWTH))
