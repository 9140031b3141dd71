"""The posterior given the user's own data: independent runs to be pooled, or one fit for each series."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import crnpf
from crnpf.base.arguments import finite_number, one_of, whole_number
from crnpf.inference.diagnostics import SUMMARY
from crnpf.inference.engines import schedules_of
from crnpf.inference.infer import MOST_ESS
from crnpf.inference.likelihood import METHODS
from crnpf.inference.predictive import data_rows
from crnpf.observations.read import as_series
from crnpf.observations.schedule import Progress

from ..trials.job import Data, Job, Layout, Result
from ..trials.steps import draws_of, text_as_numbers

INFERS = SPREADS = True
_PATHS, _MOST_ROWS = 40, 2000  # of the simulations from the posterior that are stored


@dataclass
class Options:
    ess: int = 1000
    method: str = "auto"
    budget: float = 1.0
    cut_explosions: bool = True
    per_series: bool = False
    series: str | None = None
    line_list: bool = False
    time_unit: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def with_data(job: Job, files: Any, t_start: Any, trials_given: bool) -> Job:
    """The client reads the files, so workers need no shared file system."""
    if not files:
        raise crnpf.InputError("experiment=fit needs data_file=FILE, or data_file=[FILE,FILE]")
    names = ("series", "line_list", "time_unit", "date_format", "decimal", "encoding", "sheet")
    paths = [os.path.expanduser(str(file)) for file in (files if isinstance(files, list) else [files])]  # noqa: PTH111
    found = crnpf.read_observations(
        paths, job.model, t_start=t_start, **{name: getattr(job.options, name) for name in names}
    )
    series = tuple(as_series(found, job.model, None))
    if job.options.per_series and trials_given and job.trials != len(series):
        raise crnpf.InputError(
            f"with experiment.per_series=true, each of the {len(series):,} series is one trial; leave out "
            "trials"
        )
    return replace(
        job,
        data=Data(series, job.options.per_series),
        trials=len(series) if job.options.per_series else job.trials,
    )


def _shown_rows(job: Job) -> np.ndarray:
    assert job.data
    count = sum(data_rows(each)[0].size for each in schedules_of(job.model, job.data.series, None, job.t_end))
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_ROWS)).astype(int))


def layout(job: Job) -> Layout:
    if not job.model.priors:
        raise crnpf.InputError("the model has no unknown parameters; add one with model.priors.NAME=DIST")
    whole_number("experiment.ess", job.options.ess, MOST_ESS)
    one_of("experiment.method", job.options.method, METHODS)
    if not finite_number("experiment.budget", job.options.budget) > 0:
        raise crnpf.InputError("experiment.budget must be positive")
    variables: dict[str, tuple[tuple[str, ...], str]] = {
        name: (("target",), meaning) for name, meaning in SUMMARY.items()
    }
    variables |= {
        "draws": (("target", "draw"), "equally weighted draws"),
        "log_evidence": ((), "log density of the data, averaged over the priors"),
        "log_evidence_error": ((), "its standard error"),
        "warnings": (("letter",), "the run's warnings, one on each line, as UTF-8 bytes"),
    }
    coords: dict[str, Any] = {"target": list(job.model.priors)}
    if not job.options.per_series and (rows := _shown_rows(job)).size:
        variables |= {
            "row_time": (("row",), "time of each row of the data; of many rows, an even choice"),
            "seen": (("column", "row"), "the data"),
            "predicted": (("column", "path", "row"), "data simulated from the posterior"),
        }
        coords |= {
            "row": rows,
            "column": [*job.model.observed, *job.model.readings],
            "path": np.arange(_PATHS),
        }
    return Layout(variables, coords)


def trial(job: Job, seed: int, executor: Executor | None = None, progress: Progress | None = None) -> Result:
    assert job.data
    options, series = job.options, job.data.series
    posterior = crnpf.infer(
        job.model,
        series[job.trial_index(seed)] if options.per_series else series,
        t_end=job.t_end,
        ess=options.ess,
        method=options.method,
        budget=options.budget,
        cut_explosions=options.cut_explosions,
        seed=seed,
        threads=1,
        executor=executor,
        progress=progress,
    )
    result: dict[str, Any] = {name: posterior["summary"][name].values for name in SUMMARY}
    result |= {name: posterior.attrs[name] for name in ("log_evidence", "log_evidence_error")}
    result["draws"] = [draws_of(posterior, name) for name in job.model.priors]
    result["warnings"] = text_as_numbers("\n".join(posterior.attrs["warnings"]))
    if not options.per_series and (rows := _shown_rows(job)).size:
        seen = posterior["observed_data"].isel(row=rows)
        result |= {"row_time": seen["time"].values, "seen": [each.values for each in seen.data_vars.values()]}
        if "posterior_predictive" in posterior.children:
            paths = np.array(
                [
                    each.values[..., rows].reshape(-1, rows.size)
                    for each in posterior["posterior_predictive"].data_vars.values()
                ]
            )
            result["predicted"] = paths[:, np.linspace(0, paths.shape[1] - 1, _PATHS).astype(int)]
    return result
