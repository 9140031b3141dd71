"""What `crnpf simulate`, `crnpf filter` and `crnpf infer` have in common."""

import secrets
from argparse import Namespace
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from rich.console import Console

import crnpf
from crnpf.base.errors import quoted, within
from crnpf.formats.load import read_content
from crnpf.model.model import build_model, edited
from crnpf.observations.read import as_series

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_DATA_OPTIONS = (
    *("time_unit", "date_format", "decimal", "encoding", "sheet"),
    *("t_start", "series", "line_list", "snapshots", "count"),
)
_MOST_IGNORED = 20  # columns that are named


def chosen_model(arguments: Namespace) -> crnpf.Model:
    observed = arguments.observed and [
        name.strip() for names in arguments.observed for name in names.split(",")
    ]
    values, priors = _pairs("--set", arguments.set), _pairs("--prior", getattr(arguments, "prior", []))
    readings = _pairs("--reading", arguments.reading)
    one_way = [name.strip() for names in arguments.one_way for name in names.split(",")]
    inputs = [name.strip() for names in arguments.input for name in names.split(",")]
    content = read_content(arguments.model, arguments.system_size, one_way, values)
    step = {None: ..., "none": None}.get(arguments.step, arguments.step)
    with within(arguments.model):
        model = build_model(edited(content, values, inputs=inputs, step=step))
    # A reading that is named after an observed species takes over its column.
    observed = observed or [name for name in model.observed if name not in readings]
    return model.replace(priors=priors, observed=observed, readings=readings)


def chosen_data(arguments: Namespace, model: crnpf.Model) -> list[crnpf.Observations]:
    options = {name: getattr(arguments, name) for name in _DATA_OPTIONS}
    return as_series(crnpf.read_observations(arguments.data, model, **options), model, None)


def what_was_read(series: Sequence[crnpf.Observations]) -> str:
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
        parts.append(f"the input(s) {', '.join(series[0].inputs.names)}")
    ignored = list(dict.fromkeys(name for each in series for name in each.ignored))
    shown = ", ".join(map(quoted, ignored[:_MOST_IGNORED])) or "none"
    more = f" and {len(ignored) - _MOST_IGNORED:,} more" if len(ignored) > _MOST_IGNORED else ""
    return f"Read {'; '.join(parts)}. Ignored columns: {shown}{more}."


def save_plot(result: xr.Dataset | xr.DataTree, path: Path | None) -> None:
    if path:
        from crnpf.plots import style

        with style.styled():
            style.save(crnpf.plot(result), path)


def say_what_was_written(arguments: Namespace, console: Console) -> None:
    for file in filter(None, [arguments.out, arguments.plot]):
        console.print(f"Wrote {file}")


def for_json(values: np.ndarray) -> Any:
    """It has no NaN, so what is not finite is None."""
    plain = np.array(values, object)
    plain[~np.isfinite(values)] = None
    return plain.tolist()


def chosen_seed(arguments: Namespace) -> int:
    return secrets.randbelow(10**9) if arguments.seed is None else arguments.seed


def _pairs(flag: str, texts: Sequence[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        name, equals, value = map(str.strip, text.partition("="))
        if not (name and equals and value):
            raise crnpf.InputError(f"{flag} takes NAME=VALUE, not {quoted(text)}")
        if name in pairs:
            raise crnpf.InputError(f"{flag} names {quoted(name)} twice")
        pairs[name] = value
    return pairs


def prepare_outputs(arguments: Namespace, suffixes: Collection[str] = (".zarr", ".csv")) -> None:
    """Refuse a bad path before the work, not after it."""
    _prepare_output("--out", arguments.out, suffixes, arguments)
    _prepare_output("--plot", arguments.plot, _PLOT_SUFFIXES, arguments)


def _prepare_output(flag: str, path: Path | None, suffixes: Collection[str], arguments: Namespace) -> None:
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise crnpf.InputError(f"{flag} must end in {' or '.join(suffixes)}, not {quoted(path.name)}")
    inputs = [Path(arguments.model), *getattr(arguments, "data", []), getattr(arguments, "posterior", None)]
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise crnpf.InputError(f"{flag} would overwrite the input file {path}")
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and _is_ours(path)):
        raise crnpf.InputError(
            f"{flag} would replace the folder {path}, which is not a result of this command"
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise crnpf.InputError(f"cannot write {path}: {error.strerror}") from None


def _is_ours(folder: Path) -> bool:
    attributes = folder / ".zattrs"
    return not any(folder.iterdir()) or (attributes.is_file() and b"crnpf_version" in attributes.read_bytes())
