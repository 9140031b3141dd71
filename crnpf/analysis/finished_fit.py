"""Turn a finished sample into the result of `crnpf.infer`: its chains, checks, forecast and warnings.

The posterior is worth having even if the checks or the forecast fail or are interrupted. So each of those
only adds to a `FinishedFit`, which can give its result at any time.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import xarray as xr

from ..base.errors import RunError
from ..engines.advice import step_warnings
from ..engines.kept import KeptSeries
from ..engines.meter import Meter
from ..engines.tuner import Tuner
from ..inference import checks
from ..inference.chains import Chains
from ..inference.sampler.sampler import Result
from ..model.model import by_name
from ..observations.rows import data_digest
from ..problem.problem import Problem
from ..results.derived import derived_warnings
from ..results.posterior import observed_data, with_whole_counts
from ..results.summary import central_value
from ..version import __version__
from .forecast import Forecaster
from .outliers import find_outliers
from .predictive import posterior_predictive, predictive_warnings
from .series_results import posterior_groups

INTERRUPTED = (
    "the fit was interrupted after its sampling, so the posterior is whole, but its checks or its forecast "
    "are missing"
)


class FinishedFit:
    """The sampler's `result` for a problem, and whatever has been added to it."""

    def __init__(
        self,
        problem: Problem,
        result: Result,
        tuner: Tuner,
        meter: Meter,
        chain_length: int,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._result, self._tuner, self._meter = problem, result, tuner, meter
        self._chain_length, self._rng = chain_length, rng
        self._outliers: list[str] = []
        self._groups: dict[str, xr.Dataset] = {}
        self.warnings: list[str] = []

    @cached_property
    def _chains(self) -> Chains:
        return Chains(self._problem.model, self._result.sample, self._chain_length, self._rng)

    @cached_property
    def _centre(self) -> np.ndarray:
        return central_value(self._result.sample.points.values, self._result.sample.weights)

    @cached_property
    def _observed(self) -> xr.Dataset:
        return observed_data(self._problem)

    def describe_series(self, kept: KeptSeries) -> None:
        """Add each series' random effects and log-likelihood, where there are any."""
        with self._warning_instead("the results for each series are left out"):
            self._groups |= posterior_groups(self._problem, self._chains, kept, self._tuner.current)

    def check(self) -> None:
        """Look for outliers, and add the posterior predictive check."""
        used, chains = self._tuner.current, self._chains
        self._outliers = list(find_outliers(used.engine, self._centre, self._rng, settings=used.settings))
        with self._warning_instead(
            "no data could be simulated from the posterior, so check the fit another way"
        ):
            simulated = posterior_predictive(self._problem, chains, self._observed, self._meter, self._rng)
            self._groups["posterior_predictive"] = with_whole_counts(self._problem.model, simulated)
            self.warnings += predictive_warnings(simulated)

    def forecast(self, forecaster: Forecaster) -> None:
        with self._warning_instead("no forecast could be made"):
            self._groups["predictions"] = forecaster.predictions(self._chains)
        self.warnings += forecaster.warnings()

    def as_tree(self, ess: int, early_warnings: Sequence[str]) -> xr.DataTree:
        """Return the result so far.

        `ess` is the effective sample size that was asked for, and `early_warnings` came before sampling.
        """
        model, result, used = self._problem.model, self._result, self._tuner.current
        found = [
            *self._outliers,
            *checks.of_the_sampler(model, result, self._chains, ess, self._meter.likelihoods),
            *self._tuner.warnings(),
            *checks.of_values_given_up(result, *used.why_given_up()),
            *checks.of_the_priors(self._problem.domain, self._chains.draws),
            *derived_warnings(model, self._chains.derived),
            *step_warnings(self._problem, by_name(model, self._centre[None])),
            *early_warnings,
            *self.warnings,
        ]
        attrs = {
            "log_evidence": result.sample.log_evidence,
            "log_evidence_error": result.sample.log_evidence_error,
            "warnings": found,
            **used.describe(),
            "likelihoods": self._meter.likelihoods,
            "model": json.dumps(model.to_dict()),
            "data_digest": data_digest(model, self._problem.schedules),
            "crnpf_version": __version__,
        }
        groups = (
            self._chains.groups() | {"observed_data": with_whole_counts(model, self._observed)} | self._groups
        )
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})

    @contextmanager
    def _warning_instead(self, failure: str) -> Iterator[None]:
        """Turn a RunError into one more warning."""
        try:
            yield
        except RunError as error:
            self.warnings.append(f"{failure}: {error}")
