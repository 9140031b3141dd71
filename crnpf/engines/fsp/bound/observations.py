"""What the model and the data contribute to the truncation error bound, whatever the parameter values.

`truncation_error.py` asks how far dropped mass can gain on the mass that was kept. Three things about each
stop (a time at which the solver halts) decide that, and are worked out here once for a problem: the largest
density of an observed jump, how much gain noise alone explains, and whether the stop *pins* the state, that
is, fixes every count that matters later. That ends any gain, since dropped and kept mass then have the same
future. `solve/prepared.py` calls `describe_observations`.
"""

import math
from collections.abc import Sequence

import numpy as np

from crnpf.kernels.stops import Stops
from crnpf.kernels.structure import Structure
from crnpf.model.expression import names_in
from crnpf.model.growth import has_classes, pinning_columns, relevant_species
from crnpf.model.model import Model
from crnpf.observations.schedule import READ, RESET, START, Schedule
from crnpf.vector.arrays import Integers, Reals
from crnpf.vector.struct import Struct

# A normal reading's log density is on average 1/2 below its largest; Poisson readings and waits are much
# alike.
_MEAN_LOG_RATIO = 0.5
# Added to each observation's `noise_discount`, so that noise does not add up over a long series.
_MARGIN = 0.5


class ObservationFacts(Struct):
    """Arrays have an entry for each stop, unless they say otherwise."""

    stops: Stops
    copies: Reals  # for each series: how many times it counts
    stop_count: float  # the number of stops, counting those copies; they share the error tolerance
    max_jump_density: Reals  # a logarithm; 0 at a stop that is no jump
    # The part of log(largest density / predictive density) that noise alone explains; 0 where nothing is
    # observed.
    noise_discount: Reals
    ends_gain: Integers  # the stop pins the state, or is its series' last
    is_rigorous: bool  # the largest densities are true bounds, and not estimates
    has_classes: bool  # some states can never be reached again from the others, such as a fixed hidden type


def describe_observations(
    model: Model, structure: Structure, schedules: Sequence[Schedule], stops: Stops, copies: np.ndarray
) -> ObservationFacts:
    """Return the facts for the `schedules`, which `stops` lays end to end."""
    has_value, is_taken = np.zeros((2, stops.time.size, len(model.readings)), bool)
    has_value[stops.action == READ] = ~np.isnan(stops.readings)
    is_taken[stops.action == READ] = np.concatenate([schedule.taken for schedule in schedules])
    zeroed = np.concatenate([schedule.zeroed for schedule in schedules])
    is_last = np.roll(stops.action == START, -1)

    choice_of_jump = math.log(max(len(structure.jump_groups), 1))
    noise = _MEAN_LOG_RATIO * is_taken.sum(axis=1) + (_MEAN_LOG_RATIO + choice_of_jump) * (stops.action >= 0)
    state = {*structure.hidden, *structure.random_variables}
    spreads = [argument for reading in structure.readings for argument in reading.arguments[1:]]
    spread_depends_on_state = any(names_in(spread) & state for spread in spreads)
    return ObservationFacts(
        stops=stops,
        copies=copies,
        stop_count=copies @ np.diff(stops.first),
        max_jump_density=_max_jump_densities(stops),
        noise_discount=np.where(noise > 0, noise + _MARGIN, 0.0),
        ends_gain=(_pins_the_state(model, stops, has_value, zeroed) | is_last).astype(np.int64),
        is_rigorous=not model.observed and not spread_depends_on_state,
        has_classes=has_classes(model),
    )


def _max_jump_densities(stops: Stops) -> np.ndarray:
    """Return, for each stop, the log of the largest density of the wait for its observed jump.

    No constant rate gives a wait t a density above 1 / (e t). Other stops get 0, for a probability of at most
    1.
    """
    log_densities = np.zeros(stops.time.size)
    jumps_and_starts = np.flatnonzero((stops.action >= 0) | (stops.action == START))
    waits = np.diff(stops.time[jumps_and_starts], prepend=0.0)
    is_jump = stops.action[jumps_and_starts] >= 0
    with np.errstate(divide="ignore"):
        log_densities[jumps_and_starts[is_jump]] = -1 - np.log(waits[is_jump])
    return log_densities


def _pins_the_state(model: Model, stops: Stops, has_value: np.ndarray, zeroed: np.ndarray) -> np.ndarray:
    """Return whether, after each stop, all the mass has the same future, dropped or not.

    That is so if every species that matters later was just read without noise, or reset.
    """
    if model.remembers:
        return np.zeros(stops.time.size, bool)
    species = relevant_species(model)
    is_read = has_value @ pinning_columns(model, species)
    was_just_read = np.roll(is_read, 1, axis=0) & (np.roll(stops.time, 1) == stops.time)[:, None]
    is_zeroed = zeroed @ np.equal.outer(np.array(model.resets, object), np.array(species, object))
    is_reset_stop = (stops.action == RESET)[:, None]
    return (is_read | (is_reset_stop & was_just_read) | is_zeroed).all(axis=1)
