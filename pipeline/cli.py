"""Parse the arguments of the `crnpf` command, and run the chosen subcommand.

`main` is the entry point of the installed script. It calls `main(arguments)` of the module in `commands` that
has the subcommand's name, and turns errors into a one-line message and an exit status. That module is
imported only after parsing, so `--help` and `--version` do not wait for NumPy, Numba or Dask.
docs/commands.md describes the options.
"""

import argparse
import atexit
import errno
import gc
import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from crnpf import CrnpfError, CrnpfWarning, InputError, __version__

# Python's default of 700 would collect garbage hundreds of times during the imports, which leave none.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
# Up to this release, xarray imports Dask if it is installed, only to check that no array is one of Dask's.
# Later ones look in `sys.modules` instead, and would fail on a placeholder there.
_LAST_XARRAY_THAT_IMPORTS_DASK = 2026, 9

_OVERRIDES_HELP = """overrides are Hydra's KEY=VALUE:
  experiment   point_error, cmtve, resampling_table, tracking, posterior, past_state,
               sample_paths, step_size, fit, maximize, calibration,
               or a preset: fig01 to fig13, ...
  model        linear, circuit, toggle, seir, abundant; or model_file=FILE
  filter       default, paper, exact, infer
  cluster      local, remote, slurm; cluster.workers=N, cluster.address=ADDRESS
  scale        paper, quick
  also         trials, particles, t_end, interval, seed, out, overwrite, model.parameters.NAME;
               for fit and maximize, data_file=FILE and t_start"""


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports an error in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line, with its seven subcommands."""
    parser = _Parser(
        prog="crnpf", description="Hidden states and unknown rates of stochastic reaction networks."
    )
    parser.add_argument("--version", action="version", version=f"crnpf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **more: Any) -> argparse.ArgumentParser:
        raw = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name, help=summary, description=summary, formatter_class=raw, allow_abbrev=False, **more
        )

    reproduce = command(
        "reproduce", "run every experiment of the paper, then the report", epilog=_OVERRIDES_HELP
    )
    run = command("run", "run one experiment, or a sweep", epilog=_OVERRIDES_HELP)
    run.add_argument("-m", "--multirun", action="store_true", help="sweep the keys that have several values")
    run.add_argument("--config-dir", type=Path, metavar="DIR", help="a folder with config groups of your own")
    for each in (reproduce, run):
        each.add_argument("overrides", nargs="*", metavar="OVERRIDE")
        each.add_argument("-c", "--cfg", choices=["job", "all"], help="print what would run, and stop")
        each.add_argument("--resolve", action="store_true", help="as in Hydra; --cfg always resolves")
    reproduce.add_argument("--paper", action="store_true", help="only the paper's own figures and table")
    report = command("report", "make figures and tables from the stored trials, without running any")
    report.add_argument(
        "folder", nargs="?", type=Path, default=Path("results"), metavar="DIR", help="default: results"
    )

    simulate = command("simulate", "simulate paths and readings (noisy observations at discrete times)")
    filter_ = command("filter", "estimate the hidden species from observed paths or readings")
    infer = command("infer", "sample the joint posterior of the parameters that have priors")
    maximize = command("maximize", "estimate the parameters that have priors by maximum likelihood")
    for each in (simulate, filter_, infer, maximize):
        _add_model_arguments(each, simulates=each is simulate)
    for each in (filter_, infer, maximize):
        _add_data_arguments(each)
    _add_simulate_arguments(simulate)
    _add_filter_arguments(filter_)
    _add_infer_arguments(infer)
    _add_maximize_arguments(maximize)
    return parser


def _final_time(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        hint = "for a date, give the time since the start, in the unit of --time-unit"
        raise argparse.ArgumentTypeError(f"{text!r} is not a number; {hint}") from None


def _add_model_arguments(command: argparse.ArgumentParser, simulates: bool) -> None:
    repeatable: dict[str, Any] = {"action": "append", "default": []}
    add = command.add_argument
    add("model", metavar="MODEL", help="a YAML or SBML file, or a built-in name")
    add("--t-end", type=_final_time, metavar="T", required=simulates, help="the final time")
    add("--seed", type=int, metavar="N", help="default: a new one, which is printed")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--plot", type=Path, metavar="FILE", help="draw the result: .png, .pdf or .svg")
    add = command.add_argument_group("changes to the model").add_argument
    add("--set", metavar="NAME=VALUE", help="set a parameter or an initial count", **repeatable)
    add("--observed", action="append", metavar="NAME", help="observe these species instead")
    add(
        "--reading",
        metavar="NAME=DISTRIBUTION",
        help="a column and its measurement model, such as 'glow=normal(3 * M, 2)'",
        **repeatable,
    )
    add(
        "--input",
        metavar="NAME",
        help="make a parameter a covariate, read from the data's column",
        **repeatable,
    )
    add("--step", metavar="DT", help="use tau-leaping, in steps of at most DT; none: simulate every event")
    add("--system-size", type=float, metavar="OMEGA", help="molecules in one unit of the file's amounts")
    add("--one-way", metavar="REACTION", help="do not split this reversible SBML reaction", **repeatable)
    if not simulates:
        add("--prior", metavar="NAME=DIST", help="make a parameter unknown, with this prior", **repeatable)


def _add_data_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "data",
        type=Path,
        nargs="+",
        metavar="DATA",
        help="CSV, TSV or xlsx files; each holds one series or several",
    )
    command.add_argument(
        "--threads", type=int, metavar="N", help="default: every core; the result does not depend on it"
    )
    add = command.add_argument_group("the data").add_argument
    add("--t-start", metavar="T", help="the time, date or week at which the model's initial state holds")
    add("--series", metavar="COLUMN", help="the column that tells series apart; default: series")
    add("--line-list", action="store_true", help="each row is one case, in any order")
    add("--snapshots", action="store_true", help="cross-sectional data: each row is an individual, seen once")
    add(
        "--count",
        metavar="COLUMN",
        help="implies --snapshots; this column is the number of individuals in a row",
    )
    add("--time", metavar="COLUMN", help="the column of times; default: found by its name")
    add("--time-unit", metavar="UNIT", help="the model's unit, if the times are dates: day, hour, ...")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y; for weeks, isoweek or mmwrweek")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def _add_simulate_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--every", type=float, metavar="DT", help="give counts and readings at regular times")
    add("--paths", type=int, metavar="N", help="independent paths, told apart by a series column")
    add("--out", type=Path, metavar="FILE.csv", help="default: standard output")
    add("--only-observed", action="store_true", help="leave out the hidden species and their events")


def _add_filter_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--past",
        action="append",
        default=[],
        type=float,
        metavar="T0",
        help="also estimate the state at this earlier time",
    )
    add("--smooth", action="store_true", help="estimate the whole path given all the data")
    add(
        "--posterior",
        type=Path,
        metavar="FILE.zarr",
        help="smooth, averaging over the draws that `infer` saved",
    )
    add("--every", type=float, metavar="DT", help="report at regular times as well as at the rows")
    add("--out", type=Path, metavar="FILE", help="save the result: .zarr (all of it) or .csv")
    add = command.add_argument_group("the filter").add_argument
    add(
        "--method",
        choices=["particle", "exact"],
        default="particle",
        help="a particle filter, or the finite state projection of the master equation; default: particle",
    )
    add("--particles", type=float, default=10_000, metavar="N", help="default: 10000")
    add(
        "--proposal",
        choices=["optimal", "uniform"],
        default="optimal",
        help="how to choose among the reactions that fit an observed jump; default: optimal",
    )
    add(
        "--resample",
        choices=["ess", "always", "adaptive", "never"],
        default="ess",
        help="when to resample; default: ess, when the effective sample size is low",
    )
    add(
        "--resampler",
        choices=["systematic", "offspring"],
        default="systematic",
        help="how to resample; default: systematic",
    )
    add(
        "--ess-threshold",
        type=float,
        metavar="SHARE",
        help="resample when the effective sample size is below this fraction of the particles",
    )


def _add_infer_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--out", type=Path, metavar="FILE", help="save the result: .zarr (all of it) or .csv (the draws)"
    )
    command.add_argument(
        "--every",
        type=float,
        metavar="DT",
        help="the time between the rows of a forecast up to --t-end; default: as in the data",
    )
    add = command.add_argument_group("the sampler").add_argument
    add(
        "--ess",
        type=float,
        default=1000,
        metavar="N",
        help="the effective sample size to reach for each parameter; default: 1000",
    )
    _add_likelihood_arguments(add)


def _add_maximize_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--out", type=Path, metavar="FILE", help="save the result: .zarr (all of it) or .csv (the estimates)"
    )
    add = command.add_argument_group("the maximizer").add_argument
    add(
        "--profile",
        action="append",
        default=[],
        metavar="NAME",
        help="compute the profile likelihood of this parameter or derived quantity",
    )
    _add_likelihood_arguments(add)


def _add_likelihood_arguments(add: Callable[..., object]) -> None:
    add(
        "--method",
        choices=["auto", "exact", "particle"],
        default="auto",
        help="how to compute the likelihood: exact is the finite state projection; default: auto",
    )
    add(
        "--budget",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="multiply the amount of work after which the fit gives up",
    )
    add(
        "--no-cut-explosions",
        dest="cut_explosions",
        action="store_false",
        help="follow particles whose counts grow explosively, instead of cutting them off",
    )


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the command line, allowing options between the overrides or the data files.

    argparse takes only one unbroken run of positional arguments, but Hydra users put -m anywhere.
    """
    parser = build_parser()
    arguments, extra = parser.parse_known_args(argv)
    all_positional = not any(word.startswith("-") for word in extra)
    if hasattr(arguments, "overrides") and all_positional:
        arguments.overrides += extra
    elif hasattr(arguments, "data") and all_positional:
        arguments.data += map(Path, extra)
    elif extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    return arguments


def _print_message(kind: str, message: object) -> None:
    """Print a warning or an error on standard error, with each control character replaced by "?"."""
    text = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(message))
    print(f"crnpf: {kind}: {text}", file=sys.stderr)


def _start_faster(uses_dask: bool) -> None:
    """Save most of a second of imports, in a process that runs nothing but this command."""
    from importlib.metadata import version  # here, so that --help does not wait for it

    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    if uses_dask:
        return
    year_and_month = tuple(map(int, version("xarray").split(".")[:2]))
    if year_and_month <= _LAST_XARRAY_THAT_IMPORTS_DASK:
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]  # so it counts as not installed


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return the exit status.

    The status is 0 on success, 2 for bad input, 130 after Ctrl-C or SIGTERM, and 1 for any other failure.
    """
    arguments = _parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may hold letters that the locale lacks
    if argv is None:
        _start_faster(uses_dask=arguments.command in ("run", "reproduce", "report"))
    atexit.register(gc.freeze)  # skips the garbage collection at exit, which would take a second
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CrnpfWarning)
            warnings.showwarning = lambda message, *_, **__: _print_message("warning", message)
            command = importlib.import_module(f".commands.{arguments.command}", __package__)
            return command.main(arguments)
    except CrnpfError as error:
        _print_message("error", error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as interrupt:
        resumes = "; the same command resumes the run" if hasattr(arguments, "overrides") else ""
        _print_message("stopped", "\n".join([f"interrupted{resumes}", *getattr(interrupt, "__notes__", ())]))
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        return 1
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        _print_message(
            "error", f"the disk is full ({error}); make space and run the command again" if full else error
        )
        return 1
    except MemoryError:
        _print_message("error", "out of memory; use fewer particles or a shorter time")
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
