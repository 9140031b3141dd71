"""The verb `exact_filter`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..base import limits
from ..base.arguments import Times, check_array_size, whole_number
from ..base.errors import FilterCollapse, RunError
from ..model.model import Model
from ..observations.read import Data, as_series
from ..observations.schedule import Progress, Schedule, plan_all
from ..results.fit import SeriesFit, derived_rows, fit_dataset
from ..results.summary import STATISTICS, Laws, marginal, summarize
from ..results.variables import INTERVAL
from . import quadrature
from .mixture import Mixture
from .quadrature import Axis
from .solver import AGREEMENT, FLOORS, Problem, exact_structure
from .workspace import TooLarge

_CHECKS = 24  # times at which two floors must agree


def exact_filter(
    model: Model,
    data: Data,
    *,
    t_start: float | None = None,
    t_end: float | None = None,
    times: Times | None = None,
    laws_at: Times = (),
    past: Times = (),
    smooth: bool = False,
    nodes: int = quadrature.ORDER,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Solve the filtering equations. The arguments and the result are those of `particle_filter`.

    One or two unknown parameters are integrated out by adaptive quadrature, with at least `nodes`
    nodes each. A model that needs too many hidden states raises a RunError.
    """
    series = as_series(data, model, t_start)
    if len(model.priors) > 2:
        raise RunError(
            f"the exact filter integrates over at most 2 unknown parameters, not {len(model.priors)}; "
            "`crnpf infer` takes any number"
        )
    groups = exact_structure(model).jump_groups
    problem = Problem(model, plan_all(series, groups, bool(model.resets), t_end, times, laws_at, past))
    stepped = quadrature.stepped_parameters(model)
    roughness = quadrature.STEP_ROUGHNESS if stepped and len(model.priors) == 1 else quadrature.ROUGHNESS
    axes = [
        Axis(prior, whole_number("nodes", nodes, limits.EXACT_NODES), roughness)
        for prior in model.priors.values()
    ]
    fits = _refine(problem, axes, bool(smooth), progress)
    if stepped:
        fits[-1].doubts.append(
            f"the likelihood may have steps in {' and '.join(stepped)}, across which the quadrature need not "
            "settle; check the result with `crnpf infer`"
        )
    return fit_dataset(model, fits, {"method": "exact"}, bool(smooth))


def _refine(problem: Problem, axes: list[Axis], smooth: bool, progress: Progress | None) -> list[SeriesFit]:
    """Lower the floor until two in a row agree at every check."""
    checks = [_checks(schedule, max(_CHECKS // len(problem.schedules), 1)) for schedule in problem.schedules]
    before, collapse = None, None
    for floor in FLOORS:
        try:
            if before is None:
                before = _survey(problem, axes, checks, floor, progress)
                continue
            fits, now = _solve(problem, axes, checks, floor, smooth, progress)
        except FilterCollapse as error:
            before, collapse = None, error
            continue
        except TooLarge as error:
            raise collapse or error from None
        if np.abs(now - before).max() < AGREEMENT:
            return fits
        # The panels were chosen from likelihoods that turned out wrong.
        before, collapse = _survey(problem, axes, checks, floor, progress) if axes else now, None
    raise collapse or TooLarge("cannot resolve data that are this improbable under the model")


def _checks(schedule: Schedule, count: int) -> set[int]:
    spread: Any = np.linspace(0, schedule.report_times.size - 1, count).astype(int) if count > 1 else []
    return set(schedule.stops_at(np.union1d(schedule.report_times[spread], schedule.law_times)).tolist())


def _mixtures(
    problem: Problem, nodes: Sequence[tuple[float, ...]], log_prior: np.ndarray, floor: float
) -> Iterator[tuple[Mixture, np.ndarray]]:
    """One for each series, with the nodes' log-likelihoods of the series before it.

    Run each before the next.
    """
    earlier = np.zeros(len(nodes))
    for series in range(len(problem.schedules)):
        mixture = Mixture(problem, series, nodes, log_prior + earlier, floor)
        yield mixture, earlier
        earlier = earlier + mixture.log_likelihoods()


def _survey(
    problem: Problem, axes: list[Axis], checks: list[set[int]], floor: float, progress: Progress | None
) -> np.ndarray:
    """Refine the axes until they resolve the posterior at the `checks`; return the log-likelihoods there."""
    known: dict[tuple[float, ...], np.ndarray] = {}
    while True:
        if np.prod([axis.nodes.size for axis in axes]) > limits.EXACT_NODES:
            raise RunError(
                f"the exact filter would need more than its limit of {limits.EXACT_NODES:,} quadrature "
                "nodes; use `crnpf infer`"
            )
        nodes, log_prior = quadrature.grid(axes)
        new = [index for index, node in enumerate(nodes) if node not in known]
        found, check = np.full((sum(map(len, checks)), len(new)), -np.inf), 0
        try:
            for mixture, earlier in _mixtures(
                problem, [nodes[index] for index in new], log_prior[new], floor
            ):
                for stop in mixture.stops(progress):
                    if stop in checks[mixture.series]:
                        found[check], check = earlier + mixture.log_likelihoods(), check + 1
        except FilterCollapse:
            if not known:
                raise
        known |= {nodes[index]: column for index, column in zip(new, found.T, strict=True)}
        log_weights = np.array([known[node] for node in nodes]).T + log_prior
        totals = np.logaddexp.reduce(log_weights, axis=1)
        posteriors = quadrature.marginals(axes, np.exp(log_weights - totals[:, None]))
        if not sum(axis.refine(masses) for axis, masses in zip(axes, posteriors, strict=True)):
            return totals


def _solve(
    problem: Problem,
    axes: list[Axis],
    checks: list[set[int]],
    floor: float,
    smooth: bool,
    progress: Progress | None,
) -> tuple[list[SeriesFit], np.ndarray]:
    nodes, log_prior = quadrature.grid(axes)
    fits, checked, before = [], [], 0.0
    for mixture, _ in _mixtures(problem, nodes, log_prior, floor):
        fit, running = _filter_series(mixture, axes, nodes, smooth, progress)
        # Without priors, a mixture knows only its own series.
        running = running if axes else running + before
        fit.variables["running_log_likelihood"] = (
            running[fit.schedule.stops_at(fit.schedule.report_times)] - before
        )
        fits.append(fit)
        checked.append(running[sorted(checks[mixture.series])])
        before = running[-1]
    return fits, np.concatenate(checked)


def _filter_series(
    mixture: Mixture,
    axes: list[Axis],
    nodes: list[tuple[float, ...]],
    smooth: bool,
    progress: Progress | None,
) -> tuple[SeriesFit, np.ndarray]:
    model, schedule = mixture.problem.model, mixture.schedule
    shape = (schedule.report_times.size, len(model.hidden) + len(axes) + len(model.derived), len(STATISTICS))
    check_array_size("the results", int(np.prod(shape)))
    statistics, running, laws = np.empty(shape), np.empty(schedule.time.size), []
    remembered = np.union1d(schedule.past_times, schedule.report_times if smooth else [])
    reports, memories, law_slots = (
        schedule.slots(each).tolist() for each in (schedule.report_times, remembered, schedule.law_times)
    )
    for stop in mixture.stops(progress):
        running[stop] = mixture.log_likelihood
        for solver in mixture.living if memories[stop] >= 0 else ():
            solver.remember()
        if reports[stop] >= 0:
            statistics[reports[stop]] = _statistics(
                mixture, axes, reports[stop], [each.law() for each in mixture.living]
            )
        if law_slots[stop] >= 0:
            pasts = dict(zip(remembered.tolist(), mixture.looking_back(), strict=False))
            laws.append(
                _laws(
                    mixture,
                    axes,
                    nodes,
                    [pasts[time] for time in schedule.past_times.tolist() if time in pasts],
                )
            )
    for report, time in enumerate(schedule.report_times.tolist() if smooth else ()):
        statistics[report] = _statistics(mixture, axes, report, pasts[time])
    variables = {
        "lost_mass": mixture.weights @ [solver.belief.lost[0] for solver in mixture.solvers],
        "states": max(solver.belief.largest for solver in mixture.solvers),
    }
    return SeriesFit(schedule, statistics, laws, variables, []), running


def _statistics(mixture: Mixture, axes: list[Axis], report: int, laws: Sequence[np.ndarray]) -> np.ndarray:
    model, pooled = mixture.problem.model, mixture.pooled(laws)
    parts = [summarize(pooled[: len(model.hidden)], pooled[-1])]
    if axes:
        parts.append(np.array(_describe_parameters(axes, mixture.weights)))
    if model.derived:
        values = dict(zip((*model.hidden, *model.variables), pooled, strict=False))
        sizes = [law.shape[1] for law in laws]
        values |= {
            name: np.repeat([each.unknown[name] for each in mixture.living], sizes) for name in model.priors
        }
        parts.append(summarize(derived_rows(model, mixture.schedule, report, values, sum(sizes)), pooled[-1]))
    return np.concatenate(parts)


def _describe_parameters(axes: list[Axis], weights: np.ndarray) -> list[list[float]]:
    rows = []
    for axis, masses in zip(axes, quadrature.marginals(axes, weights), strict=True):
        mean = masses @ axis.nodes
        rows.append([mean, np.sqrt(masses @ (axis.nodes - mean) ** 2), *axis.quantiles(masses, INTERVAL)])
    return rows


def _laws(
    mixture: Mixture, axes: list[Axis], nodes: list[tuple[float, ...]], pasts: Sequence[Sequence[np.ndarray]]
) -> Laws:
    hidden = len(mixture.problem.model.hidden)
    now, *past = (
        [marginal(counts, law[-1]) for counts in law[:hidden]] for law in map(mixture.pooled, (None, *pasts))
    )
    laws = Laws(now, past, np.array(nodes), mixture.weights)
    if axes:
        masses = quadrature.marginals(axes, mixture.weights)
        densities = np.meshgrid(
            *(mass / axis.widths for mass, axis in zip(masses, axes, strict=True)), indexing="ij"
        )
        laws.extra["parameter_density"] = np.column_stack([density.ravel() for density in densities])
    return laws
