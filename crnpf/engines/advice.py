"""Advise on tau-leaping before a run: if it would turn minutes into seconds, or if its step is ill chosen.

The cost of a run is foreseen from the rate equations, at the parameter values that the model states. Without
stated values it is the median over some draws from the priors. `particle_filter` and `infer` give these
warnings at once, and not with their results.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..base.errors import CrnpfError
from ..model.model import by_name
from ..model.steps import SLACK
from ..model.time_scales import STEPS_PER_LIFETIME, first_state, lifetime_warnings, outlook, propensities
from ..problem.problem import Problem
from .simulation.costs import seconds_per_firing

PATHS_OF_A_FIT = 300_000  # at least some 3,000 likelihoods of 100 particles
_LONG_RUN = 60.0  # seconds of one core
_MIN_GAIN = 10  # in speed, for another step to be worth naming
_PRIOR_DRAWS = 15
# The counts are taken to stay within this factor of the initial ones and of the data. That rules most runs
# out without solving anything, and sets aside the draws from the priors that explode.
_MAX_GROWTH = 100
# A distribution spreads over about this many times the root of its count, and the exact engines are cheap up
# to so many states.
_STATES_PER_ROOT = 8
_FEW_STATES = 3000


def speed_advice(problem: Problem, paths: float, may_be_exact: bool) -> list[str]:
    """Return any advice on --step, for a run that takes this many `paths` through each series."""
    with suppress(CrnpfError), np.errstate(all="ignore"):  # the run itself reports a fault
        return list(_speed_advice(problem, paths, may_be_exact))
    return []


def _speed_advice(problem: Problem, paths: float, may_be_exact: bool) -> Iterator[str]:
    model = problem.model
    spans = np.array([each.time[-1] - each.time[0] for each in problem.schedules])
    longest = problem.schedules[int(np.argmax(spans))]
    span = float(spans.max())
    if not (span and model.reactions):
        return
    paths *= 1 if problem.individuals else spans.sum() / span  # snapshots share their paths
    is_stated = model.priors.keys() <= model.parameters.keys()
    rng = np.random.default_rng(0)
    drawn = by_name(model, problem.stated_values)
    if not is_stated:
        drawn = {name: prior.draw(_PRIOR_DRAWS, rng) for name, prior in model.priors.items()}
    state = first_state(model, drawn, longest.data.at_start)

    scale = max(
        np.nanmax(np.abs(longest.readings), initial=1), *(state[name].max() for name in model.species)
    )
    at_first = np.median(propensities(model, state).sum(axis=1)) * span
    most_work = span / model.step if model.step else _MAX_GROWTH * max(scale, at_first)
    if paths * most_work * seconds_per_firing(model) < _LONG_RUN:
        return
    ahead = outlook(model, state, span)
    is_certain = is_stated and not (model.events or model.inputs)  # the rate equations leave those out
    is_plausible = is_certain | (ahead.peaks.max(axis=1) <= _MAX_GROWTH * scale)
    if not is_plausible.any():
        return
    firings, fastest = np.median(ahead.firings[is_plausible]), np.median(ahead.fastest[is_plausible])
    step = float(f"{min(1 / fastest, span / STEPS_PER_LIFETIME) / STEPS_PER_LIFETIME:.1g}")
    if model.step:
        if step > _MIN_GAIN * model.step:
            yield (
                f"this will take minutes, as a path has {span / model.step:,.0f} steps of {model.step:.3g}; "
                f"the model's rates suggest that --step {step:g} would do, which you can check by halving it"
            )
        return
    seconds = paths * firings * seconds_per_firing(model)
    in_steps = paths * span / step * seconds_per_firing(replace(model, step=step))
    widths = np.sort(_STATES_PER_ROOT * np.sqrt(np.median(ahead.peaks[is_plausible], axis=0)) + 1)[::-1]
    has_few_states = widths[: np.linalg.matrix_rank(model.stoichiometry())].prod() <= _FEW_STATES
    if seconds > max(_LONG_RUN, _MIN_GAIN * in_steps) and not (may_be_exact and has_few_states):
        yield (
            f"this will take minutes or more, as a path has about {float(f'{firings:.1g}'):,.0f} reaction "
            f"events; tau-leaping, as with --step {step:g}, is approximate but about "
            f"{float(f'{seconds / in_steps:.1g}'):,.0f} times as fast"
        )


def step_warnings(problem: Problem, drawn: Mapping[str, np.ndarray]) -> list[str]:
    """Warn if the steps that the rows allow are long beside a lifetime, at the parameter values `drawn`."""
    model, schedule = problem.model, problem.schedules[0]
    stretches = np.diff(schedule.cuts)
    if not (model.step and stretches.size):
        return []
    step = float(np.median(stretches / np.ceil(stretches / model.step - SLACK).clip(1)))
    with suppress(CrnpfError):
        return list(lifetime_warnings(model, first_state(model, drawn, schedule.data.at_start), step))
    return []
