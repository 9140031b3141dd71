"""The command `crnpf maximize`: the maximum-likelihood estimate, with its intervals and any profiles.

It calls `crnpf.maximize` in this process, and prints the result as a table or as JSON. To spread the work
over a cluster, use `crnpf run experiment=maximize` instead.
"""

import functools
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

import crnpf
from crnpf.analysis.finished_maximum import INTERRUPTED

from .. import terminal
from .outputs import prepare_outputs, saving_afterwards
from .shared import (
    data_from_arguments,
    describe_data,
    describe_likelihoods,
    fit_as_json,
    for_json,
    model_from_arguments,
    print_parameters,
    print_series_parameters,
    seed_from_arguments,
)


def main(arguments: Namespace) -> int:
    """Read the model and the data, maximize the likelihood, and print or save the result."""
    model = model_from_arguments(arguments)
    seed = seed_from_arguments(arguments)
    data = data_from_arguments(arguments, model)
    prepare_outputs(arguments)
    options = {
        name: getattr(arguments, name)
        for name in ("profile", "t_end", "method", "threads", "budget", "cut_explosions")
    }
    with terminal.progress() as progress:
        maximum = crnpf.maximize(model, data, seed=seed, progress=progress, **options)
    maximum.attrs["seed"] = seed
    console = None if arguments.json else terminal.out
    with saving_afterwards(arguments, functools.partial(_save, maximum), maximum, console):
        result = fit_as_json(maximum) | {"profiles": _profiles_as_json(maximum)}
        if arguments.json:
            print(json.dumps(result | {"read": describe_data(data)}, allow_nan=False), flush=True)
        else:
            terminal.out.print(describe_data(data))
            _print_estimates(result)
            print_series_parameters(result)
    if INTERRUPTED in maximum.attrs["warnings"]:
        raise KeyboardInterrupt  # so that the exit status tells of it
    return 0


def _profiles_as_json(maximum: xr.DataTree) -> dict[str, dict[str, Any]]:
    if "profiles" not in maximum.children:
        return {}
    points = maximum["profiles"].to_dataset()[["value", "log_likelihood", "log_likelihood_error"]]
    return {
        name: {
            str(key): for_json(each.values)
            for key, each in points.sel(parameter=name).dropna("point").items()
        }
        for name in points["parameter"].values
    }


def _print_estimates(result: dict[str, Any]) -> None:
    def row_of(name: str, found: dict[str, Any]) -> list[str]:
        ends = [_number(found[key], 4) for key in ("lower_95", "upper_95")]
        source = "by its profile" if name in result["profiles"] else ""
        return [
            name,
            _number(found["estimate"], 5),
            _number(found["standard_error"], 3),
            " to ".join(ends),
            source,
        ]

    terminal.out.print(f"The maximum, from {describe_likelihoods(result)}:")
    print_parameters(["", "estimate", "standard error", "95% interval", ""], result, row_of)
    error = f" +- {result['log_likelihood_error']:.3f}" if result["log_likelihood_error"] else ""
    terminal.out.print(f"Log-likelihood: {result['log_likelihood']:.3f}{error}; AIC: {result['aic']:.2f}")


def _number(value: float | None, digits: int) -> str:
    return "none" if value is None else f"{value:.{digits}g}"


def _save(maximum: xr.DataTree, path: Path) -> None:
    """Write the whole result to a .zarr path, or to a .csv path the estimates, derived ones included."""
    if path.suffix.lower() == ".zarr":
        from ..store.create import write_dataset

        write_dataset(maximum, path)
    else:
        groups = [maximum[name].to_dataset() for name in ("summary", "derived_summary") if name in maximum]
        xr.concat(groups, "parameter").to_dataframe().to_csv(path, lineterminator="\n")
