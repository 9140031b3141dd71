"""A filter's result as JSON, as a summary, or as a file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crnpf import Model
from crnpf.results.summary import STATISTICS

from .. import terminal

_DIAGNOSTICS = (
    "jumps",
    "ess",
    "lowest_ess",
    "resamplings",
    "jumps_resampled",
    "distinct_parameters",
    "lost_mass",
    "states",
)


def _final(fit: xr.Dataset) -> xr.Dataset:
    return fit.isel(time=-1, law_time=-1)


def _laws(state: xr.Dataset, prefix: str) -> dict[str, Any]:
    laws: dict[str, dict[str, Any]] = {}
    for row, name in enumerate(state["species"].values):
        pmf = state[f"{prefix}pmf"].values[row]
        laws[name] = {key: float(state[prefix + key][row]) for key in STATISTICS if prefix + key in state}
        laws[name]["pmf"] = dict(
            zip(map(str, state["count"].values[pmf > 0]), pmf[pmf > 0].tolist(), strict=True)
        )
    return laws


def as_json(fit: xr.Dataset) -> dict[str, Any]:
    last = _final(fit)
    parameters, past = (np.asarray(last.coords.get(name, [])) for name in ("parameter", "past_time"))
    return {
        "time": float(last["time"]),
        "log_likelihood": float(last["log_likelihood"]),
        "species": _laws(last, ""),
        "parameters": {
            name: {key: float(last[f"parameter_{key}"][row]) for key in STATISTICS}
            for row, name in enumerate(parameters)
        },
        "past": {
            np.format_float_positional(time, trim="-"): _laws(last.sel(past_time=time), "past_")
            for time in past
        },
        "diagnostics": {name: last[name].item() for name in _DIAGNOSTICS if name in last},
        **fit.attrs,
    }


def print_summary(fit: xr.Dataset) -> None:
    result = as_json(fit)
    facts = result["diagnostics"]
    method = f"{result['particles']:,} particles, seed {result['seed']}" if "particles" in result else "exact"
    terminal.out.print(f"At time {result['time']:g}, after {facts['jumps']:,} observed jumps ({method}):")
    estimates = result["species"] | result["parameters"]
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
            f"Hidden states: at most {facts['states']:,}; mass lost at the edge: {facts['lost_mass']:.1e}"
        )


def save(fit: xr.Dataset, model: Model, path: Path) -> None:
    if path.suffix.lower() == ".zarr":
        from ..store.create import write_dataset

        write_dataset(fit.assign_attrs(model=json.dumps(model.to_dict())), path)
        return
    # Names are letters, digits and underscores, so no cell can be a formula.
    columns = {"time": fit["time"].values}
    for prefix, dim in (("", "species"), ("parameter_", "parameter")):
        for row, name in enumerate(fit[dim].values if dim in fit.coords else []):
            columns |= {f"{name}_{key}": fit[prefix + key].values[:, row] for key in STATISTICS}
    columns |= {name: fit[name].values for name in ("running_log_likelihood", "ess") if name in fit}
    pd.DataFrame(columns).to_csv(path, index=False, lineterminator="\n")
