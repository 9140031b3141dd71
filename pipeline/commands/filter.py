"""crnpf filter"""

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
from .fit_output import as_json, print_summary, save
from .shared import (
    chosen_data,
    chosen_model,
    chosen_seed,
    prepare_outputs,
    save_plot,
    say_what_was_written,
    what_was_read,
)


def main(arguments: Namespace) -> int:
    model = chosen_model(arguments)
    data = chosen_data(arguments, model)
    prepare_outputs(arguments)
    with terminal.progress("Filtering") as progress:
        fit = _fit(model, data, arguments, progress)
    if arguments.out:
        save(fit, arguments.out)
    save_plot(fit, arguments.plot)
    if arguments.json:
        print(json.dumps(as_json(fit) | {"read": what_was_read(data)}, allow_nan=False))
    else:
        terminal.out.print(what_was_read(data))
        print_summary(fit)
        say_what_was_written(arguments, terminal.out)
    return 0


def _posterior_in(path: Path) -> Path | xr.DataTree:
    """The runs in the store of an `experiment=fit` are pooled."""
    from ..store.format import is_store

    if not is_store(path):
        return path
    from ..store.reader import open_store
    from ..views.fit import as_posterior

    return as_posterior(open_store(path))


def _fit(
    model: crnpf.Model,
    data: Sequence[crnpf.Observations],
    arguments: Namespace,
    progress: Callable[[float], None],
) -> xr.Dataset:
    wanted: dict[str, Any] = {
        "t_end": arguments.t_end,
        "past": arguments.past,
        "smooth": arguments.smooth,
        "posterior": arguments.posterior and _posterior_in(arguments.posterior),
        "progress": progress,
    }
    if arguments.every is not None:
        end = (
            max(each.end for each in data)
            if arguments.t_end is None
            else finite_number("--t-end", arguments.t_end)
        )
        grid = regular_times("--every", arguments.every, min(each.start for each in data), end)
        times = np.concatenate([grid, *(each.row_times for each in data)])
        wanted["times"] = times[times <= end]
    elif not (arguments.out or arguments.plot or arguments.smooth or arguments.posterior):
        wanted["times"] = ()
    if arguments.method == "exact":
        return crnpf.exact_filter(model, data, **wanted)
    options = {
        name: getattr(arguments, name)
        for name in ("particles", "proposal", "resample", "resampler", "ess_threshold")
    }
    seed, threads = chosen_seed(arguments), usable_cores() if arguments.threads is None else arguments.threads
    return crnpf.particle_filter(model, data, seed=seed, threads=threads, **options, **wanted).assign_attrs(
        seed=seed
    )
