"""crnpf simulate"""

import json
import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import crnpf
from crnpf.base.arguments import finite_number, generator, regular_times, whole_number
from crnpf.simulation.gillespie import STEP

from .. import terminal
from ..views.table import spreadsheet_text
from .shared import chosen_model, chosen_seed, prepare_outputs, save_plot, say_what_was_written


def main(arguments: Namespace) -> int:
    model, seed = chosen_model(arguments), chosen_seed(arguments)
    if arguments.only_observed and not (model.observed or (model.readings and arguments.every)):
        raise crnpf.InputError(
            "--only-observed needs observed species, or readings and --every; name species with --observed"
        )
    prepare_outputs(arguments, (".csv", ".tsv", ".txt"))
    results = _simulate(model, arguments, seed)
    if arguments.out or not arguments.json:
        frames = [_table(each, model, arguments) for each in results]
        tabs = arguments.out and arguments.out.suffix.lower() == ".tsv"
        _with_labels(frames, results, arguments).to_csv(
            arguments.out or sys.stdout, sep="\t" if tabs else ",", lineterminator="\n", index=False
        )
    save_plot(results[0], arguments.plot)
    first = results[0].isel(path=0, missing_dims="ignore")
    summary: dict[str, Any] = {"time": float(first["time"][-1]), "seed": seed}
    if "reaction" in first:
        summary["events"] = int((first["reaction"] >= 0).sum())
        summary |= {"steps": int((first["reaction"] == STEP).sum())} if model.step else {}
    summary |= {"paths": arguments.paths} if arguments.paths else {}
    summary["species"] = first["count"].isel(time=-1).to_series().to_dict()
    summary["parameters"] = (
        first["parameter_value"].to_series().to_dict() if "parameter_value" in first else {}
    )
    if model.derived:
        summary["derived"] = {
            name: value if np.isfinite(value) else None
            for name, value in first["derived"].isel(time=-1).to_series().items()
        }
    if arguments.json:
        print(json.dumps(summary))
        return 0
    console = terminal.out if arguments.out else terminal.err
    state = ", ".join(
        f"{name}={value:.15g}" for name, value in (summary["species"] | summary["parameters"]).items()
    )
    counted = [f"{summary[name]:,} {name}" for name in ("events", "steps") if summary.get(name)]
    what = f"{arguments.paths:,} paths" if arguments.paths else " and ".join(counted) or "One path"
    console.print(
        f"{what} up to time {summary['time']:g} (seed {seed}), {'the first ' * bool(arguments.paths)}ending "
        f"at {state}"
    )
    if model.readings and arguments.every is None:
        console.print("No readings were drawn; --every DT draws them.")
    say_what_was_written(arguments, console)
    return 0


def _simulate(model: crnpf.Model, arguments: Namespace, seed: int) -> list[xr.Dataset]:
    """On a grid, unless a filter would need every jump. Then each path is a result of its own."""
    if arguments.every is not None and not (model.observed and (model.readings or arguments.only_observed)):
        times = regular_times("--every", arguments.every, 0, finite_number("--t-end", arguments.t_end))
        return [crnpf.simulate(model, t_end=arguments.t_end, times=times, paths=arguments.paths, seed=seed)]
    if arguments.paths is None:
        return [crnpf.simulate(model, t_end=arguments.t_end, every=arguments.every, seed=seed)]
    rng, paths = generator(seed), whole_number("--paths", arguments.paths, 1_000_000)
    return [
        crnpf.simulate(model, t_end=arguments.t_end, every=arguments.every, seed=rng) for _ in range(paths)
    ]


def _table(result: xr.Dataset, model: crnpf.Model, arguments: Namespace) -> pd.DataFrame:
    def columns(variable: str, dim: str) -> dict[str, np.ndarray]:
        if variable not in result:
            return {}
        values = result[variable].values
        return dict(zip(result[dim].values, values.reshape(-1, values.shape[-1]).T, strict=True))

    readings, truth = (
        columns("reading", "column"),
        columns("count", "species") | columns("derived", "quantity"),
    )
    frame = pd.DataFrame({"time": np.tile(result["time"].values, result.sizes.get("path", 1))})
    for name, values in truth.items():
        if name in model.observed or not arguments.only_observed:
            frame[f"{name}_true" if name in readings else name] = values
    for name in model.inputs:
        frame[name] = model.parameters[name]
    for name, values in readings.items():
        whole = (np.isnan(values) | ((values % 1 == 0) & (np.abs(values) < 2**53))).all()
        frame[spreadsheet_text(name)] = pd.array(values, dtype="Int64") if whole else values
    if "reaction" in result and (arguments.only_observed or readings):  # a row that is no jump would reset
        jumps = np.diff(frame[list(model.observed)].to_numpy(), axis=0).any(axis=1)
        frame = frame[np.append(True, jumps) | (result["reaction"].values == -1)]
    return frame


def _with_labels(frames: list[pd.DataFrame], results: list[xr.Dataset], arguments: Namespace) -> pd.DataFrame:
    table = pd.concat(frames)
    if arguments.paths:
        lengths = (
            [len(frame) for frame in frames] if "path" not in results[0].dims else results[0].sizes["time"]
        )
        table.insert(
            0,
            "path" if "series" in table else "series",
            np.repeat(np.arange(1, arguments.paths + 1), lengths),
        )
    return table
