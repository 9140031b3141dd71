"""The verb `exact_filter`."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..base import limits
from ..base.arguments import Times, check_array_size, whole_number
from ..base.errors import RunError
from ..model.domain import Domain
from ..model.model import Model
from ..observations.read import Data
from ..observations.schedule import Progress, part_of, plan_all
from ..results.averaging import average
from ..results.fit import SeriesFit, derived_rows, fit_dataset
from ..results.given_posterior import Posterior, draws_of
from ..results.summary import STATISTICS, Laws, marginal, summarize
from ..results.variables import INTERVAL
from . import quadrature
from .accuracy import HURRY_WARNING
from .at_draws import ExactSmoother
from .followers import Trunks
from .mixture import Mixture
from .predictions import odd_rows_exactly
from .quadrature import Axis
from .solver import Problem
from .survey import Survey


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
    posterior: Posterior | None = None,
    nodes: int = quadrature.ORDER,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Solve the filtering equations. The arguments and the result are those of `particle_filter`.

    Without a `posterior`, one or two unknown parameters are integrated out by adaptive quadrature, with at
    least `nodes` nodes each. A model that needs too many hidden states raises a RunError.
    """
    model, schedules = plan_all(model, data, t_start, t_end, times, laws_at, past)
    if posterior is not None:
        draws = draws_of(posterior, model, schedules)
        fits = average(ExactSmoother(model, schedules), schedules, draws.values, progress)
        return fit_dataset(model, fits, {"method": "exact"}, True, draws.doubts, draws.log_evidence)
    problem = Problem(model, schedules, shortcuts=False)
    if len(model.priors) > 2:
        raise RunError(
            f"the exact filter integrates over at most 2 unknown parameters, not {len(model.priors)}; "
            "`crnpf infer` takes any number, and --posterior then gives the hidden states"
        )
    domain = Domain(model)
    notes = domain.check(max(each.data.start for each in schedules))
    stepped = quadrature.stepped_parameters(model) or domain.entangled
    roughness = quadrature.STEP_ROUGHNESS if stepped and len(model.priors) == 1 else quadrature.ROUGHNESS
    axes = [
        Axis(prior, whole_number("nodes", nodes, limits.EXACT_NODES), roughness, domain.borders(name))
        for name, prior in model.priors.items()
    ]
    survey = Survey(problem, domain, axes, part_of(progress, 0, 2))
    trunks = Trunks(survey.control, bool(smooth))
    fits = [
        _filter_series(
            Mixture(survey, trunks, number),
            bool(smooth),
            part_of(part_of(progress, 1, 2), number, len(schedules)),
        )
        for number in range(len(schedules))
    ]
    if stepped:
        fits[-1].doubts.append(
            f"the likelihood may have steps in {' and '.join(stepped)}, across which the quadrature need not "
            "settle; check the result with `crnpf infer`"
        )
    if survey.hurried:
        fits[-1].doubts.append(f"{HURRY_WARNING}; check the rates and the model")
    odd = odd_rows_exactly(model, schedules, survey.likeliest, None if axes else survey.log_evidence)
    return fit_dataset(model, fits, {"method": "exact"}, bool(smooth), odd + notes)


def _filter_series(mixture: Mixture, smooth: bool, progress: Progress | None) -> SeriesFit:
    model, schedule = mixture.model, mixture.schedule
    rows = len(model.hidden) + len(model.priors) + len(model.derived)
    shape = (schedule.report_times.size, rows, len(STATISTICS))
    check_array_size("the results", int(np.prod(shape)))
    statistics, running, laws = np.empty(shape), np.empty(shape[0]), []
    remembered = np.union1d(schedule.past_times, schedule.report_times if smooth else [])
    reports, memories, law_slots = (
        schedule.slots(each) for each in (schedule.report_times, remembered, schedule.law_times)
    )
    for stop in np.flatnonzero((reports >= 0) | (memories >= 0)).tolist():
        mixture.advance(stop, progress)
        if memories[stop] >= 0:
            mixture.remember()
        if reports[stop] >= 0:
            running[reports[stop]] = mixture.weigh(stop)
            statistics[reports[stop]] = _statistics(mixture, reports[stop], mixture.present())
        if law_slots[stop] >= 0:
            pasts = dict(zip(remembered.tolist(), mixture.looking_back(), strict=False))
            laws.append(
                _laws(mixture, [pasts[time] for time in schedule.past_times.tolist() if time in pasts])
            )
    for report, time in enumerate(schedule.report_times.tolist() if smooth else ()):
        statistics[report] = _statistics(mixture, report, pasts[time])
    variables = {"running_log_likelihood": running, "lost_mass": mixture.lost_mass, "states": mixture.largest}
    return SeriesFit(schedule, statistics, laws, variables, [])


def _statistics(mixture: Mixture, report: int, laws: Sequence[np.ndarray]) -> np.ndarray:
    model, pooled = mixture.model, mixture.pooled(laws)
    parts = [summarize(pooled[: len(model.hidden)], pooled[-1])]
    if model.priors:
        parts.append(np.array(_describe_parameters(mixture.survey.axes, mixture.weights)))
    if model.derived:
        values = dict(zip((*model.hidden, *model.variables), pooled, strict=False))
        sizes = [law.shape[1] for law in laws]
        unknown = np.repeat(mixture.survey.nodes[list(mixture.living)], sizes, axis=0)
        values |= zip(model.priors, unknown.T, strict=True)
        parts.append(summarize(derived_rows(model, mixture.schedule, report, values, sum(sizes)), pooled[-1]))
    return np.concatenate(parts)


def _describe_parameters(axes: list[Axis], weights: np.ndarray) -> list[list[float]]:
    rows = []
    for axis, masses in zip(axes, quadrature.marginals(axes, weights), strict=True):
        mean = masses @ axis.nodes
        rows.append([mean, np.sqrt(masses @ (axis.nodes - mean) ** 2), *axis.quantiles(masses, INTERVAL)])
    return rows


def _laws(mixture: Mixture, pasts: Sequence[Sequence[np.ndarray]]) -> Laws:
    hidden, axes = len(mixture.model.hidden), mixture.survey.axes
    pooled = map(mixture.pooled, (mixture.present(), *pasts))
    now, *past = ([marginal(counts, law[-1]) for counts in law[:hidden]] for law in pooled)
    laws = Laws(now, past, mixture.survey.nodes, mixture.weights)
    if axes:
        masses = quadrature.marginals(axes, mixture.weights)
        densities = np.meshgrid(
            *(mass / axis.widths for mass, axis in zip(masses, axes, strict=True)), indexing="ij"
        )
        laws.extra["parameter_density"] = np.column_stack([density.ravel() for density in densities])
    return laws
