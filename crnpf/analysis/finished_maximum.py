"""Turn a maximum into the result of `crnpf.maximize`: its estimates, profiles, checks and warnings."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..base.errors import RunError
from ..engines.advice import step_warnings
from ..engines.meter import Meter
from ..engines.tuner import Tuner
from ..inference.maximum import checks
from ..inference.maximum.maximizer import Interval, Maximum
from ..model.model import by_name
from ..observations.rows import data_digest
from ..problem.problem import Problem
from ..results.maximum import estimates_group, profiles_group
from ..results.posterior import CHAINS, observed_data, with_whole_counts
from ..version import __version__
from .outliers import find_outliers
from .predictive import posterior_predictive, predictive_warnings
from .series_results import summary_at

INTERRUPTED = "the fit was interrupted during its checks, so those are missing, but the estimates are whole"


class _AtTheEstimate:
    """Stands for a posterior's chains, in which every draw is the estimate."""

    def __init__(self, estimate: np.ndarray) -> None:
        self._estimate = estimate

    def spaced(self, count: int) -> np.ndarray:
        return np.arange(count)

    def values(self, positions: np.ndarray) -> np.ndarray:
        return np.tile(self._estimate, (CHAINS * positions.size, 1))


class FinishedMaximum:
    """The `maximum` of a problem's likelihood, and whatever has been added to it."""

    def __init__(
        self, problem: Problem, maximum: Maximum, tuner: Tuner, meter: Meter, early_warnings: Sequence[str]
    ) -> None:
        self._problem, self._maximum, self._tuner, self._meter = problem, maximum, tuner, meter
        self._early_warnings = early_warnings  # from before the search
        self._outliers: list[str] = []
        self._observed = observed_data(problem)
        self._groups = {"observed_data": with_whole_counts(problem.model, self._observed)}
        self.warnings: list[str] = []

    def describe_series(self, rng: np.random.Generator) -> None:
        """Add each series' own values of the random effects, at the estimate."""
        try:
            summary, notes = summary_at(self._problem, self._maximum.values, self._tuner.current, rng)
        except RunError as error:
            self.warnings.append(f"the series' own values are left out: {error}")
        else:
            self._groups["series_summary"] = summary
            self.warnings += notes

    def look_for_outliers(self, rng: np.random.Generator) -> None:
        used = self._tuner.current
        self._outliers = list(find_outliers(used.engine, self._maximum.values, rng, settings=used.settings))

    def simulate_data(self, rng: np.random.Generator) -> None:
        """Simulate the data's rows at the estimate."""
        estimate = _AtTheEstimate(self._maximum.values)
        try:
            simulated = posterior_predictive(self._problem, estimate, self._observed, self._meter, rng)
        except RunError as error:
            self.warnings.append(f"no data could be simulated at the estimate, to check the fit: {error}")
        else:
            self._groups["simulated_data"] = with_whole_counts(self._problem.model, simulated)
            self.warnings += predictive_warnings(simulated, "the estimate")

    def as_tree(self) -> xr.DataTree:
        """Return the result so far."""
        model, maximum, used = self._problem.model, self._maximum, self._tuner.current
        cause, remedy = used.why_given_up()
        found = [
            *self._outliers,
            *checks.of_the_search(model, maximum, cause, remedy),
            *checks.of_the_intervals(maximum.intervals, cause),
            *self._tuner.warnings(),
            *step_warnings(self._problem, by_name(model, maximum.values[None])),
            *self._early_warnings,
            *self.warnings,
        ]
        attrs = {
            "log_likelihood": maximum.log_likelihood,
            "log_likelihood_error": maximum.error,
            "aic": 2 * len(model.priors) - 2 * maximum.log_likelihood,
            "warnings": found,
            **used.describe(),
            "likelihoods": self._meter.likelihoods,
            "model": json.dumps(model.to_dict()),
            "data_digest": data_digest(model, self._problem.schedules),
            "crnpf_version": __version__,
        }
        groups = {"summary": _estimates(maximum.intervals[: len(model.priors)])}
        if derived := maximum.intervals[len(model.priors) :]:
            groups["derived_summary"] = _estimates(derived)
        if profiles := {each.quantity.name: each.profile for each in maximum.intervals if each.profile}:
            groups["profiles"] = profiles_group(profiles)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups, **self._groups})


def _estimates(intervals: Sequence[Interval]) -> xr.Dataset:
    def row(each: Interval) -> list[float]:
        ends = [side.value_at_the_end for side in each.sides]
        return [each.quantity.estimate, each.standard_error, *ends]

    return estimates_group({each.quantity.name: row(each) for each in intervals})
