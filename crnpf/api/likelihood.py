"""The public function `likelihood`, which gives the log-likelihood as a function of the parameters.

`engines/choose.py` picks the engine once. Each call then checks the values, sets aside those that the model
cannot take, and asks that engine about the rest.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base import limits
from ..base.arguments import MAX_THREADS, Seed, generator, one_of, whole_number
from ..base.errors import CrnpfWarning, InputError, quoted, suggestion
from ..engines.accuracy import FOR_A_LIKELIHOOD
from ..engines.base import Engine
from ..engines.choose import METHODS, engine_for_likelihood
from ..engines.likelihoods import LikelihoodRequest, Likelihoods, Status, isolating_undefined, values_at_once
from ..model.expression import names_in
from ..model.model import Model
from ..observations.read import Data
from ..problem.problem import pose_problem


def likelihood(
    model: Model,
    data: Data,
    *,
    t_start: float | None = None,
    t_end: float | None = None,
    method: str = "auto",
    particles: int = 1000,
    threads: int = 1,
    cut_explosions: bool = True,
) -> "Likelihood":
    """Prepare a model and its data, for log-likelihoods at any values of the parameters that have priors.

    The priors only say which parameters vary; their densities are no part of the result.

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
    method : {"auto", "exact", "particle"}, default "auto"
        Solve the master equation, or take a particle filter's unbiased estimate. "auto" is exact if that
        takes under about 0.3 s at the model's stated values.
    particles : int, default 1000
        For each likelihood by particles.
    threads : int, default 1
        The threads that share the values of one call. The result does not depend on them.
    cut_explosions : bool, default True
        Give up on the particles of an autocatalytic network once they are far busier than at the stated
        values.

    Returns
    -------
    Likelihood
        A function of the parameters. Its `parameters` are their names, and its `method` says which was
        chosen.

    Raises
    ------
    InputError
        If the model, the data or an argument is wrong.

    Examples
    --------
    Three arrivals by time 1 have a Poisson probability.

    >>> import crnpf, pandas as pd
    >>> model = crnpf.load_model(
    ...     {
    ...         "species": {"X": 0},
    ...         "reactions": [{"equation": "0 -> X", "rate": "k"}],
    ...         "readings": {"count": "X"},
    ...         "priors": {"k": "uniform(0, 10)"},
    ...     }
    ... )
    >>> log_likelihood = crnpf.likelihood(model, pd.DataFrame({"time": [1], "count": [3]}), t_start=0)
    >>> log_likelihood({"k": [1, 3]}).round(4)
    array([-2.7918, -1.4959])
    """
    one_of("method", method, METHODS)
    problem = pose_problem(model, data, t_start, t_end)
    threads = whole_number("threads", threads, MAX_THREADS)
    particles = whole_number("particles", particles, limits.PARTICLES)
    return Likelihood(*engine_for_likelihood(problem, method, particles, threads, cut_explosions))


class Likelihood:
    """The log-likelihood of one model and its data, as `likelihood` returns it.

    Attributes
    ----------
    parameters : tuple of str
        The parameters that it takes, in order.
    method : {"exact", "particle"}
        How it is computed.
    """

    def __init__(self, engine: Engine, settings: Any) -> None:
        self._engine, self._settings, self._problem = engine, settings, engine.problem
        model = engine.problem.model
        self.parameters = tuple(model.priors)
        self.method = "exact" if engine.is_exact else "particle"
        self._in_propensities = set().union(*map(names_in, model.rate_terms))

    def __repr__(self) -> str:
        return f"Likelihood of ({', '.join(self.parameters)}), method {self.method}"

    def __call__(self, values: Mapping[str, ArrayLike] | ArrayLike = (), seed: Seed = None) -> Any:
        """Compute the log-likelihood at one set of values, or at many, which costs far less for each.

        Parameters
        ----------
        values : mapping or array_like
            A number or an array for each of `parameters`: by name, or along a last axis. Arrays broadcast.
        seed : int, SeedSequence or Generator, optional
            For particles. Each value gets an independent run.

        Returns
        -------
        float or ndarray
            It is -inf where the data are impossible, or where the model cannot take the value, such as a
            negative rate. It is NaN, with a warning, where the computation was given up.

        Raises
        ------
        RunError
            If the exact method would pass its limits.
        """
        table, rng = self._table(values), generator(seed)
        shape = table.shape[:-1]
        table = table.reshape(int(np.prod(shape)), len(self.parameters))
        is_possible = self._problem.allows(table) & np.ones(len(table), bool)
        is_in_priors = np.ones(len(table), bool)
        for column, (name, prior) in zip(table.T, self._problem.model.priors.items(), strict=True):
            is_in_priors &= prior.allows(column)
            if prior.lowest >= 0 and name in self._in_propensities:  # the kernels trust that sign
                is_possible &= column >= 0
        logs = np.full(len(table), -np.inf)
        for in_priors in (True, False):
            chosen = np.flatnonzero(is_possible & (is_in_priors == in_priors))
            if chosen.size:
                logs[chosen] = self._evaluate(table[chosen], in_priors, rng)
        return logs.reshape(shape) if shape else float(logs[0])

    def _evaluate(self, table: np.ndarray, in_priors: bool, rng: np.random.Generator) -> np.ndarray:
        """Return the log-likelihoods.

        An undefined model is an error within the priors, and impossible outside them.
        """
        request = LikelihoodRequest(FOR_A_LIKELIHOOD, settings=self._settings)

        def compute(positions: np.ndarray) -> Likelihoods:
            return self._engine.log_likelihoods(table[positions], request, rng)

        at_once = values_at_once(self._problem.stop_count)
        logs = np.empty(len(table))
        notes: list[str] = []
        for positions in np.split(np.arange(len(table)), range(at_once, len(table), at_once)):
            reply = compute(positions) if in_priors else isolating_undefined(compute, positions)
            is_too_costly = reply.having(Status.TOO_COSTLY)
            if is_too_costly.any():
                value = int(np.argmax(is_too_costly))
                raise reply.too_large(value, self._at(table[positions[value]]))
            notes += self._engine.likelihood_warnings(reply, self._settings)
            logs[positions] = np.where(reply.having(Status.UNDEFINED), -np.inf, reply.total)
        for note in dict.fromkeys(notes):
            warnings.warn(note, CrnpfWarning, stacklevel=3)
        return logs

    def _at(self, values: np.ndarray) -> str:
        pairs = ", ".join(f"{name}={value:g}" for name, value in zip(self.parameters, values, strict=True))
        return f" at {pairs}" if pairs else ""

    def _table(self, values: Any) -> np.ndarray:
        """Return the user's `values` as an array whose last axis goes by parameter."""
        names = self.parameters
        if hasattr(values, "keys"):
            self._check_names(values)
        try:
            if hasattr(values, "keys"):
                values = (
                    np.stack(np.broadcast_arrays(*(values[name] for name in names)), axis=-1) if names else ()
                )
            table = np.atleast_1d(np.asarray(values, float))
        except (TypeError, ValueError) as error:
            raise InputError(f"the values must be numbers, or arrays of one shape: {error}") from None
        if table.shape[-1] != len(names):
            raise InputError(
                f"the last axis must hold the values of ({', '.join(names)}), but its length is "
                f"{table.shape[-1]}"
            )
        if not np.isfinite(table).all():
            raise InputError("every value must be a finite number")
        return table

    def _check_names(self, values: Any) -> None:
        for name in values.keys():  # noqa: SIM118 (a Series or a Dataset does not iterate over its keys)
            if name not in self.parameters:
                hint = suggestion(str(name), self.parameters)
                raise InputError(f"{quoted(name)} has no prior, so it cannot be varied{hint}")
        if missing := [name for name in self.parameters if name not in values]:
            raise InputError(f"there is no value for {', '.join(missing)}")
