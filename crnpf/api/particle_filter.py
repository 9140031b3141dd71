"""The public function `particle_filter`: hidden states, and unknown parameters, by sequential Monte Carlo.

Unknown parameters are appended to each particle's state, as by Rathinam and Yu (`engines/smc/filter.py`). If
the user gives a posterior, the hidden states are averaged over its draws instead.
"""

import warnings

import numpy as np
import xarray as xr

from ..analysis.outliers import find_outliers
from ..analysis.posterior_states import fit_over_posterior
from ..base.arguments import Seed, Times, generator
from ..base.errors import CrnpfWarning
from ..base.progress import Progress
from ..engines.advice import speed_advice, step_warnings
from ..engines.smc.engine import SmcEngine
from ..engines.smc.filter import filter_all_series
from ..engines.smc.options import Options
from ..engines.smc.smoothing import paths_wanted
from ..model.model import Model, by_name
from ..observations.read import Data
from ..problem.problem import pose_problem
from ..results.fit import fit_dataset
from ..results.saved_posterior import Posterior, draws_of
from ..results.summary import central_value


def particle_filter(
    model: Model,
    data: Data,
    *,
    t_start: float | None = None,
    t_end: float | None = None,
    particles: int = 10_000,
    seed: Seed = None,
    proposal: str = "optimal",
    resample: str = "ess",
    resampler: str = "systematic",
    ess_threshold: float | None = None,
    times: Times | None = None,
    laws_at: Times = (),
    past: Times = (),
    smooth: bool = False,
    posterior: Posterior | None = None,
    threads: int = 1,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Estimate the hidden species, and the parameters that have priors, with a particle filter.

    For species that are observed at every jump, this is the filter of Rathinam and Yu [1]_. For readings it
    is a bootstrap filter, and a model may have both. Unknown parameters travel with the particles, which
    suits one or two on a short series; otherwise use `infer`, and give its result as `posterior`.

    Parameters
    ----------
    model : Model
        The network, with what is observed of it.
    data : path, DataFrame, Dataset, Observations, or a list of them
        The observed paths and readings; anything that `read_observations` takes.
    t_start : float, optional
        When the model's initial state holds. It is needed unless the data begin at time 0, or with the first
        counts of observed species.
    t_end : float, optional
        The final time. By default it is each series' last row.
    particles : int, default 10000
        The number of particles. The Monte Carlo error is proportional to 1 / sqrt(particles).
    seed : int, SeedSequence or Generator, optional
        Makes the result repeatable, for the same `times`.
    proposal : {"optimal", "uniform"}, default "optimal"
        How a particle chooses among the reactions that fit an observed jump: in proportion to their
        propensities, or evenly as in the paper.
    resample : {"ess", "always", "adaptive", "never"}, default "ess"
        When to resample: if the effective sample size falls below `ess_threshold`; after every observation;
        by the paper's rule, if over 10 weights are zero or the others span a factor of 1,000; or never.
    resampler : {"systematic", "offspring"}, default "systematic"
        How to resample. The second is the paper's Algorithm 4.
    ess_threshold : float, optional
        A share of the particles. By default 0.95, or 0.75 if they carry parameters or past states.
    times : float or sequence of float, optional
        When to give means, standard deviations and 68% intervals. By default, at the start and at every row.
        The final time is always included, and ``()`` is fastest.
    laws_at : float or sequence of float, optional
        Further times at which to return whole distributions of the hidden species, and samples of the
        parameters. The final time always has them.
    past : float or sequence of float, optional
        Earlier times whose states are estimated given the data up to each of `laws_at` and the final time
        (fixed-point smoothing).
    smooth : bool, default False
        Give the statistics at `times` given all of a series' data, and not only the data so far.
    posterior : DataTree or path, optional
        What `infer` made of this model and these data. Every result is then given all the data, and is
        averaged over that posterior.
    threads : int, default 1
        The threads that share the particles. The result does not depend on them.
    progress : callable, optional
        Called now and then with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `lower` and `upper` by time and species; `pmf`; `log_likelihood`; `ess`; and more, as
        the manual's page on the library lists. Each variable has a `description`, and ``attrs["warnings"]``
        has any warnings.

    Raises
    ------
    InputError
        If the model, the data or an argument is wrong.
    FilterCollapse
        If no particle can explain some row. The message names it.
    RunError
        If the network explodes, or is undefined in a state that it reaches.

    See Also
    --------
    exact_filter : The same results without Monte Carlo error, for small models.

    References
    ----------
    .. [1] M. Rathinam and M. Yu, "State and parameter estimation from exact partial state observation in
       stochastic reaction networks", arXiv:2010.04346.

    Examples
    --------
    In the built-in SEIR model only the infectives are observed. The filter gives the other species.

    >>> import crnpf
    >>> model = crnpf.load_model("seir")
    >>> truth = crnpf.simulate(model, t_end=5, seed=1)
    >>> fit = crnpf.particle_filter(model, truth, particles=2000, seed=1)
    >>> fit["mean"].dims, list(fit["species"].values)
    (('time', 'species'), ['S', 'E', 'R'])
    """
    options, rng = Options(particles, proposal, resample, resampler, ess_threshold, threads), generator(seed)
    problem = pose_problem(model, data, t_start, t_end, times, laws_at, past)
    model, engine = problem.model, SmcEngine(problem)
    attrs = {
        "method": "particle",
        "particles": options.particles,
        "proposal": proposal,
        "resample": resample,
        "resampler": resampler,
    }
    for note in speed_advice(problem, options.particles, may_be_exact=False):
        warnings.warn(note, CrnpfWarning, stacklevel=2)
    if posterior is not None:
        draws = draws_of(posterior, problem)
        fits = fit_over_posterior(engine, draws.values, paths_wanted(options), options, rng, progress)
        return fit_dataset(model, fits, attrs, True, draws.warnings, draws.log_evidence)

    of_the_priors = problem.check_priors()
    result = filter_all_series(problem, options, bool(smooth), rng, progress)
    last = result.fits[-1].distributions[-1]
    value = central_value(last.samples, last.weights) if model.priors and model.readings else np.zeros(0)
    outliers = find_outliers(engine, value, rng, running=result.running)
    of_the_step = step_warnings(problem, by_name(model, value[None] if value.size else problem.stated_values))
    found = outliers + of_the_priors + of_the_step + result.warnings
    return fit_dataset(model, result.fits, attrs, bool(smooth), found)
