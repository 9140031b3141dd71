"""The public function `maximize`: the maximum-likelihood estimate, with its intervals and profiles.

`engines/choose.py` provides the likelihoods, and `inference/maximum` maximizes them.
`analysis/finished_maximum.py` adds the checks.
"""

import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

import numpy as np
import xarray as xr

from ..analysis.finished_maximum import INTERRUPTED, FinishedMaximum
from ..base.arguments import Seed, generator
from ..base.errors import CrnpfWarning, InputError, quoted
from ..base.progress import Progress
from ..engines.choose import MAXIMUM
from ..inference.maximum.maximizer import find_maximum
from ..model.model import Model
from ..model.subscripts import by_stem
from ..observations.read import Data
from ..problem.problem import Problem, pose_problem
from .fitting import FitOptions, fitting, require_unknown_parameters


def maximize(
    model: Model,
    data: Data,
    *,
    profile: str | Iterable[str] = (),
    t_start: float | None = None,
    t_end: float | None = None,
    method: str = "auto",
    seed: Seed = None,
    threads: int | None = None,
    executor: Executor | None = None,
    budget: float = 1.0,
    cut_explosions: bool = True,
    progress: Progress | None = None,
) -> xr.DataTree:
    """Estimate the parameters that have priors by maximum likelihood, with 95% confidence intervals.

    A prior gives only the bounds, and where to look. The values that the model states are one of the starts.
    There is nothing to tune, also when the likelihood is a particle filter's noisy estimate.

    Parameters
    ----------
    model : Model
        The network, with what is observed of it and at least one prior.
    data : path, DataFrame, Dataset, Observations, or a list of them
        The observed paths and readings; anything that `read_observations` takes. All series share the
        parameters, apart from random effects.
    profile : str or list of str, optional
        The unknown parameters, or quantities derived from them, whose profile likelihood is wanted. The name
        of an indexed one stands for all its elements.
    t_start : float, optional
        When the model's initial state holds, as in `infer`.
    t_end : float, optional
        The time up to which species are observed. There is no forecast.
    method : {"auto", "exact", "particle"}, default "auto"
        How to compute the likelihoods. "auto" takes the exact ones unless they cost far more.
    seed : int, SeedSequence or Generator, optional
        Makes the result repeatable, on any `threads` or `executor`.
    threads : int, optional
        The threads that compute likelihoods. By default, one for each core.
    executor : concurrent.futures.Executor, optional
        Computes the likelihoods in place of those threads, as in `infer`.
    budget : float, default 1.0
        Scales the work after which it gives up with a warning: about 25 minutes of one core.
    cut_explosions : bool, default True
        Give up on particles of an autocatalytic network that are far busier than usual.
    progress : callable, optional
        Called now and then with a number whose text gives the phase and the best log-likelihood so far.

    Returns
    -------
    xarray.DataTree
        The group `summary` has each parameter's `estimate`, `standard_error`, `lower_95` and `upper_95`, and
        `derived_summary` the same for any derived quantities. An interval comes from the profile if one was
        asked for, and else from the curvature, checked against the likelihood at its ends. What the data do
        not give is NaN, with a warning. `profiles` has each profile's points (`value`, `log_likelihood`,
        `log_likelihood_error`), the `curve` through them and the `level` at which the interval ends.
        `series_summary` has each series' own values of any random effects, given its data and the estimate.
        `simulated_data` has replicates of the `observed_data` at the estimate. The attributes hold
        `log_likelihood`, a fresh estimate at the result, with its error, `aic`, and any `warnings`.

    Raises
    ------
    InputError
        If the model, the data or an argument is wrong.
    FilterCollapse
        If no value from the priors explains the data.
    RunError
        If ``method="exact"`` would be too large, or the model is undefined throughout the priors.

    Notes
    -----
    With particles, a profile's interval is the Monte Carlo adjusted one of Ionides, Breto, Park, Smith and
    King (2017, J. R. Soc. Interface 14, 20170126). Ctrl-C raises a KeyboardInterrupt whose note has the best
    values so far.

    Examples
    --------
    With 30 arrivals in 10 units of time, their rate has the estimate 3.

    >>> import crnpf, pandas as pd
    >>> model = crnpf.load_model(
    ...     {
    ...         "species": {"X": 0},
    ...         "reactions": [{"equation": "0 -> X", "rate": "k"}],
    ...         "readings": {"count": "X"},
    ...         "priors": {"k": "gamma(2, 1)"},
    ...     }
    ... )
    >>> data = pd.DataFrame({"time": [10], "count": [30]})
    >>> k = crnpf.maximize(model, data, profile="k", t_start=0, seed=1)["summary"].sel(parameter="k")
    >>> print(f"{k['estimate']:.1f}, from {k['lower_95']:.1f} to {k['upper_95']:.1f}")
    3.0, from 2.1 to 4.2
    """
    require_unknown_parameters(model)
    profiled, rng = profiled_names(model, profile), generator(seed)
    options = FitOptions(method, threads, executor, budget, cut_explosions, progress)
    result = maximum_of(pose_problem(model, data, t_start, t_end), profiled, options, rng).as_tree()
    for note in result.attrs["warnings"]:
        warnings.warn(note, CrnpfWarning, stacklevel=2)
    return result


def maximum_of(
    problem: Problem,
    profiled: Sequence[str],
    options: FitOptions,
    rng: np.random.Generator,
    is_one_of_many: bool = False,
) -> FinishedMaximum:
    """Do the work of `maximize`.

    A fit that `is_one_of_many`, as of each gene, gets the quickest search and simulates no data.
    """
    problem = problem.without_forecast()
    early_warnings = problem.check_priors()
    with fitting(problem, MAXIMUM, options, rng) as fit:
        maximum = find_maximum(problem.model, fit.target, profiled, rng, is_one_of_many)
        if maximum is None:
            raise fit.nothing_fits()
        finished = FinishedMaximum(problem, maximum, fit.tuner, fit.target.meter, early_warnings)
        try:
            fit.target.meter.begin("Checking the fit")
            if problem.model.effects and not is_one_of_many:
                finished.describe_series(rng)
            finished.look_for_outliers(rng)
            if not is_one_of_many:
                finished.simulate_data(rng)
        except KeyboardInterrupt:
            finished.warnings.append(INTERRUPTED)
    return finished


def profiled_names(model: Model, profile: str | Iterable[str]) -> list[str]:
    """Return the quantities that `profile` names, or raise an InputError if one cannot be profiled."""
    if not isinstance(profile, Iterable):
        raise InputError(f"profile must be a name or a list of names, not {quoted(profile)}")
    known = [*model.priors, *model.derived_parameters]
    choices = by_stem(known) | {name: [name] for name in known}
    names = []
    for name in [profile] if isinstance(profile, str) else profile:
        if not (found := choices.get("".join(str(name).split()))):
            hint = "give it a prior, or name" if name in model.parameters else "name"
            raise InputError(
                f"{quoted(name)} cannot be profiled; {hint} an unknown parameter or a quantity derived from "
                f"them alone: {', '.join(by_stem(known))}"
            )
        names += found
    return list(dict.fromkeys(names))
