"""crnpf infer"""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

import crnpf

from .. import terminal
from .shared import (
    PLOT_SUFFIXES,
    chosen_data,
    chosen_model,
    chosen_seed,
    prepare_output,
    save_plot,
    say_what_was_written,
    what_was_read,
)


def main(arguments: Namespace) -> int:
    model, seed = chosen_model(arguments), chosen_seed(arguments)
    data = chosen_data(arguments, model)
    prepare_output("--out", arguments.out, (".zarr", ".csv"), arguments)
    prepare_output("--plot", arguments.plot, PLOT_SUFFIXES, arguments)
    options = {
        name: getattr(arguments, name)
        for name in ("t_end", "ess", "method", "threads", "budget", "cut_explosions")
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
        say_what_was_written(arguments, terminal.out)
    return 0


def _as_json(posterior: xr.DataTree) -> dict[str, Any]:
    parameters = posterior["summary"].to_dataset().to_dataframe().to_dict("index")
    return {str(key): value for key, value in posterior.attrs.items() if key != "model"} | {
        "parameters": parameters
    }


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
