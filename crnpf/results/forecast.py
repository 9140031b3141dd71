"""Summarize a forecast: the mean and the intervals of each reading in each future row.

The command `infer` prints these, and the figures draw them as a fan.
"""

import numpy as np
import xarray as xr

_LEVELS = {"lower_95": 0.025, "lower_68": 0.16, "median": 0.5, "upper_68": 0.84, "upper_95": 0.975}
FORECAST_STATISTICS = ("mean", "sd", *_LEVELS)


def describe_forecast(predictions: xr.Dataset) -> xr.Dataset:
    """Return each column of a posterior's `predictions` as (statistic, row), with NaN in a row that lacks it.

    A path that was cut off counts as infinite, since leaving it out would make the forecast too low.
    """
    described = {}
    for name, column in predictions.data_vars.items():
        draws = column.values.reshape(-1, column.sizes["row"])
        is_absent, draws = np.isnan(draws).all(axis=0), np.where(np.isnan(draws), np.inf, draws)
        with np.errstate(invalid="ignore"):
            moments = [draws.mean(axis=0), np.nan_to_num(draws.std(axis=0), nan=np.inf)]
        quantiles = np.quantile(draws, list(_LEVELS.values()), axis=0, method="inverted_cdf")
        described[name] = (("statistic", "row"), np.where(is_absent, np.nan, [*moments, *quantiles]))
    rows = {name: each for name, each in predictions.coords.items() if each.dims == ("row",)}
    return xr.Dataset(described, rows | {"statistic": np.array(FORECAST_STATISTICS, object)})
