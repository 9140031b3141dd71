"""The command `crnpf simulate`: simulate paths of a model, and write them as a table.

It calls `crnpf.simulate`. The table has a row for each event or, with --every, for each time on a regular
grid. `crnpf filter` and `crnpf infer` can read it as data.
"""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.console import Console

import crnpf
from crnpf.base.arguments import finite_number, generator, regular_times, whole_number
from crnpf.engines.simulation.gillespie import STEP

from .. import terminal
from ..views.table import spreadsheet_text
from .outputs import prepare_outputs, saving_afterwards
from .shared import model_from_arguments, seed_from_arguments, shortened_list

_MAX_NAMES_SHOWN = 20  # in the line about the final state
_MAX_PATHS = 1_000_000  # when each path is a separate call of `crnpf.simulate`, and all are kept in memory


def main(arguments: Namespace) -> int:
    """Simulate, write the table to --out or to standard output, and print a summary."""
    model = model_from_arguments(arguments)
    seed = seed_from_arguments(arguments)
    if arguments.only_observed and not (model.observed or (model.readings and arguments.every)):
        raise crnpf.InputError(
            "--only-observed needs observed species, or readings and --every; name species with --observed"
        )
    prepare_outputs(arguments, (".csv", ".tsv", ".txt"))
    with terminal.progress(at_first="Simulating (the first run compiles)"):
        results = _simulate(model, arguments, seed)

    def write_table(path: Path | None) -> None:
        table = _concatenate_paths([_table(each, model, arguments) for each in results], results, arguments)
        separator = "\t" if path and path.suffix.lower() == ".tsv" else ","
        table.to_csv(path or sys.stdout, sep=separator, lineterminator="\n", index=False)

    summary = _summary(results[0], model, arguments.paths, seed)
    # Without --out, the table takes standard output.
    console = terminal.out if arguments.out else terminal.err
    with saving_afterwards(arguments, write_table, results[0], None if arguments.json else console):
        if arguments.json:
            print(json.dumps(summary))
        else:
            if not arguments.out:
                write_table(None)
            _print_summary(summary, model, arguments, console)
    return 0


def _summary(result: xr.Dataset, model: crnpf.Model, paths: int | None, seed: int) -> dict[str, Any]:
    """Return the object that --json prints: the number of events and the final state of the first path."""
    first = result.isel(path=0, missing_dims="ignore")
    summary: dict[str, Any] = {"time": float(first["time"][-1]), "seed": seed}
    if "reaction" in first:
        summary["events"] = int((first["reaction"] >= 0).sum())
        if model.step:
            summary["steps"] = int((first["reaction"] == STEP).sum())
    if paths:
        summary["paths"] = paths
    summary["species"] = first["count"].isel(time=-1).to_series().to_dict()
    summary["parameters"] = (
        first["parameter_value"].to_series().to_dict() if "parameter_value" in first else {}
    )
    if model.derived:
        summary["derived"] = {
            name: value if np.isfinite(value) else None
            for name, value in first["derived"].isel(time=-1).to_series().items()
        }
    return summary


def _print_summary(
    summary: dict[str, Any], model: crnpf.Model, arguments: Namespace, console: Console
) -> None:
    final = (summary["species"] or summary.get("derived", {})) | summary["parameters"]
    shown = [f"{name}={value:.15g}" for name, value in final.items() if value is not None]
    state = shortened_list(shown, _MAX_NAMES_SHOWN)
    counted = [f"{summary[name]:,} {name}" for name in ("events", "steps") if summary.get(name)]
    what = f"{arguments.paths:,} paths" if arguments.paths else " and ".join(counted) or "One path"
    ending = "the first ending" if arguments.paths else "ending"
    console.print(f"{what} up to time {summary['time']:g} (seed {summary['seed']}), {ending} at {state}")
    if model.readings and arguments.every is None:
        console.print("No readings were drawn; --every DT draws them.")


def _simulate(model: crnpf.Model, arguments: Namespace, seed: int) -> list[xr.Dataset]:
    """Simulate the paths, as one Dataset on a common grid or as one Dataset of events for each path.

    --every gives the grid, unless the table is meant for a filter that needs every jump of an observed
    species.
    """
    needs_every_jump = model.observed and (model.readings or arguments.only_observed)
    if arguments.every is not None and not needs_every_jump:
        times = regular_times("--every", arguments.every, 0, finite_number("--t-end", arguments.t_end))
        return [crnpf.simulate(model, t_end=arguments.t_end, times=times, paths=arguments.paths, seed=seed)]
    if arguments.paths is None:
        return [crnpf.simulate(model, t_end=arguments.t_end, every=arguments.every, seed=seed)]
    rng = generator(seed)
    paths = whole_number("--paths", arguments.paths, _MAX_PATHS)
    return [
        crnpf.simulate(model, t_end=arguments.t_end, every=arguments.every, seed=rng) for _ in range(paths)
    ]


def _table(result: xr.Dataset, model: crnpf.Model, arguments: Namespace) -> pd.DataFrame:
    """Return a table of one result: the time, the counts and derived quantities, the inputs and the readings.

    If a reading has the name of a species, the true count goes in the column NAME_true.
    """

    def columns(variable: str, dim: str) -> dict[str, np.ndarray]:
        if variable not in result:
            return {}
        values = result[variable].values
        return {name: values[..., column].ravel() for column, name in enumerate(result[dim].values)}

    readings = columns("reading", "column")
    truth = columns("count", "species") | columns("derived", "quantity")
    cells: dict[str, Any] = {"time": np.tile(result["time"].values, result.sizes.get("path", 1))}
    for name, values in truth.items():
        if name in model.observed or not arguments.only_observed:
            cells[f"{name}_true" if name in readings else name] = values
    for name in model.inputs:
        cells[name] = model.parameters[name]
    for name, values in readings.items():
        whole = (np.isnan(values) | ((values % 1 == 0) & (np.abs(values) < 2**53))).all()
        cells[spreadsheet_text(name)] = pd.array(values, dtype="Int64") if whole else values
    frame = pd.DataFrame(cells)
    # Drop the events that change no observed species. A filter would take such a row for a row of readings,
    # and reset the accumulators there. The rows of readings, and the last row, have reaction -1.
    if "reaction" in result and (arguments.only_observed or readings):
        jumps = np.diff(frame[list(model.observed)].to_numpy(), axis=0).any(axis=1)
        frame = frame[np.append(True, jumps) | (result["reaction"].values == -1)]
    return frame


def _concatenate_paths(
    frames: list[pd.DataFrame], results: list[xr.Dataset], arguments: Namespace
) -> pd.DataFrame:
    """Join the tables of `results` and, with --paths, add a first column that numbers the paths from 1."""
    table = pd.concat(frames)
    if arguments.paths:
        lengths = (
            [len(frame) for frame in frames] if "path" not in results[0].dims else results[0].sizes["time"]
        )
        name = "path" if "series" in table else "series"
        table.insert(0, name, np.repeat(np.arange(1, arguments.paths + 1), lengths))
    return table
