"""The verb `infer`."""

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..base.arguments import Seed, finite_number, generator, one_of, whole_number
from ..base.errors import CrnpfWarning, InputError, RunError
from ..exact.accuracy import HURRY_WARNING, Outcome
from ..exact.workspace import TooLarge
from ..model.model import Model
from ..observations.read import Data
from ..observations.schedule import Progress, Schedule
from ..results.summary import central_value
from ..vector.team import usable_cores
from ..version import __version__
from .diagnostics import SUMMARY, WORST_R_HAT, describe_chains, pressed_against_priors
from .estimators import schedules_of
from .likelihood import METHODS
from .predictive import data_rows, simulate_rows
from .proposals import Priors, log_sum, normalized, resample
from .sampler import MOST_CUT_OFF, SEARCHES, Sample, Sampler, effective_by_parameter
from .target import Target

CHAINS = 4
MOST_ESS = 1_000_000
_BUDGET = 1500.0  # reckoned seconds of one core, for up to 1,000 effective draws
_SPARE = 1.1  # effective draws, for the noise that equal weights add
_PREDICTIONS, _MOST_PREDICTED = 50, 4_000_000  # for each chain; numbers in all


def infer(
    model: Model,
    data: Data,
    *,
    t_start: float | None = None,
    t_end: float | None = None,
    ess: int = 1000,
    method: str = "auto",
    seed: Seed = None,
    threads: int | None = None,
    budget: float = 1.0,
    cut_explosions: bool = True,
    progress: Progress | None = None,
) -> xr.DataTree:
    """The joint posterior of the parameters that have priors, with `ess` effective draws of each.

    The result has ArviZ's groups and a `summary`; its attributes hold the log evidence and any warnings.
    It does not depend on `threads`, by default every core. `budget` scales the work after which it gives up.
    """
    if not model.priors:
        raise InputError(
            "the model has no unknown parameters; list them under `priors`, or give --prior NAME=DIST"
        )
    if reserved := model.priors.keys() & {"chain", "draw"}:
        raise InputError(f"a posterior has a dimension called {min(reserved)}, so rename that parameter")
    if not finite_number("budget", budget) > 0:
        raise InputError(f"budget must be positive, not {budget:g}")
    ess, rng = whole_number("ess", ess, MOST_ESS), generator(seed)
    threads = usable_cores() if threads is None else whole_number("threads", threads, 1024)
    schedules, priors = schedules_of(model, data, t_start, t_end), Priors(model.priors.values())
    seconds = _BUDGET * budget * max(ess / 1000, 1)
    target = Target(
        model, schedules, one_of("method", method, METHODS), threads, cut_explosions, seconds, rng
    )
    medians = np.array([[prior.median for prior in priors.priors]])
    if method == "exact" and not target.exact.is_quick(medians, target.exact_seconds):
        raise TooLarge("would need too many states or operations for thousands of likelihoods")
    sampler = Sampler(target, priors, _SPARE * ess, rng, progress)
    sample = sampler.run()

    chosen = _chains(sample, max(2 * ess, 200), rng)
    values = priors.values(sample.points)
    draws = {name: column[chosen] for name, column in zip(model.priors, values.T, strict=True)}
    effective = effective_by_parameter(
        values, np.bincount(chosen.ravel(), minlength=len(values)) / chosen.size
    )
    summary = {
        name: describe_chains(draws[name]) | {"ess": float(each)}
        for name, each in zip(draws, effective, strict=True)
    }
    doubts = target.estimator.odd_rows(central_value(values, normalized(sample.log_weights)), rng)
    doubts += [*_doubts(sampler, sample, summary, ess), *pressed_against_priors(model.priors, draws)]
    groups = _groups(model, schedules, draws, summary, doubts, rng)
    groups["sample_stats"] = _by_draw({"log_likelihood_estimate": sample.log_likelihood[chosen]})
    for doubt in doubts:
        warnings.warn(doubt, CrnpfWarning, stacklevel=2)
    attrs: dict[str, Any] = {
        "log_evidence": float(log_sum(sample.log_weights)) - math.log(sample.drawn),
        "log_evidence_error": math.sqrt(max(1 / sample.effective - 1 / sample.drawn, 0.0)),
        "warnings": doubts,
        "method": target.estimator.name,
        **({"particles": target.particle.particles} if target.estimator is target.particle else {}),
        "likelihoods": target.evaluations,
        "model": json.dumps(model.to_dict()),
        "crnpf_version": __version__,
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _chains(sample: Sample, length: int, rng: np.random.Generator) -> np.ndarray:
    """Each chain resamples its own share of the points.

    Copies stay together, as in a chain that stood still.
    """
    alive = np.flatnonzero(sample.log_weights > sample.log_weights.max() - 600)
    shares = [alive[chain::CHAINS] if alive.size >= CHAINS else alive for chain in range(CHAINS)]
    return np.array([share[resample(normalized(sample.log_weights[share]), length, rng)] for share in shares])


def _by_draw(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    chains, draws = next(iter(arrays.values())).shape
    return xr.Dataset(
        {name: (("chain", "draw"), each) for name, each in arrays.items()},
        {"chain": np.arange(chains), "draw": np.arange(draws)},
    )


def _groups(
    model: Model,
    schedules: Sequence[Schedule],
    draws: dict[str, np.ndarray],
    summary: dict[str, dict[str, float]],
    doubts: list[str],
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    times, seen = zip(*map(data_rows, schedules), strict=True)
    labels = np.repeat(np.array([each.data.label for each in schedules], object), list(map(len, times)))
    rows: dict[str, Any] = {"time": ("row", np.concatenate(times))} | (
        {"series": ("row", labels)} if len(schedules) > 1 else {}
    )
    names, table = (
        [column_variable(name) for name in (*model.observed, *model.readings)],
        np.concatenate(seen),
    )
    groups = {
        "posterior": _by_draw(draws),
        "summary": xr.Dataset(
            {
                key: ("parameter", [each[key] for each in summary.values()], {"description": meaning})
                for key, meaning in SUMMARY.items()
            },
            {"parameter": np.array(list(summary), object)},
        ),
        "observed_data": xr.Dataset(
            {name: ("row", column) for name, column in zip(names, table.T, strict=True)}, rows
        ),
    }
    length = groups["posterior"].sizes["draw"]
    picked = np.linspace(
        0, length - 1, int(np.clip(_MOST_PREDICTED // (CHAINS * max(table.size, 1)), 1, _PREDICTIONS))
    ).astype(int)
    try:
        simulated = simulate_rows(
            model, schedules, {name: each[:, picked].ravel() for name, each in draws.items()}, rng
        )
    except RunError as error:
        doubts.append(f"no data could be simulated from the posterior, so check the fit another way: {error}")
        return groups
    columns = np.moveaxis(simulated, -1, 0).reshape(len(names), CHAINS, picked.size, len(table))
    predicted = {
        name: (("chain", "draw", "row"), column) for name, column in zip(names, columns, strict=True)
    }
    return groups | {
        "posterior_predictive": xr.Dataset(predicted, rows | {"chain": np.arange(CHAINS), "draw": picked})
    }


def column_variable(column: str) -> str:
    """A column's name as that of a variable, which is also a folder's in a saved posterior."""
    name = column.replace("/", "_").replace("\\", "_")
    return f"_{name}" if name in ("chain", "draw", "row", "series") or name.startswith(".") else name


def _doubts(
    sampler: Sampler, sample: Sample, summary: dict[str, dict[str, float]], goal: int
) -> Iterator[str]:
    target = sampler.target
    noisy = target.estimator is target.particle and target.variance > 4
    remedy = (
        "give a larger --budget, narrow the priors, or fix a parameter that the data cannot tell from another"
    )
    if not sampler.searches or any(search.power < 1 for search in sampler.searches):
        yield (
            "the sampler was stuck: not every search got from the priors to the posterior, so a mode may "
            f"be missing; {remedy}"
        )
    if (least := min(each["ess"] for each in summary.values())) < goal:
        cause = (
            f"; with {target.particle.particles:,} particles the likelihood is too noisy, so check that the "
            "model can fit the data" * noisy
        )
        yield (
            f"it stopped at {least:,.0f} of {goal:,} effective draws, after {target.evaluations:,} "
            f"likelihoods{cause}; {remedy}"
        )
    if sampler.disagreeing > 1:
        yield (
            f"{sampler.disagreeing} of {SEARCHES} independent searches disagree with the rest, so the "
            "posterior has modes "
            "that are easy to miss; compare other seeds, or fit each mode under a narrower prior"
        )
    if apart := [name for name, each in summary.items() if each["r_hat"] > WORST_R_HAT]:
        yield f"the chains disagree on {', '.join(apart)} (R-hat above {WORST_R_HAT}); ask for a larger --ess"
    if target.estimator is target.exact and target.exact.spot_check not in (None, Outcome.RIGHT):
        yield f"{HURRY_WARNING}; check that the model can fit the data"
    if target.estimator is target.particle and target.particle.collapsed.mean() > 0.5:
        yield (
            "at most draws almost no particle came near some row or run of jumps, so the likelihoods are "
            "most likely too low; use --method exact, or check that the model can fit the data"
        )
    if (share := sample.share_cut_off) > MOST_CUT_OFF:
        cause, cure = (
            ("too large for the exact solver", "use --method particle or a larger --budget")
            if target.estimator is target.exact
            else ("cut off as explosive, or as too slow", "give --no-cut-explosions and a larger --budget")
        )
        yield (
            f"draws that may hold {share / (1 + share):.1%} of the posterior were {cause}, which can "
            f"bias it; {cure}, or narrow the priors"
        )
