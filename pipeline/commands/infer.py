"""crnpf infer"""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

import crnpf
from crnpf.results.forecast import FORECAST_STATISTICS, describe_forecast

from .. import terminal
from .shared import (
    chosen_data,
    chosen_model,
    chosen_seed,
    for_json,
    prepare_outputs,
    save_plot,
    say_what_was_written,
    what_was_read,
)

_ROWS_SHOWN = 30  # of a forecast


def main(arguments: Namespace) -> int:
    model, seed = chosen_model(arguments), chosen_seed(arguments)
    data = chosen_data(arguments, model)
    prepare_outputs(arguments)
    options = {
        name: getattr(arguments, name)
        for name in ("t_end", "every", "ess", "method", "threads", "budget", "cut_explosions")
    }
    with terminal.progress() as progress:
        posterior = crnpf.infer(model, data, seed=seed, progress=progress, **options)
    posterior.attrs["seed"] = seed
    if arguments.out:
        _save(posterior, arguments.out)
    save_plot(posterior, arguments.plot)
    result = _as_json(posterior)
    if arguments.json:
        print(json.dumps(result | {"read": what_was_read(data)}, allow_nan=False))
    else:
        terminal.out.print(what_was_read(data))
        _print_summary(result)
        if "forecast" in result:
            _print_forecast(result["forecast"])
        elif (
            model.observed
            and arguments.t_end is not None
            and arguments.t_end > max(each.end for each in data)
        ):
            terminal.out.print(
                f"No forecast: {', '.join(model.observed)} is taken as seen, unchanged, up to --t-end."
            )
        say_what_was_written(arguments, terminal.out)
    return 0


def _as_json(posterior: xr.DataTree) -> dict[str, Any]:
    parameters = posterior["summary"].to_dataset().to_dataframe().to_dict("index")
    result = {str(key): value for key, value in posterior.attrs.items() if key != "model"}
    result["parameters"] = parameters
    if "predictions" in posterior.children:
        forecast = describe_forecast(posterior["predictions"].to_dataset())
        result["forecast"] = {
            name: _column_as_json(column.dropna("row")) for name, column in forecast.items()
        }
    return result


def _column_as_json(column: xr.DataArray) -> dict[str, list[Any]]:
    rows = {name: column[name].values.tolist() for name in ("series", "time") if name in column.coords}
    return rows | dict(zip(FORECAST_STATISTICS, for_json(column.values), strict=True))


def _print_forecast(forecast: dict[str, dict[str, list[Any]]]) -> None:
    for name, column in forecast.items():
        count, labels = len(column["time"]), column.get("series")
        cells = {key: [_number(each) for each in column[key][:_ROWS_SHOWN]] for key in FORECAST_STATISTICS}
        table = {"series": labels[:_ROWS_SHOWN]} if labels else {}
        table["time"] = [f"{time:.8g}" for time in column["time"][:_ROWS_SHOWN]]
        table |= {key: cells[key] for key in ("mean", "sd")}
        for level in (68, 95):
            ends = zip(cells[f"lower_{level}"], cells[f"upper_{level}"], strict=True)
            table[f"{level}% interval"] = [f"{low} to {high}" for low, high in ends]
        more = (
            f" (the first {_ROWS_SHOWN} of {count:,} rows; --json gives all)" if count > _ROWS_SHOWN else ""
        )
        terminal.out.print(f"\nThe forecast of {terminal.printable(name)}{more}:")
        terminal.print_table(list(table), zip(*table.values(), strict=True))


def _number(value: float | None) -> str:
    if value is None:
        return "unbounded"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def _print_summary(result: dict[str, Any]) -> None:
    method = f"of {result['particles']:,} particles" if "particles" in result else "solved exactly"
    terminal.out.print(
        f"The posterior, from {result['likelihoods']:,} likelihoods {method} (seed {result['seed']}):"
    )
    rows = [
        [
            name,
            f"{each['mean']:.5g}",
            f"{each['sd']:.3g}",
            f"{each['lower_95']:.4g} to {each['upper_95']:.4g}",
            f"{each['ess']:,.0f}",
            f"{each['r_hat']:.3f}",
        ]
        for name, each in result["parameters"].items()
    ]
    terminal.print_table(["", "mean", "sd", "95% interval", "effective draws", "R-hat"], rows)
    terminal.out.print(f"Log evidence: {result['log_evidence']:.3f} +- {result['log_evidence_error']:.3f}")


def _save(posterior: xr.DataTree, path: Path) -> None:
    if path.suffix.lower() == ".zarr":
        from ..store.create import write_dataset

        write_dataset(posterior, path)
    else:
        posterior["posterior"].to_dataset().to_dataframe().to_csv(path, lineterminator="\n")
