"""The steps that kinds share: simulate, then filter."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import crnpf
from crnpf.base.arguments import one_of, sorted_times
from crnpf.exact.solver import refuse_steps
from crnpf.observations.series import check_events
from crnpf.observations.table import plain_table, series_of
from crnpf.simulation.gillespie import EVENT
from crnpf.simulation.paths import NO_CHANGE

from .job import Job


class Truth(NamedTuple):
    """One simulated path, with the parameter values that made it, and what is seen of it."""

    times: np.ndarray
    counts: dict[str, np.ndarray]
    parameters: dict[str, float]
    seen: crnpf.Observations

    def at(self, times: Sequence[float] | np.ndarray, targets: Sequence[str]) -> np.ndarray:
        rows = np.searchsorted(self.times, times, side="right") - 1
        columns = [
            self.counts[name][rows] if name in self.counts else self.parameters[name] + 0 * rows
            for name in targets
        ]
        return np.column_stack(columns)


def reading_interval(job: Job) -> float | None:
    return (job.interval or job.t_end / 20) if job.model.readings else None


def simulate_truth(job: Job, seed: int, from_priors: bool) -> Truth:
    model, rng = job.model, np.random.default_rng([seed, 0])
    path = crnpf.simulate(
        model, t_end=job.t_end, every=reading_interval(job), seed=rng, from_priors=from_priors
    )
    times, counts, fired = (values(path, name) for name in ("time", "count", "reaction"))
    parameters = dict(model.parameters)
    if "parameter_value" in path:
        parameters.update(zip(values(path, "parameter"), values(path, "parameter_value"), strict=True))
    observed = counts[:, [model.species.index(name) for name in model.observed]]
    rows = np.flatnonzero((fired == NO_CHANGE) | np.append(True, np.diff(observed, axis=0).any(axis=1)))
    readings = values(path, "reading")[rows] if model.readings else np.zeros((rows.size, 0))
    seen = series_of(model, plain_table(model, times[rows], observed[rows], readings, rows + 1))
    # Results at a time come before its reset.
    is_reset = (fired == EVENT) & np.append(False, (fired[:-1] == NO_CHANGE) & (np.diff(times) == 0))
    times = np.where(is_reset, np.nextafter(times, np.inf), times)
    return Truth(times, dict(zip(model.species, counts.T, strict=True)), parameters, seen)


def run_inference(job: Job, truth: Truth, seed: int, **options: Any) -> xr.DataTree:
    return crnpf.infer(job.model, truth.seen, seed=np.random.default_rng([seed, 1]), threads=1, **options)


def draws_of(posterior: xr.DataTree, parameter: str) -> np.ndarray:
    return values(posterior["posterior"].to_dataset(), parameter).ravel()


def least_effective(posterior: xr.DataTree) -> float:
    return values(posterior["summary"].to_dataset(), "ess").min()


def run_filter(
    job: Job, truth: Truth, seed: int, changes: dict[str, Any] | None = None, **wanted: Any
) -> xr.Dataset:
    """Run the job's filter, with `changes` to its options, and ask for the `wanted` times."""
    options: dict[str, Any] = asdict(job.filter) | {"particles": job.particles} | (changes or {})
    if options.pop("method") == "exact":
        return crnpf.exact_filter(job.model, truth.seen, **wanted)
    return crnpf.particle_filter(
        job.model, truth.seen, seed=np.random.default_rng([seed, 1]), **options, **wanted
    )


def without_steps(model: crnpf.Model) -> crnpf.Model:
    """What a model with steps approximates. Its exact filter is the reference."""
    if any(reaction.noise for reaction in model.reactions):
        raise crnpf.InputError(
            "this experiment compares with the exact filter, which cannot follow noise on a reaction"
        )
    return model.replace(step=None) if model.step else model


def values(dataset: xr.Dataset, name: str) -> np.ndarray:
    """Skips the making of a DataArray, which would be much of a small trial's time."""
    return np.asarray(dataset.variables[name].data)


def statistic(job: Job, fit: xr.Dataset, name: str, targets: Sequence[str]) -> np.ndarray:
    """(time, target), for species and parameters alike."""
    both = [values(fit, name), *([values(fit, f"parameter_{name}")] if job.model.priors else [])]
    return np.hstack(both)[:, [unknowns(job).index(target) for target in targets]]


def law(job: Job, fit: xr.Dataset, target: str, slot: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """The values that a species or a parameter takes at one law time, in order, and their probabilities."""
    if target in job.model.hidden:
        pmf = values(fit, "pmf")[slot, job.model.hidden.index(target)]
        return values(fit, "count")[pmf > 0], pmf[pmf > 0]
    samples = values(fit, "parameter_sample")[slot, :, list(job.model.priors).index(target)]
    distinct, groups = np.unique(samples, return_inverse=True)
    return distinct, np.bincount(groups, values(fit, "sample_weight")[slot])


def quantiles(support: np.ndarray, probabilities: np.ndarray, tail: float) -> tuple[int, int]:
    """The positions in a law of the ends of its central interval."""
    low, high = np.minimum(np.searchsorted(np.cumsum(probabilities), [tail, 1 - tail]), support.size - 1)
    return low, high


def unknowns(job: Job) -> tuple[str, ...]:
    return (*job.model.hidden, *job.model.priors)


def chosen_targets(job: Job, allowed: Sequence[str], default: Sequence[str] = ()) -> list[str]:
    """The config's `targets`, checked. Every kind that filters calls this."""
    if not (job.model.observed or job.model.readings):
        raise crnpf.InputError(
            "the model has no observed species and no readings; give model.observed=[NAME] or "
            "model.readings.NAME=LAW"
        )
    check_events(job.model)
    if job.filter.method == "exact":
        refuse_steps(job.model)
    if not allowed:
        raise crnpf.InputError(
            f"this model leaves nothing for {job.kind} to estimate: every species is observed"
        )
    return [one_of("target", name, allowed) for name in dict.fromkeys(job.options.targets)] or list(
        default or allowed
    )


def times_up_to_end(job: Job, times: Iterable[float]) -> np.ndarray:
    """`times` and t_end. Later ones are left out, so that a preset can be run for a shorter time."""
    return sorted_times("times", [*(time for time in times if not time > job.t_end), job.t_end], 0, job.t_end)


def stacked(rows: Sequence[np.ndarray], *shape: int) -> np.ndarray:
    """Rows of unequal length as one array, padded with NaN."""
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table.reshape(*(shape or [len(rows)]), -1)


def text_as_numbers(text: str) -> np.ndarray:
    """A store's results are all numbers, which its checksums cover."""
    return np.frombuffer(f"{text}\n".encode(), np.uint8)


def numbers_as_text(numbers: np.ndarray) -> str:
    return numbers[~np.isnan(numbers)].astype(np.uint8).tobytes().decode(errors="replace").strip()
