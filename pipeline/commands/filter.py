"""The command `crnpf filter`: estimate the hidden species from the user's data.

It calls `crnpf.particle_filter` or, with `--method exact`, `crnpf.exact_filter`. `filter_output` formats the
result.
"""

import functools
import json
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import crnpf
from crnpf.base.arguments import finite_number, regular_times
from crnpf.vector.team import usable_cores

from .. import terminal
from .filter_output import as_json, print_summary, save
from .outputs import prepare_outputs, saving_afterwards
from .shared import (
    data_from_arguments,
    describe_data,
    model_from_arguments,
    seed_from_arguments,
)


def main(arguments: Namespace) -> int:
    """Read the model and the data, filter, and print or save the result."""
    model = model_from_arguments(arguments)
    data = data_from_arguments(arguments, model)
    prepare_outputs(arguments)
    with terminal.progress("Filtering") as progress:
        filtered = _run_filter(model, data, arguments, progress)
    console = None if arguments.json else terminal.out
    with saving_afterwards(arguments, functools.partial(save, filtered), filtered, console):
        if arguments.json:
            print(json.dumps(as_json(filtered) | {"read": describe_data(data)}, allow_nan=False), flush=True)
        else:
            terminal.out.print(describe_data(data))
            print_summary(filtered, model)
    return 0


def _load_posterior(path: Path) -> Path | xr.DataTree:
    """Return the `posterior` argument of a filter for the path given with --posterior.

    The library reads the output of `crnpf infer` itself, so that path is returned as it is. The store of an
    `experiment=fit` is read here, and its runs are pooled.
    """
    from ..store.format import is_store

    if not is_store(path):
        return path
    from ..store.reader import open_store
    from ..views.fit import as_posterior

    return as_posterior(open_store(path))


def _run_filter(
    model: crnpf.Model,
    data: Sequence[crnpf.Observations],
    arguments: Namespace,
    progress: Callable[[float], None],
) -> xr.Dataset:
    """Call the chosen filter with the options of the command line, and return its result."""
    wanted: dict[str, Any] = {
        "t_end": arguments.t_end,
        "past": arguments.past,
        "smooth": arguments.smooth,
        "posterior": arguments.posterior and _load_posterior(arguments.posterior),
        "progress": progress,
    }
    if arguments.every is not None:
        if arguments.t_end is None:
            end = max(each.end for each in data)
        else:
            end = finite_number("--t-end", arguments.t_end)
        grid = regular_times("--every", arguments.every, min(each.start for each in data), end)
        times = np.concatenate([grid, *(each.row_times for each in data)])
        wanted["times"] = times[times <= end]
    elif not (arguments.out or arguments.plot or arguments.smooth or arguments.posterior):
        wanted["times"] = ()  # only the final state is printed, so no earlier one need be summarized
    if arguments.method == "exact":
        return crnpf.exact_filter(model, data, **wanted)
    options = {
        name: getattr(arguments, name)
        for name in ("particles", "proposal", "resample", "resampler", "ess_threshold")
    }
    seed = seed_from_arguments(arguments)
    threads = usable_cores() if arguments.threads is None else arguments.threads
    filtered = crnpf.particle_filter(model, data, seed=seed, threads=threads, **options, **wanted)
    return filtered.assign_attrs(seed=seed)
