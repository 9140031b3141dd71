"""A filter's result as JSON, as a summary, or as a file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crnpf.results.summary import STATISTICS

from .. import terminal
from ..views.table import spreadsheet_text

_DIAGNOSTICS = (
    "jumps",
    "individuals",
    "ess",
    "lowest_ess",
    "resamplings",
    "jumps_resampled",
    "distinct_parameters",
    "smoothing_ess",
    "lost_mass",
    "states",
)

_SERIES_SHOWN = 5


def _each_series(fit: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each at its own times, and with the laws of its last. A single series has an empty label."""
    found = {}
    for index in range(fit.sizes.get("series", 1)):
        one = fit.isel(series=index, missing_dims="ignore")
        one = one.isel(time=np.flatnonzero(~np.isnan(one["running_log_likelihood"].values)))
        found[one["series"].item() if "series" in one.coords else ""] = one.sel(
            law_time=one["time"].values[-1]
        )
    return found


def _laws(state: xr.Dataset, prefix: str) -> dict[str, Any]:
    laws: dict[str, dict[str, Any]] = {}
    for row, name in enumerate(state["species"].values):
        pmf = state[f"{prefix}pmf"].values[row]
        laws[name] = {key: float(state[prefix + key][row]) for key in STATISTICS if prefix + key in state}
        laws[name]["pmf"] = dict(
            zip(map(str, state["count"].values[pmf > 0]), pmf[pmf > 0].tolist(), strict=True)
        )
    return laws


def _for_json(values: np.ndarray) -> Any:
    """It has no NaN, so what is not finite is None."""
    plain = np.array(values, object)
    plain[~np.isfinite(values)] = None
    return plain.tolist()


def _statistics(fit: xr.Dataset, prefix: str, dim: str) -> dict[str, dict[str, Any]]:
    arrays = {key: fit[prefix + key].values for key in STATISTICS} if dim in fit.coords else {}
    return {
        name: {key: _for_json(each[..., row]) for key, each in arrays.items()}
        for row, name in enumerate(fit[dim].values if arrays else ())
    }


def _series_json(fit: xr.Dataset) -> dict[str, Any]:
    last = fit.isel(time=-1)
    past = [time for time in np.asarray(last.coords.get("past_time", [])) if time <= last["time"]]
    result = {
        "time": float(last["time"]),
        "log_likelihood": float(last["running_log_likelihood"]),
        "species": _laws(last, ""),
        "parameters": _statistics(last, "parameter_", "parameter"),
        "past": {
            np.format_float_positional(time, trim="-"): _laws(last.sel(past_time=time), "past_")
            for time in past
        },
        "diagnostics": {name: last[name].item() for name in _DIAGNOSTICS if name in last},
    }
    if "quantity" in fit.coords:
        result["derived"] = _statistics(last, "derived_", "quantity")
    if fit.attrs["smoothed"]:
        result["path"] = {"time": fit["time"].values.tolist(), "species": _statistics(fit, "", "species")}
    return result


def as_json(fit: xr.Dataset) -> dict[str, Any]:
    each = {label: _series_json(one) for label, one in _each_series(fit).items()}
    about = {key: value for key, value in fit.attrs.items() if key != "model"}
    if "series" not in fit.dims:
        return each[""] | about
    parameters = next(reversed(each.values()))["parameters"]
    return {"log_likelihood": float(fit["log_likelihood"]), "parameters": parameters, "series": each} | about


def print_summary(fit: xr.Dataset) -> None:
    count = fit.sizes.get("series", 1)
    for label, one in _each_series(fit.isel(series=slice(_SERIES_SHOWN), missing_dims="ignore")).items():
        if count > 1:
            copies = f", {int(one['individuals']):,} individual(s)" if "individuals" in one else ""
            terminal.out.print(f"Series {label!r}{copies}:")
        cells = one.get("data_low", one["data_value"]).values
        readings = np.count_nonzero(~np.isnan(cells[:, len(json.loads(fit.attrs["model"])["observed"]) :]))
        _print_series(_series_json(one) | fit.attrs, int(readings))
    if count > 1:
        more = f" (the first {_SERIES_SHOWN} are shown; --out or --json gives all)" * (count > _SERIES_SHOWN)
        terminal.out.print(
            f"\nLog-likelihood of all {count:,} series: {float(fit['log_likelihood']):.5f}{more}"
        )


def _print_series(result: dict[str, Any], readings: int) -> None:
    facts = result["diagnostics"]
    method = f"{result['particles']:,} particles, seed {result['seed']}" if "particles" in result else "exact"
    seen = [f"{facts['jumps']:,} observed jumps"] * bool(facts["jumps"] or not readings) + [
        f"{readings:,} readings"
    ] * bool(readings)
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
    pd.DataFrame(columns).dropna(subset="running_log_likelihood").to_csv(
        path, index=False, lineterminator="\n"
    )
