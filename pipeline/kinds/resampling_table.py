"""Compare the particle filter's resampling rules on the same paths (experiment=resampling_table).

A trial draws the unknown parameters from their priors, simulates a path, and filters it once under each rule,
such as always, adaptive or never. It records the filter's mean at t_end and how often it resampled.
`views.resampling_table` turns these into Table 1 of Rathinam and Yu (arXiv:2010.04346).
"""

from dataclasses import dataclass, field

import numpy as np

import crnpf
from crnpf.base.arguments import one_of
from crnpf.engines.smc.options import RULES

from ..trials.job import Job, Layout, Result
from ..trials.steps import run_filter, simulate_truth, statistic, targets_over_time, values

_TRIALS_PER_CHUNK = 1024  # a trial stores only a few numbers


@dataclass
class Options:
    """The keys of this kind under `experiment`."""

    targets: list[str] = field(default_factory=list)  # see `targets_over_time`
    rules: list[str] = field(default_factory=list)  # values of `resample` in `crnpf.particle_filter`


def layout(job: Job) -> Layout:
    """Check the rules, and declare the estimate and the number of resamplings under each."""
    rules = [one_of("resampling rule", rule, RULES) for rule in job.options.rules]
    if job.filter.method != "particle" or not 0 < len(rules) == len(set(rules)):
        raise crnpf.InputError("resampling_table needs a particle filter and a list of distinct rules")
    variables = {
        "truth": (("target",), "true value at t_end"),
        "estimate": (("rule", "target"), "the filter's mean at t_end"),
        "jumps": ((), "number of observed jumps and rows of readings"),
        "jumps_resampled": (("rule",), "number of those followed by a resampling"),
        "collapsed": (("rule",), "1 if every particle died"),
    }
    return Layout(variables, {"rule": rules, "target": targets_over_time(job)}, _TRIALS_PER_CHUNK)


def trial(job: Job, seed: int) -> Result:
    """Simulate one path and filter it under each rule. The results of a rule that collapsed are NaN."""
    rules = job.options.rules
    targets = targets_over_time(job)
    truth = simulate_truth(job, seed, from_priors=True)
    estimates = np.full((len(rules), len(targets)), np.nan)
    resampled = np.full(len(rules), np.nan)
    for row, rule in enumerate(rules):
        try:
            filtered = run_filter(job, truth, seed + row, {"resample": rule}, times=())
        except crnpf.FilterCollapse:
            continue
        estimates[row] = statistic(job, filtered, "mean", targets)[-1]
        resampled[row] = values(filtered, "resamplings" if job.model.readings else "jumps_resampled")
    jumps = truth.observations.times.size - 1
    reading_rows = truth.observations.readings.times.size if job.model.readings else 0
    return {
        "truth": truth.at([job.t_end], targets)[0],
        "estimate": estimates,
        "jumps": jumps + reading_rows,
        "jumps_resampled": resampled,
        "collapsed": np.isnan(resampled),
    }
