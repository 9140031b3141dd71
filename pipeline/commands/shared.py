"""Handle the arguments that the commands `simulate`, `filter`, `infer` and `maximize` have in common.

These functions build the model, the data and the seed from the parsed command line, and describe what was
read and what a fit found. `outputs` handles --out and --plot.
"""

import secrets
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import crnpf
from crnpf.base.errors import quoted, within
from crnpf.formats.load import read_content
from crnpf.model.editing import edited
from crnpf.model.model import build_model
from crnpf.model.subscripts import split_outside_brackets
from crnpf.observations.read import as_series

from .. import terminal

_DATA_OPTIONS = (
    *("time", "time_unit", "date_format", "decimal", "encoding", "sheet"),
    *("t_start", "series", "line_list", "snapshots", "count"),
)
_MAX_COLUMNS_SHOWN = 20  # inputs, or ignored columns, that are named; any more are only counted
_MAX_NEW_SEED = 10**9  # a seed that the command picks is short enough to type again


def _split_names(texts: Sequence[str] | None) -> list[str]:
    """Return the names given to a repeatable option, each of whose values may list several with commas."""
    return [name.strip() for text in texts or () for name in split_outside_brackets(text, ",")]


def model_from_arguments(arguments: Namespace) -> crnpf.Model:
    """Load the model, with the changes that --set, --prior, --reading and the like ask for."""
    observed = _split_names(arguments.observed)
    values = _parse_assignments("--set", arguments.set)
    priors = _parse_assignments("--prior", getattr(arguments, "prior", []))
    readings = _parse_assignments("--reading", arguments.reading)
    one_way = _split_names(arguments.one_way)
    inputs = _split_names(arguments.input)
    content = read_content(arguments.model, arguments.system_size, one_way, values)
    # Without --step, the Ellipsis keeps the file's own step. "--step none" removes it.
    step = {None: ..., "none": None}.get(arguments.step, arguments.step)
    with within(arguments.model):
        model = build_model(edited(content, values, inputs=inputs, step=step))
    # A species with the name of a --reading is no longer observed continuously: its column is that reading.
    observed = observed or [name for name in model.observed if name not in readings]
    return model.replace(priors=priors, observed=observed, readings=readings)


def data_from_arguments(arguments: Namespace, model: crnpf.Model) -> list[crnpf.Observations]:
    """Read the data files with the options of the command line, and return one entry for each series."""
    options = {name: getattr(arguments, name) for name in _DATA_OPTIONS}
    return as_series(crnpf.read_observations(arguments.data, model, **options), model, None)


def describe_data(series: Sequence[crnpf.Observations]) -> str:
    """Say what was read and which columns were ignored, so that the user can notice a misread file."""
    readings = sum(each.copies * int(each.readings.taken.sum()) for each in series)
    ranges = sum(each.copies * int(each.readings.is_range.sum()) for each in series)
    if series[0].is_snapshot:
        individuals = sum(each.copies for each in series)
        parts = [f"{individuals:,} snapshot(s) in {len(series):,} distinct row(s), each a series"]
    else:
        parts = [f"{len(series):,} series"]
    if series[0].species:
        parts.append(f"{sum(each.times.size - 1 for each in series):,} observed jump(s)")
    parts.append(f"{readings:,} reading(s)" + (f", {ranges:,} of them ranges" if ranges else ""))
    if series[0].inputs.names:
        parts.append(f"the input(s) {shortened_list(series[0].inputs.names, _MAX_COLUMNS_SHOWN)}")
    time_columns = list(dict.fromkeys(name for each in series for name in each.time_columns))
    if time_columns not in ([], ["time"]):
        parts.append(f"the times from {', '.join(map(quoted, time_columns))}")
    ignored = list(dict.fromkeys(name for each in series for name in each.ignored))
    shown = shortened_list(list(map(quoted, ignored)), _MAX_COLUMNS_SHOWN)
    return f"Read {'; '.join(parts)}. Ignored columns: {shown or 'none'}."


def shortened_list(items: Sequence[str], max_shown: int) -> str:
    """Join the first items with commas, and count the others."""
    more = f" and {len(items) - max_shown:,} more" if len(items) > max_shown else ""
    return ", ".join(items[:max_shown]) + more


def for_json(values: np.ndarray) -> Any:
    """Convert an array to nested lists, with None for each NaN or infinity, which JSON does not have."""
    plain = np.array(values, object)
    plain[~np.isfinite(values)] = None
    return plain.tolist()


def seed_from_arguments(arguments: Namespace) -> int:
    """Return --seed or else a new random seed, which the command prints so that the run can be repeated."""
    return secrets.randbelow(_MAX_NEW_SEED) if arguments.seed is None else arguments.seed


def _parse_assignments(flag: str, texts: Sequence[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        name, *rest = split_outside_brackets(text, "=")  # a label may hold one, as in >=65
        name, value = name.strip(), "=".join(rest).strip()
        if not (name and value):
            raise crnpf.InputError(f"{flag} takes NAME=VALUE, not {quoted(text)}")
        if name in pairs:
            raise crnpf.InputError(f"{flag} names {quoted(name)} twice")
        pairs[name] = value
    return pairs


def fit_as_json(fit: xr.DataTree) -> dict[str, Any]:
    """Return the attributes of a result of `infer` or `maximize`, and its summaries of the parameters."""

    def by_name(summary: xr.Dataset, dimension: str = "parameter") -> dict[str, dict[str, float | None]]:
        columns = {str(key): for_json(column.values) for key, column in summary.items()}
        return {
            name: {key: column[row] for key, column in columns.items()}
            for row, name in enumerate(summary[dimension].values)
        }

    result = {str(key): value for key, value in fit.attrs.items() if key != "model"}
    result["parameters"] = by_name(fit["summary"].to_dataset())
    has_derived = "derived_summary" in fit.children
    result["derived"] = by_name(fit["derived_summary"].to_dataset()) if has_derived else {}
    if "series_summary" in fit.children:
        summary = fit["series_summary"].to_dataset()
        result["series_parameters"] = {
            name: by_name(summary.sel(parameter=name), "series") for name in summary["parameter"].values
        }
    return result


def describe_likelihoods(result: Mapping[str, Any]) -> str:
    """Say what a `result` of `fit_as_json` was computed from."""
    method = f"of {result['particles']:,} particles" if "particles" in result else "solved exactly"
    return f"{result['likelihoods']:,} likelihoods {method} (seed {result['seed']})"


def print_parameters(
    header: Sequence[str], result: Mapping[str, Any], row_of: Callable[[str, dict[str, Any]], list[str]]
) -> None:
    """Print a table of the unknown and the derived parameters, from a `result` of `fit_as_json`."""
    rows = terminal.abridged([row_of(*each) for each in result["parameters"].items()])
    if derived := [row_of(*each) for each in result["derived"].items()]:
        rows += [["Derived:"], *terminal.abridged(derived)]
    terminal.print_table(header, rows)


def print_series_parameters(result: Mapping[str, Any]) -> None:
    """Print the least, a middling and the greatest of the series' own values of each random effect."""
    rows = []
    for name, by_label in result.get("series_parameters", {}).items():
        ranked = sorted(
            (label for label, own in by_label.items() if own["mean"] is not None),
            key=lambda label: by_label[label]["mean"],
        )
        for label in dict.fromkeys(ranked[:1] + ranked[len(ranked) // 2 :][:1] + ranked[-1:]):
            own = by_label[label]
            interval = f"{own['lower_95']:.4g} to {own['upper_95']:.4g}"
            rows.append([name, label, f"{own['mean']:.5g}", f"{own['sd']:.3g}", interval])
    if rows:
        terminal.out.print(
            "\nThe lowest, the median and the highest of the series' own values (--json or --out gives all):"
        )
        terminal.print_table(["", "series", "mean", "sd", "95% interval"], terminal.abridged(rows))
