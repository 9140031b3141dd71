"""The public function `infer`: the posterior of the unknown parameters, with its checks and a forecast.

`engines/choose.py` provides the likelihoods, and `inference/sampler` draws from the posterior. The rest is
`analysis/`: outliers, the posterior predictive check and the forecast.
"""

import warnings
from concurrent.futures import Executor

import xarray as xr

from ..analysis.finished_fit import INTERRUPTED, FinishedFit
from ..analysis.forecast import Forecaster, check_forecast, plan_futures, planning_warnings
from ..base.arguments import Seed, generator, whole_number
from ..base.errors import CrnpfWarning, InputError
from ..base.progress import Progress
from ..engines.choose import POSTERIOR
from ..engines.kept import KeptSeries
from ..inference.sampler.sampler import sample_posterior
from ..model.model import Model
from ..observations.read import Data, as_series
from ..problem.problem import pose_problem
from .fitting import FitOptions, fitting, require_unknown_parameters

MAX_ESS = 1_000_000  # the sampler keeps every point in memory
_BUDGETED_ESS = 1000  # for more effective draws, the budget grows in proportion
_SPARE_ESS = 1.1  # resampling to equal weights adds some noise, so the sampler aims this much higher
_DRAWS_PER_EFFECTIVE = 2  # in each chain, which keeps that noise small
_MIN_CHAIN_LENGTH = 200


def infer(
    model: Model,
    data: Data,
    *,
    t_start: float | None = None,
    t_end: float | None = None,
    every: float | None = None,
    ess: int = 1000,
    method: str = "auto",
    seed: Seed = None,
    threads: int | None = None,
    executor: Executor | None = None,
    budget: float = 1.0,
    cut_explosions: bool = True,
    progress: Progress | None = None,
) -> xr.DataTree:
    """Draw from the joint posterior of the parameters that have priors, and compute the evidence.

    The method is adaptive importance sampling. Its weights need only an unbiased likelihood, so the result is
    exact with particles too (the pseudo-marginal approach). There is nothing to tune.

    Parameters
    ----------
    model : Model
        The network, with what is observed of it and at least one prior.
    data : path, DataFrame, Dataset, Observations, or a list of them
        The observed paths and readings; anything that `read_observations` takes. All series share the
        parameters, apart from random effects.
    t_start : float, optional
        When the model's initial state holds. It is needed unless the data begin at time 0, or with the first
        counts of observed species.
    t_end : float, optional
        The final time. If it is past the last reading, the readings up to it are forecast.
    every : float, optional
        The spacing of the forecast's rows. By default it is the last spacing of the readings.
    ess : int, default 1000
        The effective number of draws of each parameter. A mean's error is its `sd` over the root of this.
    method : {"auto", "exact", "particle"}, default "auto"
        How to compute the likelihoods. "auto" takes whichever gives effective draws for less.
    seed : int, SeedSequence or Generator, optional
        Makes the result repeatable, on any `threads` or `executor`.
    threads : int, optional
        The threads that compute likelihoods. By default, one for each core.
    executor : concurrent.futures.Executor, optional
        Computes the likelihoods in place of those threads, such as a Dask client's ``get_executor()``.
    budget : float, default 1.0
        Scales the work after which it gives up with a warning: about 25 minutes of one core for 1,000 draws.
    cut_explosions : bool, default True
        Give up on particles and forecast paths of an autocatalytic network that are far busier than usual.
    progress : callable, optional
        Called now and then with the share that is done. As text, that number gives the phase, the likelihoods
        so far, the best log-likelihood, and the time left once that is known.

    Returns
    -------
    xarray.DataTree
        ArviZ's groups `posterior`, `sample_stats`, `observed_data`, `posterior_predictive` and, with a
        forecast, `predictions`; and a `summary`. If the unknown parameters decide other quantities, such as
        R0, those are in `derived` and `derived_summary`. Each series' own values of any random effects are in
        `series_parameters` and `series_summary`. With an exact likelihood and several series,
        `log_likelihood` has each one's term, for cross-validation. The attributes hold `log_evidence`, its
        error, and any `warnings`.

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
    Ctrl-C raises a KeyboardInterrupt whose note has the best values so far. Once the sampling is done, it
    only ends the checks and the forecast. The posterior is then returned without them, and with a warning.

    Examples
    --------
    With 30 arrivals in 10 units of time, a gamma(2, 1) prior on their rate has the posterior mean 32 / 11.

    >>> import crnpf, pandas as pd
    >>> model = crnpf.load_model(
    ...     {
    ...         "species": {"X": 0},
    ...         "reactions": [{"equation": "0 -> X", "rate": "k"}],
    ...         "readings": {"count": "X"},
    ...         "priors": {"k": "gamma(2, 1)"},
    ...     }
    ... )
    >>> posterior = crnpf.infer(model, pd.DataFrame({"time": [10], "count": [30]}), t_start=0, seed=1)
    >>> print(f"{posterior['summary']['mean'].sel(parameter='k'):.0f}")
    3
    """
    require_unknown_parameters(model)
    if reserved := model.priors.keys() & {"chain", "draw"}:
        raise InputError(f"a posterior has a dimension called {min(reserved)}, so rename that parameter")
    ess, rng = whole_number("ess", ess, MAX_ESS), generator(seed)
    options = FitOptions(method, threads, executor, budget, cut_explosions, progress)
    options.budget *= max(ess / _BUDGETED_ESS, 1)
    series = as_series(data, model, t_start)
    check_forecast(model, series, t_end, every)
    with_future = pose_problem(model, series, None, t_end)
    futures = plan_futures(with_future, t_end, every)
    problem, model = with_future.without_forecast(), with_future.model
    early_warnings = [*problem.check_priors(), *planning_warnings(with_future, futures, t_end, every)]

    with fitting(problem, POSTERIOR, options, rng) as fit:
        tuner, meter = fit.tuner, fit.target.meter
        tuner.keep_series_in(kept := KeptSeries())
        if futures:
            tuner.expect_a_forecast()
        result = sample_posterior(fit.target, _SPARE_ESS * ess, rng)
        if result is None:
            raise fit.nothing_fits()

        chain_length = max(_DRAWS_PER_EFFECTIVE * ess, _MIN_CHAIN_LENGTH)
        finished = FinishedFit(problem, result, tuner, meter, chain_length, rng)
        try:
            meter.begin("Checking the fit")
            finished.describe_series(kept)
            finished.check()
            if futures:
                meter.begin("Forecasting")
                finished.forecast(Forecaster(model, futures, tuner, meter, cut_explosions, rng))
            posterior = finished.as_tree(ess, early_warnings)
        except KeyboardInterrupt:
            finished.warnings.append(INTERRUPTED)
            posterior = finished.as_tree(ess, early_warnings)

    for note in posterior.attrs["warnings"]:
        warnings.warn(note, CrnpfWarning, stacklevel=2)
    return posterior
