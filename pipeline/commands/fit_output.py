"""A filter's result as JSON, as a summary, or as a file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crnpf.results.fit import one_series, own_times
from crnpf.results.summary import STATISTICS

from .. import terminal
from ..views.table import spreadsheet_text
from .shared import for_json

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

_SERIES_SHOWN = 5


def _each_series(fit: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each at its own times, and with the laws of its last. A single series has an empty label."""
    each = [one_series(fit, index) for index in range(fit.sizes.get("series", 1))]
    return {one["series"].item() if "series" in one.coords else "": one for one in each}


def _laws(state: xr.Dataset, prefix: str) -> dict[str, Any]:
    laws: dict[str, dict[str, Any]] = {}
    for row, name in enumerate(state["species"].values):
        pmf = state[f"{prefix}pmf"].values[row]
        laws[name] = {key: float(state[prefix + key][row]) for key in STATISTICS if prefix + key in state}
        laws[name]["pmf"] = dict(
            zip(map(str, state["count"].values[pmf > 0]), pmf[pmf > 0].tolist(), strict=True)
        )
    return laws


def _statistics(fit: xr.Dataset, prefix: str, dim: str) -> dict[str, dict[str, Any]]:
    arrays = {key: fit[prefix + key].values for key in STATISTICS} if dim in fit.coords else {}
    return {
        name: {key: for_json(each[..., row]) for key, each in arrays.items()}
        for row, name in enumerate(fit[dim].values if arrays else ())
    }


def _series_json(fit: xr.Dataset) -> dict[str, Any]:
    last = fit.isel(time=-1)
    past = [time for time in np.asarray(last.coords.get("past_time", [])) if time <= last["time"]]
    result = {
        "time": float(last["time"]),
        "species": _laws(last, ""),
        "parameters": _statistics(last, "parameter_", "parameter"),
        "past": {
            np.format_float_positional(time, trim="-"): _laws(last.sel(past_time=time), "past_")
            for time in past
        },
        "diagnostics": {name: last[name].item() for name in _DIAGNOSTICS if name in last},
    }
    if "running_log_likelihood" in fit:
        result["log_likelihood"] = float(last["running_log_likelihood"])
    if "quantity" in fit.coords:
        result["derived"] = _statistics(last, "derived_", "quantity")
    if fit.attrs["smoothed"]:
        result["path"] = {"time": fit["time"].values.tolist(), "species": _statistics(fit, "", "species")}
    return result


def as_json(fit: xr.Dataset) -> dict[str, Any]:
    each = {label: _series_json(one) for label, one in _each_series(fit).items()}
    about = {key: value for key, value in fit.attrs.items() if key != "model"}
    about["log_likelihood"] = float(fit["log_likelihood"])
    if "series" not in fit.dims:
        return each[""] | about
    parameters = next(reversed(each.values()))["parameters"]
    return {"parameters": parameters, "series": each} | about


def print_summary(fit: xr.Dataset) -> None:
    count = fit.sizes.get("series", 1)
    for label, one in _each_series(fit.isel(series=slice(_SERIES_SHOWN), missing_dims="ignore")).items():
        if count > 1:
            copies = f", {int(one['individuals']):,} individual(s)" if "individuals" in one else ""
            terminal.out.print(f"Series {label!r}{copies}:")
        cells = one.get("data_low", one["data_value"]).values
        readings = np.count_nonzero(~np.isnan(cells[:, len(json.loads(fit.attrs["model"])["observed"]) :]))
        _print_series(_series_json(one) | fit.attrs, int(readings))
    more = (
        f" (the first {_SERIES_SHOWN} are shown; --out or --json gives all)" if count > _SERIES_SHOWN else ""
    )
    if "posterior_draws" in fit:
        terminal.out.print("\n--out, --json or --plot gives the whole path of every series")
    elif count > 1:
        terminal.out.print(
            f"\nLog-likelihood of all {count:,} series: {float(fit['log_likelihood']):.5f}{more}"
        )


def _print_series(result: dict[str, Any], readings: int) -> None:
    facts = result["diagnostics"]
    method = f"{result['particles']:,} particles, seed {result['seed']}" if "particles" in result else "exact"
    seen = [f"{facts['jumps']:,} observed jumps"] if facts["jumps"] or not readings else []
    seen += [f"{readings:,} readings"] if readings else []
    terminal.out.print(f"At time {result['time']:g}, after {' and '.join(seen)} ({method}):")
    derived = {name: law for name, law in result.get("derived", {}).items() if law["mean"] is not None}
    estimates = result["species"] | derived | result["parameters"]
    estimates |= {
        f"{name} at time {time}": law for time, laws in result["past"].items() for name, law in laws.items()
    }
    rows = [
        [
            name,
            f"{law['mean']:.5g}",
            f"{law['sd']:.4g}",
            f"{law['lower']:.5g} to {law['upper']:.5g}" if "lower" in law else "",
        ]
        for name, law in estimates.items()
    ]
    terminal.print_table(["", "mean", "sd", "68% interval"], rows)
    if "posterior_draws" in facts:
        terminal.out.print(f"Averaged over {facts['posterior_draws']:,} draws from the posterior")
        return
    terminal.out.print(f"Log-likelihood: {result['log_likelihood']:.{2 if 'particles' in result else 5}f}")
    if "particles" in result:
        ess = f"{facts['ess']:,.0f} at the end, {facts['lowest_ess']:,.0f} at its lowest"
        terminal.out.print(f"Effective sample size: {ess}; resamplings: {facts['resamplings']:,}")
    else:
        terminal.out.print(
            f"Hidden states: at most {facts['states']:,}; mass dropped: {facts['lost_mass']:.1e}"
        )


def save(fit: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() == ".zarr":
        from ..store.create import write_dataset

        write_dataset(fit, path)
        return
    # Names are letters, digits and underscores, so only a label could be a formula.
    series = fit.sizes.get("series", 1)
    columns = (
        {"series": np.repeat(list(map(spreadsheet_text, fit["series"].values)), fit.sizes["time"])}
        if "series" in fit.dims
        else {}
    )
    columns["time"] = np.tile(fit["time"].values, series)
    for prefix, dim in (("", "species"), ("derived_", "quantity"), ("parameter_", "parameter")):
        for row, name in enumerate(fit[dim].values if dim in fit.coords else []):
            columns |= {f"{name}_{key}": fit[prefix + key].values[..., row].ravel() for key in STATISTICS}
    columns |= {name: fit[name].values.ravel() for name in ("running_log_likelihood", "ess") if name in fit}
    pd.DataFrame(columns)[own_times(fit).ravel()].to_csv(path, index=False, lineterminator="\n")
