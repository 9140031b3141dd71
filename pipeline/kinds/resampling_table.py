"""Several resampling rules, each filtering the same simulated path."""

from dataclasses import dataclass, field

import numpy as np

import crnpf
from crnpf.base.arguments import one_of
from crnpf.particle.options import RULES

from ..trials.job import Job, Layout, Result
from ..trials.steps import chosen_targets, run_filter, simulate_truth, statistic, unknowns, values


@dataclass
class Options:
    targets: list[str] = field(default_factory=list)
    rules: list[str] = field(default_factory=list)


def layout(job: Job) -> Layout:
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
    return Layout(variables, {"rule": rules, "target": chosen_targets(job, unknowns(job))}, 1024)


def trial(job: Job, seed: int) -> Result:
    rules, targets = job.options.rules, chosen_targets(job, unknowns(job))
    truth = simulate_truth(job, seed, from_priors=True)
    estimates, resampled = np.full((len(rules), len(targets)), np.nan), np.full(len(rules), np.nan)
    for row, rule in enumerate(rules):
        try:
            fit = run_filter(job, truth, seed + row, {"resample": rule}, times=())
        except crnpf.FilterCollapse:
            continue
        estimates[row], resampled[row] = (
            statistic(job, fit, "mean", targets)[-1],
            values(fit, "resamplings" if job.model.readings else "jumps_resampled"),
        )
    return {
        "truth": truth.at([job.t_end], targets)[0],
        "estimate": estimates,
        "jumps": truth.seen.times.size - 1 + truth.seen.readings.times.size * bool(job.model.readings),
        "jumps_resampled": resampled,
        "collapsed": np.isnan(resampled),
    }
