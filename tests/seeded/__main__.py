"""`make record` before a change that should alter no result, and `make compare` after it.

The bits depend on NumPy's version and on the C library, so a record is valid on one machine and is not kept
in the repository. It uses the public interface alone, so it can be made with any release.
"""

import argparse
import dataclasses
import json
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import crnpf
from seeded.routes import all_routes


def _flattened(result, prefix=""):
    """Yield a name and a list for each array and attribute in a result, but not its texts."""
    if isinstance(result, xr.DataTree):
        for node in result.subtree:
            yield from _flattened(node.to_dataset(), f"{prefix}{node.path}/")
    elif isinstance(result, xr.Dataset):
        for name, variable in result.variables.items():
            yield f"{prefix}{name} {variable.dims}", variable.values.tolist()
        for name in result.attrs.keys() - {"warnings", "crnpf_version"}:
            yield f"{prefix}@{name}", np.asarray(result.attrs[name]).tolist()
    elif isinstance(result, list | tuple):
        for position, part in enumerate(result):
            yield from _flattened(part, f"{prefix}{position}/")
    else:
        yield prefix, np.asarray(result).tolist()


@dataclasses.dataclass
class Output:
    numbers: dict  # as JSON text, which keeps every bit and compares NaN as equal
    messages: list


def _run(route):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", crnpf.CrnpfWarning)
        try:
            result, messages = route(), []
        except crnpf.CrnpfError as error:
            result, messages = isinstance(error, crnpf.FilterCollapse), [f"error: {error}"]
    messages += [str(each.message) for each in caught if each.category is crnpf.CrnpfWarning]
    return Output({name: json.dumps(value) for name, value in _flattened(result)}, messages)


def _change(old, new):
    try:
        before, after = np.array([json.loads(old), json.loads(new)], float)
    except ValueError:  # they are not numbers, or not of one shape
        return f"{old[:70]} became {new[:70]}"
    if (np.isnan(before) != np.isnan(after)).any():
        return "it is NaN in other places"
    with np.errstate(invalid="ignore"):
        largest = np.nanmax(np.abs(after - before), initial=0)
    return f"off by up to {largest:.1e}, in numbers up to {np.nanmax(np.abs(before)):.1e}"


def _differences(before, after):
    for name in sorted(before.numbers.keys() | after.numbers.keys()):
        old, new = before.numbers.get(name, "absent"), after.numbers.get(name, "absent")
        if old != new:
            yield f"{name}: {_change(old, new)}"
    if len(before.messages) != len(after.messages):
        yield f"the messages {before.messages} became {after.messages}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", default="", help="the routes whose names contain this")
    parser.add_argument("--wording", action="store_true", help="also list messages that were reworded")
    arguments = parser.parse_args()
    record = json.loads(arguments.file.read_text()) if arguments.file.exists() else {}
    routes = {name: route for name, route in all_routes().items() if arguments.only in name}
    changed = 0
    for name, route in routes.items():
        start, output = time.perf_counter(), _run(route)
        if arguments.action == "record":
            record[name] = dataclasses.asdict(output)
            print(f"{time.perf_counter() - start:5.1f} s  {name}", *output.messages, sep="\n         ")
            continue
        before = Output(**record[name])
        if differences := list(_differences(before, output)):
            changed += 1
            print(name, *differences, sep="\n    ", flush=True)
        elif arguments.wording and before.messages != output.messages:
            print(f"{name} is reworded", *output.messages, sep="\n    ")
    if arguments.action == "record":
        arguments.file.write_text(json.dumps(record))
    else:
        print(f"{len(routes) - changed} of {len(routes)} routes are unchanged")
    return bool(changed)


if __name__ == "__main__":
    raise SystemExit(main())
