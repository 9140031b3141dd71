"""Format the result of `crnpf filter`: as JSON, as a printed summary, or as a Zarr or CSV file.

The input is the Dataset that `crnpf.particle_filter` or `crnpf.exact_filter` returns. The JSON and the
summary describe each series at its final time. A file holds every time. docs/commands.md lists the keys and
the columns.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crnpf import Model
from crnpf.results.fit import one_series, own_times
from crnpf.results.summary import STATISTICS

from .. import terminal
from ..views.table import spreadsheet_text
from .shared import for_json

# The variables that go under the JSON key "diagnostics", if the result has them.
_DIAGNOSTICS = (
    "jumps",
    "individuals",
    "ess",
    "lowest_ess",
    "resamplings",
    "jumps_resampled",
    "distinct_parameters",
    "smoothing_ess",
    "posterior_draws",
    "lost_mass",
    "states",
)

_MAX_SERIES_SHOWN = 5  # in the printed summary, which should fit on a screen or two


def _each_series(filtered: xr.Dataset) -> dict[str, xr.Dataset]:
    """Split a result into one Dataset for each series, by label. A single series has an empty label.

    Each Dataset has only the series' own times, and its distributions are those at its last time.
    """
    each = [one_series(filtered, index) for index in range(filtered.sizes.get("series", 1))]
    return {one["series"].item() if "series" in one.coords else "": one for one in each}


def _species_json(state: xr.Dataset, prefix: str) -> dict[str, Any]:
    """Return each species' statistics and nonzero probabilities at one time.

    `prefix` selects the variables: "" for the current state, or "past_" for an earlier one.
    """
    species: dict[str, dict[str, Any]] = {}
    for row, name in enumerate(state["species"].values):
        pmf = state[f"{prefix}pmf"].values[row]
        counts = map(str, state["count"].values[pmf > 0])
        species[name] = {key: float(state[prefix + key][row]) for key in STATISTICS if prefix + key in state}
        species[name]["pmf"] = dict(zip(counts, pmf[pmf > 0].tolist(), strict=True))
    return species


def _statistics_json(filtered: xr.Dataset, prefix: str, dim: str) -> dict[str, dict[str, Any]]:
    """Return the statistics of each name along `dim`, from the variables that begin with `prefix`."""
    if dim not in filtered.coords:
        return {}
    arrays = {key: filtered[prefix + key].values for key in STATISTICS}
    return {
        name: {key: for_json(each[..., row]) for key, each in arrays.items()}
        for row, name in enumerate(filtered[dim].values)
    }


def _series_json(filtered: xr.Dataset) -> dict[str, Any]:
    """Describe one series at its final time and, if it was smoothed, along its whole path."""
    last = filtered.isel(time=-1)
    past = [time for time in np.asarray(last.coords.get("past_time", [])) if time <= last["time"]]
    result: dict[str, Any] = {
        "time": float(last["time"]),
        "species": _species_json(last, ""),
        "parameters": _statistics_json(last, "parameter_", "parameter"),
        "past": {
            np.format_float_positional(time, trim="-"): _species_json(last.sel(past_time=time), "past_")
            for time in past
        },
        "diagnostics": {name: last[name].item() for name in _DIAGNOSTICS if name in last},
    }
    if "running_log_likelihood" in filtered:
        result["log_likelihood"] = float(last["running_log_likelihood"])
    if "quantity" in filtered.coords:
        result["derived"] = _statistics_json(last, "derived_", "quantity")
    if filtered.attrs["smoothed"]:
        result["path"] = {
            "time": filtered["time"].values.tolist(),
            "species": _statistics_json(filtered, "", "species"),
        }
        if "quantity" in filtered.coords:
            result["path"]["derived"] = _statistics_json(filtered, "derived_", "quantity")
    return result


def as_json(filtered: xr.Dataset) -> dict[str, Any]:
    """Return the object that --json prints. Several series go under the key "series", by label."""
    each = {label: _series_json(one) for label, one in _each_series(filtered).items()}
    about = {key: value for key, value in filtered.attrs.items() if key != "model"}
    about["log_likelihood"] = float(filtered["log_likelihood"])
    if "series" not in filtered.dims:
        return each[""] | about
    # The series share their parameters, and the estimate after the last series rests on all the data.
    parameters = next(reversed(each.values()))["parameters"]
    return {"parameters": parameters, "series": each} | about


def print_summary(filtered: xr.Dataset, model: Model) -> None:
    """Print a table of the final estimates, and the diagnostics, for each of the first few series."""
    count = filtered.sizes.get("series", 1)
    observed_species = len(model.observed)  # their columns come first
    for label, one in _each_series(
        filtered.isel(series=slice(_MAX_SERIES_SHOWN), missing_dims="ignore")
    ).items():
        if count > 1:
            copies = f", {int(one['individuals']):,} individual(s)" if "individuals" in one else ""
            terminal.out.print(f"Series {label!r}{copies}:")
        cells = one.get("data_low", one["data_value"]).values
        readings = np.count_nonzero(~np.isnan(cells[:, observed_species:]))
        _print_series(_series_json(one) | filtered.attrs, int(readings))
    more = (
        f" (the first {_MAX_SERIES_SHOWN} are shown; --out or --json gives all)"
        if count > _MAX_SERIES_SHOWN
        else ""
    )
    if "posterior_draws" in filtered:
        terminal.out.print("\n--out, --json or --plot gives the whole path of every series")
    elif count > 1:
        terminal.out.print(
            f"\nLog-likelihood of all {count:,} series: {float(filtered['log_likelihood']):.5f}{more}"
        )


def _print_series(result: dict[str, Any], readings: int) -> None:
    """Print one series, given its JSON merged with the result's attributes, and its number of readings."""
    diagnostics = result["diagnostics"]
    method = f"{result['particles']:,} particles, seed {result['seed']}" if "particles" in result else "exact"
    seen = [f"{diagnostics['jumps']:,} observed jumps"] if diagnostics["jumps"] or not readings else []
    seen += [f"{readings:,} readings"] if readings else []
    terminal.out.print(f"At time {result['time']:g}, after {' and '.join(seen)} ({method}):")
    derived = {
        name: estimate for name, estimate in result.get("derived", {}).items() if estimate["mean"] is not None
    }
    estimates = result["species"] | derived | result["parameters"]
    estimates |= {
        f"{name} at time {time}": estimate
        for time, species in result["past"].items()
        for name, estimate in species.items()
    }
    rows = [
        [
            name,
            f"{estimate['mean']:.5g}",
            f"{estimate['sd']:.4g}",
            f"{estimate['lower']:.5g} to {estimate['upper']:.5g}" if "lower" in estimate else "",
        ]
        for name, estimate in estimates.items()
    ]
    if rows:
        terminal.print_table(["", "mean", "sd", "68% interval"], terminal.abridged(rows))
    if "posterior_draws" in diagnostics:
        terminal.out.print(f"Averaged over {diagnostics['posterior_draws']:,} draws from the posterior")
        return
    decimals = 2 if "particles" in result else 5  # further digits of a particle estimate would be noise
    averaged = " (averaged over the priors)" if result["parameters"] else ""
    terminal.out.print(f"Log-likelihood: {result['log_likelihood']:.{decimals}f}{averaged}")
    if "particles" in result:
        ess = f"{diagnostics['ess']:,.0f} at the end, {diagnostics['lowest_ess']:,.0f} at its lowest"
        terminal.out.print(f"Effective sample size: {ess}; resamplings: {diagnostics['resamplings']:,}")
    elif "states" in diagnostics:
        terminal.out.print(
            f"Hidden states: at most {diagnostics['states']:,}; mass dropped: {diagnostics['lost_mass']:.1e}"
        )


def save(filtered: xr.Dataset, path: Path) -> None:
    """Write the whole result as Zarr or, for any other suffix, a CSV row for each series and time."""
    if path.suffix.lower() == ".zarr":
        from ..store.create import write_dataset

        write_dataset(filtered, path)
        return
    series = filtered.sizes.get("series", 1)
    columns = {}
    if "series" in filtered.dims:
        # Other names start with a letter or an underscore, so only a label could be taken for a formula.
        labels = [spreadsheet_text(label) for label in filtered["series"].values]
        columns["series"] = np.repeat(labels, filtered.sizes["time"])
    columns["time"] = np.tile(filtered["time"].values, series)
    for prefix, dim in (("", "species"), ("derived_", "quantity"), ("parameter_", "parameter")):
        for row, name in enumerate(filtered[dim].values if dim in filtered.coords else []):
            columns |= {
                f"{name}_{key}": filtered[prefix + key].values[..., row].ravel() for key in STATISTICS
            }
    columns |= {
        name: filtered[name].values.ravel() for name in ("running_log_likelihood", "ess") if name in filtered
    }
    pd.DataFrame(columns)[own_times(filtered).ravel()].to_csv(path, index=False, lineterminator="\n")
