"""The verb `exact_filter`."""

import numpy as np
import xarray as xr

from ..base import limits
from ..base.arguments import Times, check_array_size, whole_number
from ..base.errors import FilterCollapse
from ..model.model import Model
from ..observations.path import Observations
from ..observations.read import Source, as_observations
from ..observations.schedule import Progress, Schedule, plan_stops
from ..results.summary import STATISTICS, Snapshot, describe, fit_dataset, new_scratch
from ..results.variables import INTERVAL
from . import quadrature
from .mixture import Mixture
from .quadrature import Axis
from .solver import TooLarge, Workspace

# A state is dropped when its share of the mass falls below the floor. Later data can make a dropped
# state matter, so a result counts only if the floor before gave the same likelihood at every check.
FLOORS = (1e-9, 1e-15, 1e-24, 1e-40, 1e-70, 1e-120)
AGREEMENT = 1e-4
_CHECKS = 24


def exact_filter(
    model: Model,
    data: Observations | Source,
    *,
    t_end: float | None = None,
    times: Times | None = None,
    laws_at: Times = (),
    past: Times = (),
    nodes: int = quadrature.ORDER,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Solve the filtering equations. The arguments and the result are those of `particle_filter`.

    One or two unknown parameters are integrated out by adaptive quadrature, with at least `nodes`
    nodes each. A model that needs too many hidden states raises a RunError.
    """
    path = as_observations(data, model)
    if len(model.priors) > 2:
        raise TooLarge(f"integrates over at most 2 unknown parameters, not {len(model.priors)}")
    space = Workspace(model)
    schedule = plan_stops(path, space.network.groups, t_end, times, laws_at, past)
    axes = [Axis(prior, whole_number("nodes", nodes, limits.EXACT_NODES)) for prior in model.priors.values()]
    spread = np.linspace(0, schedule.report_times.size - 1, _CHECKS).astype(int)
    checks = np.unique(schedule.stops_at(np.union1d(schedule.report_times[spread], schedule.law_times)))

    before, collapse = None, None
    for floor in FLOORS:
        try:
            if before is None:
                before = _survey(space, schedule, axes, checks, floor, progress)
                continue
            fit, now = _solve(space, schedule, axes, checks, floor, progress)
        except FilterCollapse as error:
            before, collapse = None, error
            continue
        except TooLarge as error:
            raise collapse or error from None
        if np.abs(now - before).max() < AGREEMENT:
            return fit
        # The panels were chosen from likelihoods that turned out wrong.
        before, collapse = _survey(space, schedule, axes, checks, floor, progress) if axes else now, None
    raise collapse or TooLarge("cannot resolve a path that is this improbable under the model")


def _survey(
    space: Workspace,
    schedule: Schedule,
    axes: list[Axis],
    checks: np.ndarray,
    floor: float,
    progress: Progress | None,
) -> np.ndarray:
    """Refine the axes until they resolve the posterior at the `checks`; return the log-likelihoods there."""
    known: dict[tuple[float, ...], np.ndarray] = {}
    wanted = set(checks.tolist())
    while True:
        if np.prod([axis.nodes.size for axis in axes]) > limits.EXACT_NODES:
            raise TooLarge(f"would need more than its limit of {limits.EXACT_NODES:,} quadrature nodes")
        nodes, log_prior = quadrature.grid(axes)
        new = [index for index, node in enumerate(nodes) if node not in known]
        mixture = Mixture(space, schedule, [nodes[index] for index in new], log_prior[new], floor)
        found = np.full((checks.size, len(new)), -np.inf)
        try:
            for check, _ in enumerate(stop for stop in mixture.stops(progress) if stop in wanted):
                found[check] = mixture.log_likelihoods()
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
    space: Workspace,
    schedule: Schedule,
    axes: list[Axis],
    checks: np.ndarray,
    floor: float,
    progress: Progress | None,
) -> tuple[xr.Dataset, np.ndarray]:
    model, (nodes, log_prior) = space.model, quadrature.grid(axes)
    mixture = Mixture(space, schedule, nodes, log_prior, floor)
    shape = (schedule.report_times.size, len(model.hidden) + len(axes), len(STATISTICS))
    check_array_size("the results", int(np.prod(shape)))
    statistics, running = np.empty(shape), np.empty(schedule.time.size)
    slots, scratch = schedule.slots(schedule.report_times).tolist(), new_scratch(0)
    past_stops, law_stops = (
        set(schedule.stops_at(each).tolist()) for each in (schedule.past_times, schedule.law_times)
    )
    snapshots = []
    for stop in mixture.stops(progress):
        running[stop] = mixture.log_likelihood
        if stop in past_stops:
            for solver in mixture.living:
                solver.remember()
        if slots[stop] >= 0:
            belief = mixture.pooled()
            if belief.shape[1] >= scratch.shape[1]:
                scratch = new_scratch(2 * belief.shape[1])
            for row in range(len(model.hidden)):
                describe(belief[row], belief[-1], scratch, statistics[slots[stop], row])
            if axes:
                statistics[slots[stop], len(model.hidden) :] = _describe_parameters(axes, mixture.weights)
        if stop in law_stops:
            snapshots.append(_snapshot(mixture, axes, nodes))
    variables = {
        "running_log_likelihood": running[schedule.stops_at(schedule.report_times)],
        "lost_mass": mixture.weights @ [solver.lost for solver in mixture.solvers],
        "states": max(solver.largest for solver in mixture.solvers),
    }
    attrs = {"method": "exact", "warnings": []}
    return fit_dataset(model, schedule, statistics, snapshots, variables, attrs), running[checks]


def _describe_parameters(axes: list[Axis], weights: np.ndarray) -> list[list[float]]:
    rows = []
    for axis, masses in zip(axes, quadrature.marginals(axes, weights), strict=True):
        mean = masses @ axis.nodes
        rows.append([mean, np.sqrt(masses @ (axis.nodes - mean) ** 2), *axis.quantiles(masses, INTERVAL)])
    return rows


def _snapshot(mixture: Mixture, axes: list[Axis], nodes: list[tuple[float, ...]]) -> Snapshot:
    now, *pasts = mixture.laws()
    snapshot = Snapshot(now, pasts, np.array(nodes), mixture.weights)
    if axes:
        masses = quadrature.marginals(axes, mixture.weights)
        densities = np.meshgrid(
            *(mass / axis.widths for mass, axis in zip(masses, axes, strict=True)), indexing="ij"
        )
        snapshot.extra["parameter_density"] = np.column_stack([density.ravel() for density in densities])
    return snapshot
