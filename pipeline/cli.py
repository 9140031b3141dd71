"""The `crnpf` command. Heavy imports wait until a command needs them."""

import argparse
import atexit
import errno
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from crnpf import CrnpfError, CrnpfWarning, InputError, __version__

_OVERRIDES = """overrides are Hydra's KEY=VALUE:
  experiment   point_error, cmtve, resampling_table, tracking, posterior, past_state,
               sample_paths, or a preset: fig01 to fig13, table1, ...
  model        linear, circuit, toggle, seir; or model_file=FILE
  filter       default, paper, exact
  cluster      local, remote, slurm; cluster.workers=N, cluster.address=ADDRESS
  scale        paper, quick
  also         trials, particles, t_end, seed, out, overwrite, model.parameters.NAME"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="crnpf", description="Filters for partly observed stochastic reaction networks.")
    parser.add_argument("--version", action="version", version=f"crnpf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **more: Any) -> argparse.ArgumentParser:
        raw = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name, help=summary, description=summary, formatter_class=raw, allow_abbrev=False, **more
        )

    reproduce = command("reproduce", "run every experiment of the paper, then the report", epilog=_OVERRIDES)
    run = command("run", "run one experiment, or a sweep", epilog=_OVERRIDES)
    run.add_argument("-m", "--multirun", action="store_true", help="sweep the keys that have several values")
    run.add_argument("--config-dir", type=Path, metavar="DIR", help="a folder with config groups of your own")
    for each in (reproduce, run):
        each.add_argument("overrides", nargs="*", metavar="OVERRIDE")
    report = command("report", "make figures and tables from the stores alone")
    report.add_argument(
        "folder", nargs="?", type=Path, default=Path("results"), metavar="DIR", help="default: results"
    )

    simulate = command("simulate", "simulate one path exactly")
    fit = command("filter", "estimate hidden species and unknown rates from an observed path")
    for each in (simulate, fit):
        each.add_argument("model", metavar="MODEL", help="a YAML or SBML file, or a built-in name")
        each.add_argument(
            "--t-end", type=float, metavar="T", required=each is simulate, help="the final time"
        )
        each.add_argument("--seed", type=int, metavar="N", help="default: a new one, which is printed")
        each.add_argument(
            "--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter or initial count"
        )
        each.add_argument("--observed", action="append", metavar="NAME", help="observe these species instead")
        each.add_argument("--plot", type=Path, metavar="FILE", help="draw the result: .png, .pdf or .svg")
    simulate.add_argument("--out", type=Path, metavar="FILE.csv", help="default: standard output")
    simulate.add_argument(
        "--only-observed", action="store_true", help="leave out the hidden species and their events"
    )
    simulate.add_argument("--json", action="store_true", help="print a summary as one JSON object")
    _add_filter_arguments(fit)
    return parser


def _add_filter_arguments(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "data", type=Path, metavar="DATA", help="a CSV, TSV or xlsx file with a row for every jump"
    )
    fit.add_argument(
        "--prior", action="append", default=[], metavar="NAME=DIST", help="make a parameter unknown"
    )
    fit.add_argument(
        "--past",
        action="append",
        default=[],
        type=float,
        metavar="T0",
        help="also estimate this earlier state",
    )
    fit.add_argument(
        "--every", type=float, metavar="DT", help="report at regular times as well as at the jumps"
    )
    fit.add_argument(
        "--json", action="store_true", help="print the result at the final time as one JSON object"
    )
    fit.add_argument("--out", type=Path, metavar="FILE", help="save the result: .zarr (all of it) or .csv")
    method = fit.add_argument_group("the filter")
    method.add_argument("--method", choices=["particle", "exact"], default="particle")
    method.add_argument("--particles", type=float, default=10_000, metavar="N", help="default: 10000")
    method.add_argument("--proposal", choices=["optimal", "uniform"], default="optimal")
    method.add_argument("--resample", choices=["ess", "always", "adaptive", "never"], default="ess")
    method.add_argument("--resampler", choices=["systematic", "offspring"], default="systematic")
    method.add_argument(
        "--ess-threshold", type=float, metavar="SHARE", help="resample below this share of the particles"
    )
    method.add_argument(
        "--threads", type=int, metavar="N", help="default: every core; the result is the same"
    )
    reading = fit.add_argument_group("for data files that leave something open")
    reading.add_argument(
        "--time-unit", metavar="UNIT", help="the model's unit, if the times are dates: day, hour, ..."
    )
    reading.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    reading.add_argument("--encoding", help="such as cp1251")
    reading.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    arguments, extra = parser.parse_known_args(argv)
    # argparse takes positionals in one run; Hydra users put -m anywhere.
    if hasattr(arguments, "overrides") and not any(word.startswith("-") for word in extra):
        arguments.overrides += extra
    elif extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    return arguments


def _complain(kind: str, message: object) -> None:
    text = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(message))
    print(f"crnpf: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse(argv)
    atexit.register(gc.freeze)  # a last collection, of all that was imported, would take a second
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CrnpfWarning)
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            return importlib.import_module(f".commands.{arguments.command}", __package__).main(arguments)
    except CrnpfError as error:
        _complain("error", error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        resumes = "; the same command resumes the run" if hasattr(arguments, "overrides") else ""
        _complain("stopped", f"interrupted{resumes}")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        return 1
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        _complain(
            "error", f"the disk is full ({error}); make space and run the command again" if full else error
        )
        return 1
    except MemoryError:
        _complain("error", "out of memory; use fewer particles or a shorter time")
        return 1
    finally:
        signal.signal(signal.SIGTERM, handler)
