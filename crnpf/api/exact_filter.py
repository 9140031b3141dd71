"""The public function `exact_filter`: hidden states without Monte Carlo error.

An exact engine gives the hidden states at given parameter values. Unknown parameters are averaged out over a
quadrature grid or, if the user gives one, over a posterior.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..analysis.grid_states import fit_on_grid
from ..analysis.outliers import find_outliers
from ..analysis.posterior_states import fit_over_posterior
from ..base.arguments import Times
from ..base.errors import TooLarge
from ..base.progress import Progress, part_of
from ..engines.base import Engine
from ..engines.choose import engines_for_exact_filter
from ..inference.quadrature.grid import QuadratureGrid
from ..inference.quadrature.panels import ORDER
from ..model.model import Model
from ..observations.read import Data
from ..problem.problem import pose_problem
from ..problem.support import require
from ..results.fit import SeriesFit, fit_dataset
from ..results.saved_posterior import Posterior, draws_of

_PATHS_OVER_A_POSTERIOR = 1000  # as many as a posterior has effective draws by default
_NO_STATES = (
    "the hidden states are left out, as the finite state projection cannot give them here; the "
    "log-likelihood is exact, from the generating function, and --method particle estimates the states"
)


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
    nodes: int = ORDER,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Compute the distribution of the hidden species, given the data, by solving the filtering equations.

    The chemical master equation is solved on a finite state projection, under an error bound. Past states
    come from the forward-backward algorithm. One or two parameters with priors are integrated out by
    quadrature; for more, give the result of `infer` as `posterior`.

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
    times : float or sequence of float, optional
        When to give means, standard deviations and 68% intervals. By default, at the start and at every row.
        The final time is always included, and ``()`` is fastest.
    laws_at : float or sequence of float, optional
        When to give whole distributions, apart from the final time.
    past : float or sequence of float, optional
        Earlier times whose states to estimate at each of those.
    smooth : bool, default False
        Give the statistics at `times` given all of a series' data, and not only the data so far.
    posterior : DataTree or path, optional
        What `infer` made of this model and these data. Every result is then given all the data, and is
        averaged over that posterior.
    nodes : int, default 12
        The least number of quadrature nodes for each unknown parameter. More are added as needed.
    progress : callable, optional
        Called now and then with the share of the work that is done.

    Returns
    -------
    xarray.Dataset
        `mean`, `sd`, `lower` and `upper` by time and species; `pmf`; `log_likelihood`; and more, as the
        manual's page on the library lists. Each variable has a `description`, and ``attrs["warnings"]`` has
        any warnings.

    Raises
    ------
    InputError
        If the model, the data or an argument is wrong, or the model has a `step`.
    FilterCollapse
        If the model cannot make the data. The message names the row.
    RunError
        If the problem needs too many states or operations, or has more than two unknown parameters.

    See Also
    --------
    particle_filter : The same results by simulation, for any size of model.

    Examples
    --------
    Molecules arrive at a rate of 4, and each is detected with probability 1/2. If 3 are seen at time 1, the
    number that were missed is still Poisson, with a mean of 2.

    >>> import crnpf, pandas as pd
    >>> model = crnpf.load_model(
    ...     {
    ...         "species": {"X": 0},
    ...         "reactions": [{"equation": "0 -> X", "rate": 4}],
    ...         "readings": {"seen": "binomial(X, 0.5)"},
    ...     }
    ... )
    >>> fit = crnpf.exact_filter(model, pd.DataFrame({"time": [1], "seen": [3]}), t_start=0)
    >>> print(f"{fit['mean'].sel(time=1, species='X'):.4f}")
    5.0000
    """
    problem = pose_problem(model, data, t_start, t_end, times, laws_at, past)
    engines, attrs = engines_for_exact_filter(problem), {"method": "exact"}
    if posterior is not None:
        draws, rng = draws_of(posterior, problem), np.random.default_rng(0)
        fits = fit_over_posterior(engines[0], draws.values, _PATHS_OVER_A_POSTERIOR, None, rng, progress)
        return fit_dataset(problem.model, fits, attrs, True, draws.warnings, draws.log_evidence)

    require("quadrature", problem)
    of_the_priors = problem.check_priors()
    engine, fits, outliers = _fit_by_any_of(engines, nodes, bool(smooth), progress)
    if engine.has_own_states:
        return fit_dataset(problem.model, fits, attrs, bool(smooth), outliers + of_the_priors)
    notes = [*outliers, _NO_STATES, *of_the_priors]
    return fit_dataset(problem.model, fits, attrs, bool(smooth), notes).isel(species=slice(0))


def _fit_by_any_of(
    engines: Sequence[Engine], nodes: int, smooth: bool, progress: Progress | None
) -> tuple[Engine, list[SeriesFit], list[str]]:
    """Return the first engine that can afford the results, those results, and the warnings of outliers."""
    engine, *others = engines
    try:
        grid = QuadratureGrid(engine, nodes, part_of(progress, 0, 2))
        fits = fit_on_grid(grid, smooth, part_of(progress, 1, 2))
    except TooLarge:
        if not others:
            raise
        return _fit_by_any_of(others, nodes, smooth, progress)
    fits[-1].warnings += grid.warnings()
    running = grid.likelihoods.running[0] if grid.has_every_stop else None
    outliers = find_outliers(engine, grid.most_probable, np.random.default_rng(0), running=running)
    return engine, fits, outliers
