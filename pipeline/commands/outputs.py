"""Check the paths of --out and --plot before the work, and write to them after it.

A result is never lost: it is printed before it is saved, and one that cannot be written where the user asked
goes to a temporary folder. Nothing of the user's is lost either. A file is replaced only by a whole new one,
and a folder only if it holds an earlier result and nothing else.
"""

import os
import re
import tempfile
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr
from rich.console import Console

import crnpf
from crnpf.base.errors import quoted

from .. import terminal

Writer = Callable[[Path], object]  # writes the result in the format of the path's suffix

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_PROBE_BYTES = 65_536  # written to test a folder; a full disk may still take an empty file
# The groups in the results of `infer` and `maximize`.
_GROUPS = {"posterior", "derived", "sample_stats", "posterior_predictive", "predictions"}
_GROUPS |= {"summary", "derived_summary", "observed_data", "profiles", "simulated_data"}
_GROUPS |= {"series_parameters", "series_summary", "log_likelihood"}
# Zarr's metadata, and the files that file managers leave in any folder.
_METADATA = {".zattrs", ".zgroup", ".zarray", ".zmetadata", ".DS_Store", "Thumbs.db"}
_CHUNK = re.compile(r"\d+(\.\d+)*")


def prepare_outputs(arguments: Namespace, suffixes: Collection[str] = (".zarr", ".csv")) -> None:
    """Raise an InputError unless --out, with one of these `suffixes`, and --plot can be written."""
    for flag, path, allowed in (
        ("--out", arguments.out, suffixes),
        ("--plot", arguments.plot, _PLOT_SUFFIXES),
    ):
        if path is None:
            continue
        if path.suffix.lower() not in allowed:
            raise crnpf.InputError(f"{flag} must end in {' or '.join(allowed)}, not {quoted(path.name)}")
        try:
            _check_replaceable(flag, path, arguments)
            _check_writable(_behind_links(path))
        except OSError as error:
            raise crnpf.InputError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def saving_afterwards(
    arguments: Namespace, write: Writer, plotted: xr.Dataset | xr.DataTree, console: Console | None
) -> Iterator[None]:
    """Write --out and --plot after the block that prints the result, even if a closed pipe ends it.

    Each file that was written is named on the `console`, if there is one. Raises a RunError that says what
    was saved and what was not, if any could not be.
    """
    try:
        yield
    finally:
        saved, failures = [], []
        for flag, path, writer in (
            ("--out", arguments.out, write),
            ("--plot", arguments.plot, _drawing(plotted)),
        ):
            try:
                if path:
                    _check_replaceable(flag, path, arguments)  # the work may have taken hours
                    _write_whole(writer, path)
                    saved.append(path)
            except (OSError, crnpf.CrnpfError) as error:
                failures.append(f"could not write {path}: {error}{_rescue(writer, path)}")
        if failures:
            raise crnpf.RunError("; ".join([*failures, *(f"{path} was written" for path in saved)]))
    if console:
        for path in saved:
            console.print(f"Wrote {terminal.printable(path)}")


def _drawing(result: xr.Dataset | xr.DataTree) -> Writer:
    def draw(path: Path) -> None:
        from crnpf.plots import style

        with style.styled():
            style.save(crnpf.plot(result), path)

    return draw


def _behind_links(path: Path) -> Path:
    """Return where a path leads, so that a link stays a link. Raise an OSError if it leads in a circle."""
    with suppress(FileNotFoundError):
        path.stat()
    return Path(os.path.realpath(path))


def _is_device(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def _check_writable(path: Path) -> None:
    if _is_device(path):
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(0, "it is read-only")
    with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
        probe.write(bytes(_PROBE_BYTES))
        os.fsync(probe.fileno())


def _check_replaceable(flag: str, path: Path, arguments: Namespace) -> None:
    """Raise an InputError if writing to `path` would destroy an input, a posterior or a user's file."""
    if not path.exists():
        return
    inputs = [Path(arguments.model), *getattr(arguments, "data", []), getattr(arguments, "posterior", None)]
    if any(each and each.exists() and path.samefile(each) for each in inputs):
        raise crnpf.InputError(f"{flag} would overwrite the input file {path}")
    remedy = "choose another name, or remove it yourself"
    is_store = path.suffix.lower() == ".zarr"
    if is_store and not path.is_dir():
        raise crnpf.InputError(f"{flag} would replace the file {path} by a folder; {remedy}")
    if path.is_dir() and not (is_store and _is_empty_or_a_result(path)):
        raise crnpf.InputError(
            f"{flag} would replace the folder {path}, which is not a result of this command"
        )
    if arguments.command != "infer" and _is_posterior(path):
        raise crnpf.InputError(f"{flag} would replace the posterior in {path}; {remedy}")
    for file in _added_by_the_user(path) if is_store else ():
        if not (arguments.plot and arguments.plot.exists() and file.samefile(arguments.plot)):
            raise crnpf.InputError(
                f"{flag} would delete {file}, which is no part of the earlier result; {remedy}"
            )


def _is_empty_or_a_result(folder: Path) -> bool:
    attributes = folder / ".zattrs"
    return not any(folder.iterdir()) or (attributes.is_file() and b"crnpf_version" in attributes.read_bytes())


def _is_posterior(path: Path) -> bool:
    if not path.is_file():
        return (path / "posterior" / ".zgroup").exists()
    with path.open("rb") as file:
        return file.read(len("chain,draw,")) == b"chain,draw,"


def _added_by_the_user(folder: Path) -> Iterator[Path]:
    """Yield what a result's folder holds apart from its groups, its arrays and their chunks."""
    is_array = (folder / ".zarray").exists()
    for each in sorted(folder.iterdir()):
        is_ours = (each / ".zarray").exists() or (each.name in _GROUPS and (each / ".zgroup").exists())
        if is_ours and not each.is_symlink():
            yield from _added_by_the_user(each)
        elif not (each.is_file() and (each.name in _METADATA or (is_array and _CHUNK.fullmatch(each.name)))):
            yield each


def _write_whole(write: Writer, path: Path) -> None:
    """Write beside `path` and then take its place, so that a failure leaves an earlier result as it was."""
    target = _behind_links(path)
    if _is_device(target):
        write(path)
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".crnpf-", dir=target.parent) as folder:
        staged, earlier = Path(folder, f"new{path.suffix}"), Path(folder, "earlier")
        write(staged)
        try:
            if target.is_dir():
                target.rename(earlier)
            elif target.exists():
                staged.chmod(target.stat().st_mode)
            staged.replace(target)
        finally:
            if earlier.exists() and not target.exists():
                earlier.rename(target)


def _rescue(write: Writer, path: Path) -> str:
    """Try to write to a temporary folder instead, and return the end of a message that says where."""
    with suppress(OSError, crnpf.CrnpfError):
        spare = Path(tempfile.mkdtemp(prefix="crnpf-"), path.name)
        write(spare)
        return f", so it was saved as {spare} instead"
    return ""
