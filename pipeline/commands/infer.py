"""The command `crnpf infer`: sample the posterior of the unknown parameters, given the user's data.

It calls `crnpf.infer` in this process, and prints the posterior's summary, the log evidence and any forecast,
as tables or as JSON. To spread a fit over a cluster, use `crnpf run experiment=fit` instead.
"""

import functools
import json
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

import crnpf
from crnpf.analysis.finished_fit import INTERRUPTED
from crnpf.model.subscripts import by_stem
from crnpf.results.forecast import FORECAST_STATISTICS, describe_forecast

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

_MAX_FORECAST_ROWS = 30  # in a printed table, which should fit on a screen


def main(arguments: Namespace) -> int:
    """Read the model and the data, sample the posterior, and print or save it."""
    model = model_from_arguments(arguments)
    seed = seed_from_arguments(arguments)
    data = data_from_arguments(arguments, model)
    prepare_outputs(arguments)
    options = {
        name: getattr(arguments, name)
        for name in ("t_end", "every", "ess", "method", "threads", "budget", "cut_explosions")
    }
    with terminal.progress() as progress:
        posterior = crnpf.infer(model, data, seed=seed, progress=progress, **options)
    posterior.attrs["seed"] = seed
    console = None if arguments.json else terminal.out
    with saving_afterwards(arguments, functools.partial(_save, posterior), posterior, console):
        _print_result(posterior, model, data, arguments)
    if INTERRUPTED in posterior.attrs["warnings"]:
        raise KeyboardInterrupt  # so that the exit status tells of it
    return 0


def _print_result(
    posterior: xr.DataTree, model: crnpf.Model, data: Sequence[crnpf.Observations], arguments: Namespace
) -> None:
    result = _as_json(posterior)
    if arguments.json:
        print(json.dumps(result | {"read": describe_data(data)}, allow_nan=False), flush=True)
        return
    terminal.out.print(describe_data(data))
    _print_summary(result)
    print_series_parameters(result)
    if "forecast" in result:
        _print_forecast(result["forecast"])
    elif model.observed and arguments.t_end is not None and arguments.t_end > max(each.end for each in data):
        terminal.out.print(
            f"No forecast: {', '.join(model.observed)} is observed continuously, so it is taken to have no "
            "jump between the last row and --t-end."
        )


def _as_json(posterior: xr.DataTree) -> dict[str, Any]:
    """Return the result's attributes, the summary of each parameter, and that of any forecast."""
    result = fit_as_json(posterior)
    if "predictions" in posterior.children:
        forecast = describe_forecast(posterior["predictions"].to_dataset())
        result["forecast"] = {
            name: _column_as_json(column.dropna("row")) for name, column in forecast.items()
        }
    return result


def _column_as_json(column: xr.DataArray) -> dict[str, list[Any]]:
    """Return the forecast of one column as lists with an entry for each row: its time and its statistics."""
    rows = {name: column[name].values.tolist() for name in ("series", "time") if name in column.coords}
    return rows | dict(zip(FORECAST_STATISTICS, for_json(column.values), strict=True))


def _print_forecast(forecast: dict[str, dict[str, list[Any]]]) -> None:
    for names in by_stem(forecast).values():
        shown = max(_MAX_FORECAST_ROWS // max(len(forecast[names[0]]["time"]), 1), 1)
        _print_columns({name: forecast[name] for name in names[:shown]})
        if names[shown:]:
            terminal.out.print(
                f"--json gives {len(names) - shown:,} more, up to {terminal.printable(names[-1])}"
            )


def _print_columns(forecast: dict[str, dict[str, list[Any]]]) -> None:
    for name, column in forecast.items():
        count = len(column["time"])
        labels = column.get("series")
        cells = {
            key: [_format_number(each) for each in column[key][:_MAX_FORECAST_ROWS]]
            for key in FORECAST_STATISTICS
        }
        table = {"series": labels[:_MAX_FORECAST_ROWS]} if labels else {}
        table["time"] = [f"{time:.8g}" for time in column["time"][:_MAX_FORECAST_ROWS]]
        table |= {key: cells[key] for key in ("mean", "sd")}
        for level in (68, 95):
            ends = zip(cells[f"lower_{level}"], cells[f"upper_{level}"], strict=True)
            table[f"{level}% interval"] = [f"{low} to {high}" for low, high in ends]
        more = (
            f" (the first {_MAX_FORECAST_ROWS} of {count:,} rows; --json gives all)"
            if count > _MAX_FORECAST_ROWS
            else ""
        )
        terminal.out.print(f"\nThe forecast of {terminal.printable(name)}{more}:")
        terminal.print_table(list(table), zip(*table.values(), strict=True))


def _format_number(value: float | None) -> str:
    """Format a statistic of a forecast, where None stands for one that is not finite."""
    if value is None:
        return "unbounded"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def _print_summary(result: dict[str, Any]) -> None:
    terminal.out.print(f"The posterior, from {describe_likelihoods(result)}:")
    header = ["", "mean", "sd", "95% interval", "effective draws", "R-hat"]
    print_parameters(header, result, _summary_row)
    terminal.out.print(f"Log evidence: {result['log_evidence']:.3f} +- {result['log_evidence_error']:.3f}")


def _summary_row(name: str, summary: dict[str, Any]) -> list[str]:
    if summary["mean"] is None:
        return [name, "undefined"]
    return [
        name,
        f"{summary['mean']:.5g}",
        f"{summary['sd']:.3g}",
        f"{summary['lower_95']:.4g} to {summary['upper_95']:.4g}",
        f"{summary['ess']:,.0f}",
        f"{summary['r_hat']:.3f}",
    ]


def _save(posterior: xr.DataTree, path: Path) -> None:
    """Write the whole result to a .zarr path, or to a .csv path the draws, derived ones included."""
    if path.suffix.lower() == ".zarr":
        from ..store.create import write_dataset

        write_dataset(posterior, path)
    else:
        groups = [posterior[name].to_dataset() for name in ("posterior", "derived") if name in posterior]
        xr.merge(groups).to_dataframe().to_csv(path, lineterminator="\n")
