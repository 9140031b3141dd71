"""The steps that the kinds of experiment share: simulate a path, filter it, and read the result.

A trial of a simulation study calls `simulate_truth`, passes the observable part to `run_filter` or
`run_inference`, and compares the estimates with the truth. The simulation and the estimation draw from
independent random streams of the trial's seed, so different filters can be compared on the same paths.

A *target* is what an experiment estimates: a hidden species, an unknown parameter or a derived quantity.
"""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import crnpf
from crnpf.base.arguments import one_of, sorted_times
from crnpf.engines.choose import exact_engines
from crnpf.engines.simulation.gillespie import EVENT
from crnpf.engines.simulation.paths import NO_CHANGE
from crnpf.model.conflicts import check_events
from crnpf.model.events import changing
from crnpf.model.expression import CLOCK, Name, names_in
from crnpf.model.subscripts import by_stem, usual_spelling
from crnpf.observations.table import plain_table, series_of
from crnpf.problem.problem import Problem

from .job import Job

_DEFAULT_READINGS = 20  # intervals between simulated readings up to t_end, if the config gives no `interval`

# Each is combined with a trial's seed, to give two independent random streams.
_SIMULATION_STREAM = 0
_ESTIMATION_STREAM = 1


class Truth(NamedTuple):
    """One simulated path, the parameter values that produced it, and the observations of it.

    `states[name][k]` is a species' count, or a derived quantity's value, from `times[k]` until the next time.
    """

    times: np.ndarray
    states: dict[str, np.ndarray]
    parameters: dict[str, float]
    observations: crnpf.Observations

    def at(self, times: Sequence[float] | np.ndarray, targets: Sequence[str]) -> np.ndarray:
        """Return the true values of the targets, with shape (time, target)."""
        rows = np.searchsorted(self.times, times, side="right") - 1
        columns = [
            self.states[name][rows] if name in self.states else np.full(rows.shape, self.parameters[name])
            for name in targets
        ]
        return np.column_stack(columns)


def reading_interval(job: Job) -> float | None:
    """Return the time between simulated readings, or None if the model has no readings."""
    if not job.model.readings:
        return None
    return job.interval or job.t_end / _DEFAULT_READINGS


def simulate_truth(job: Job, seed: int, from_priors: bool) -> Truth:
    """Simulate one path of the job's model up to t_end, and extract what would be observed of it.

    With `from_priors`, the unknown parameters are drawn from their priors. Otherwise they have the values
    that the model states.
    """
    return _simulate(job, job.model, from_priors, np.random.default_rng([seed, _SIMULATION_STREAM]))


def simulate_population(job: Job, seed: int, count: int) -> list[Truth]:
    """Draw the unknown parameters from their priors, and simulate this many series that share them."""
    rng = np.random.default_rng([seed, _SIMULATION_STREAM])
    first = _simulate(job, job.model, True, rng)
    at_the_truth = replace(job.model, parameters=first.parameters, priors={})
    truths = [first, *(_simulate(job, at_the_truth, False, rng) for _ in range(count - 1))]
    return [
        truth._replace(observations=replace(truth.observations, label=str(number)))
        for number, truth in enumerate(truths, 1)
    ]


def _simulate(job: Job, model: crnpf.Model, from_priors: bool, rng: np.random.Generator) -> Truth:
    path = crnpf.simulate(
        model, t_end=job.t_end, every=reading_interval(job), seed=rng, from_priors=from_priors
    )
    times, counts, fired = (values(path, name) for name in ("time", "count", "reaction"))
    parameters = dict(model.parameters)
    if "parameter_value" in path:
        parameters.update(zip(values(path, "parameter"), values(path, "parameter_value"), strict=True))

    # The observer sees the first row, each jump of an observed species, and the rows at which nothing fired,
    # which hold the readings and the final time.
    observed = counts[:, [model.species.index(name) for name in model.observed]]
    is_jump = np.append(True, np.diff(observed, axis=0).any(axis=1))
    rows = np.flatnonzero((fired == NO_CHANGE) | is_jump)
    readings = values(path, "reading")[rows] if model.readings else np.zeros((rows.size, 0))
    observations = series_of(model, plain_table(model, times[rows], observed[rows], readings, rows + 1))

    # A filter reports an accumulator before the reset that follows a reading. Move each reset just past its
    # time, so that `Truth.at` does the same.
    follows_reading = np.append(False, (fired[:-1] == NO_CHANGE) & (np.diff(times) == 0))
    is_reset = (fired == EVENT) & follows_reading
    times = np.where(is_reset, np.nextafter(times, np.inf), times)
    states = dict(zip(model.species, counts.T, strict=True))
    if model.derived:
        states |= zip(model.derived, values(path, "derived").T, strict=True)
    return Truth(times, states, parameters, observations)


def run_inference(job: Job, truths: Sequence[Truth], seed: int, **options: Any) -> xr.DataTree:
    """Run `crnpf.infer` on the observations of the `truths`, on one thread, with any further `options`."""
    return crnpf.infer(
        job.model,
        [truth.observations for truth in truths],
        seed=np.random.default_rng([seed, _ESTIMATION_STREAM]),
        threads=1,
        **options,
    )


def draws_of(posterior: xr.DataTree, parameter: str) -> np.ndarray:
    """Return the posterior draws of one parameter from a result of `crnpf.infer`, as a flat array."""
    return values(posterior["posterior"].to_dataset(), parameter).ravel()


def min_ess(posterior: xr.DataTree) -> float:
    """Return the smallest effective sample size of any parameter in a result of `crnpf.infer`."""
    return values(posterior["summary"].to_dataset(), "ess").min()


def run_filter(
    job: Job, truth: Truth, seed: int, changes: dict[str, Any] | None = None, **wanted: Any
) -> xr.Dataset:
    """Run the job's filter, particle or exact, on the observations of `truth`, and return its result.

    `changes` replaces some of the particle filter's options, such as `particles` or `resample`. `wanted`
    holds the arguments that select the output, such as `times`, `laws_at` and `past`.
    """
    options: dict[str, Any] = asdict(job.filter) | {"particles": job.particles} | (changes or {})
    if options.pop("method") == "exact":
        return crnpf.exact_filter(job.model, truth.observations, **wanted)
    return crnpf.particle_filter(
        job.model,
        truth.observations,
        seed=np.random.default_rng([seed, _ESTIMATION_STREAM]),
        **options,
        **wanted,
    )


def without_steps(model: crnpf.Model) -> crnpf.Model:
    """Return the model without tau-leaping, whose exact filter is the reference for measuring errors.

    Raises an error if the exact filter cannot take it, as with noise on a rate.
    """
    if any(reaction.noise for reaction in model.reactions):
        raise crnpf.InputError(
            "this experiment compares with the exact filter, which cannot follow noise on a reaction"
        )
    plain = model.replace(step=None) if model.step else model
    exact_engines(Problem(plain, []), are_required=True)
    return plain


def values(dataset: xr.Dataset, name: str) -> np.ndarray:
    """Return `dataset[name].values` without making a DataArray, which would slow a small trial a lot."""
    return np.asarray(dataset.variables[name].data)


def statistic(job: Job, result: xr.Dataset, name: str, targets: Sequence[str]) -> np.ndarray:
    """Return a statistic from a filter's result, such as "mean" or "sd", with shape (time, target)."""
    variables = (prefix + name for prefix in ("", "parameter_", "derived_"))
    columns = np.hstack([values(result, each) for each in variables if each in result.variables])
    names = [*unknowns(job), *job.model.derived]
    return columns[:, [names.index(target) for target in targets]]


def marginal_distribution(
    job: Job, result: xr.Dataset, target: str, time_index: int = -1
) -> tuple[np.ndarray, np.ndarray]:
    """Return the support of one target's filtering distribution, in increasing order, and its probabilities.

    `time_index` is a position along the result's dimension `law_time`.
    """
    if target in job.model.hidden:
        pmf = values(result, "pmf")[time_index, job.model.hidden.index(target)]
        return values(result, "count")[pmf > 0], pmf[pmf > 0]
    samples = values(result, "parameter_sample")[time_index, :, list(job.model.priors).index(target)]
    distinct, groups = np.unique(samples, return_inverse=True)
    return distinct, np.bincount(groups, values(result, "sample_weight")[time_index])


def central_interval(support: np.ndarray, probabilities: np.ndarray, tail: float) -> tuple[int, int]:
    """Return the indices in `support` of the `tail` and the 1 - `tail` quantile of a distribution."""
    low, high = np.minimum(np.searchsorted(np.cumsum(probabilities), [tail, 1 - tail]), support.size - 1)
    return low, high


def unknowns(job: Job) -> tuple[str, ...]:
    """Return the names of the hidden species and then those of the parameters that have priors."""
    return (*job.model.hidden, *job.model.priors)


def targets_over_time(job: Job) -> list[str]:
    """Return the targets of a kind that can also estimate derived quantities.

    The default has only those that are a real-valued state or a random effect. One that depends on time
    cannot be a target, since its true path is not constant between the simulation's rows.
    """
    derived = job.model.derived
    allowed = [name for name, tree in derived.items() if CLOCK not in names_in(tree)]
    states = [
        name for name, tree in derived.items() if tree == Name(changing(name)) or name in job.model.effects
    ]
    return chosen_targets(job, [*unknowns(job), *allowed], [*unknowns(job), *states])


def named_targets(names: Iterable[str], allowed: Sequence[str]) -> list[str]:
    """Return the `allowed` targets that these `names` stand for. A name without subscripts stands for all."""
    elements = by_stem(allowed)
    found = (elements.get(name) or [one_of("target", usual_spelling(str(name)), allowed)] for name in names)
    return list(dict.fromkeys(each for group in found for each in group))


def chosen_targets(job: Job, allowed: Sequence[str], default: Sequence[str] = ()) -> list[str]:
    """Return the targets that the config names, which must be among `allowed`.

    If it names none, the targets are `default` or, if that is empty, all of `allowed`. Every kind that
    filters calls this, so it also checks that the job's filter can run on the model.
    """
    if not (job.model.observed or job.model.readings):
        raise crnpf.InputError(
            "the model has no observed species and no readings; give model.observed=[NAME] or "
            "model.readings.NAME=DISTRIBUTION"
        )
    check_events(job.model)
    if job.filter.method == "exact":
        exact_engines(Problem(job.model, []), are_required=True)
    if not allowed:
        raise crnpf.InputError(
            f"this model leaves nothing for {job.kind} to estimate: it has no hidden species"
        )
    return named_targets(job.options.targets, allowed) or list(default or allowed)


def times_up_to_end(job: Job, times: Iterable[float]) -> np.ndarray:
    """Return `times` and t_end, sorted.

    Later times are dropped, so that a preset can run for a shorter time.
    """
    return sorted_times("times", [*(time for time in times if not time > job.t_end), job.t_end], 0, job.t_end)


def stack_padded(rows: Sequence[np.ndarray], *shape: int) -> np.ndarray:
    """Stack rows of unequal length, padded with NaN, into shape (*shape, longest), or (rows, longest)."""
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table.reshape(*(shape or [len(rows)]), -1)


def text_as_numbers(text: str) -> np.ndarray:
    """Encode text as UTF-8 bytes, because a store's results, which its checksums cover, are all numbers."""
    return np.frombuffer(f"{text}\n".encode(), np.uint8)


def numbers_as_text(numbers: np.ndarray) -> str:
    """Decode what `text_as_numbers` made, ignoring the NaN with which the store padded it."""
    return numbers[~np.isnan(numbers)].astype(np.uint8).tobytes().decode(errors="replace").strip()
