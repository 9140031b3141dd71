"""crnpf filter"""

import json
import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

import crnpf
from crnpf.base.arguments import finite_number

from .. import terminal
from .fit_output import as_json, print_summary, save
from .shared import PLOT_SUFFIXES, chosen_model, chosen_seed, prepare_output

_LINE_SECONDS = 5.0
_MOST_TIMES = 10_000_000


def main(arguments: Namespace) -> int:
    model = chosen_model(arguments)
    reading = {
        name: getattr(arguments, name)
        for name in ("time_unit", "date_format", "decimal", "encoding", "sheet")
    }
    data = crnpf.read_observations(arguments.data, model, **reading)
    prepare_output("--out", arguments.out, (".zarr", ".csv"), arguments)
    prepare_output("--plot", arguments.plot, PLOT_SUFFIXES, arguments)
    with _progress() as progress:
        fit = _fit(model, data, arguments, progress)
    if arguments.out:
        save(fit, model, arguments.out)
    if arguments.plot:
        from ..views.single import draw_fit, save_plot

        save_plot(draw_fit, arguments.plot, fit, model, data)
    if arguments.json:
        print(json.dumps(as_json(fit), allow_nan=False))
    else:
        print_summary(fit)
        for file in filter(None, [arguments.out, arguments.plot]):
            terminal.out.print(f"Wrote {file}")
    return 0


def _fit(
    model: crnpf.Model, data: crnpf.Observations, arguments: Namespace, progress: Callable[[float], None]
) -> xr.Dataset:
    wanted: dict[str, Any] = {"t_end": arguments.t_end, "past": arguments.past, "progress": progress}
    if arguments.every is not None:
        start, end = (
            data.times[0],
            data.end if arguments.t_end is None else finite_number("--t-end", arguments.t_end),
        )
        if not finite_number("--every", arguments.every) > max(end - start, 0) / _MOST_TIMES:
            raise crnpf.InputError(f"--every must be positive, and give at most {_MOST_TIMES:,} times")
        times = np.concatenate([np.arange(start, end, arguments.every), data.times])
        wanted["times"] = times[times <= end]
    elif not (arguments.out or arguments.plot):
        wanted["times"] = ()
    if arguments.method == "exact":
        return crnpf.exact_filter(model, data, **wanted)
    names = ("particles", "proposal", "resample", "resampler", "ess_threshold")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    options: dict[str, Any] = {name: getattr(arguments, name) for name in names} | {
        "seed": chosen_seed(arguments)
    }
    threads = min(cores, 64) if arguments.threads is None else arguments.threads
    return crnpf.particle_filter(model, data, threads=threads, **options, **wanted).assign_attrs(
        seed=options["seed"]
    )


@contextmanager
def _progress() -> Iterator[Callable[[float], None]]:
    """A bar on a terminal. In a log, nothing for a short run, and a line now and then for a long one."""
    if terminal.err.is_terminal:
        with terminal.progress_bar(transient=True) as bar:
            task = bar.add_task("Preparing (the first run compiles)", total=1)
            yield lambda share: bar.update(task, completed=share, description="Filtering")
        return
    due = None

    def log(share: float) -> None:
        nonlocal due
        due = due or time.monotonic() + _LINE_SECONDS
        if time.monotonic() > due:
            terminal.err.print(f"Filtering: {share:.0%}")
            due = time.monotonic() + 3 * _LINE_SECONDS

    yield log
