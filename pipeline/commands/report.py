"""The command `crnpf report`: make the figures, tables and README of a folder from its stores.

No trial is run. The package `report` writes the files, and this module prints a summary of them. `crnpf run`
and `crnpf reproduce` end by calling `report_and_print` too.
"""

from argparse import Namespace
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from crnpf import InputError

from .. import terminal
from ..report.build import build_report
from ..store.lock import locked

_MAX_ROWS = 50  # that are printed of a table, or of the warnings


def main(arguments: Namespace) -> int:
    """Lock the folder and build its report."""
    if not any((arguments.folder / "stores").glob("*.zarr")):
        raise InputError(f"there are no stores in {arguments.folder / 'stores'}; `crnpf run` makes them")
    with locked(arguments.folder):
        return report_and_print(arguments.folder, None)


def report_and_print(out: Path, names: Collection[str] | None) -> int:
    """Build the report of the whole folder `out`, print a summary, and return the exit status.

    The summary and the status concern only the stores in `names`, or all if it is None. The status is 1 if
    one of those is unfinished, is damaged or has failed trials. Such a problem in another store is a warning.
    """
    report = build_report(out)
    items = [
        item for item in report.items if names is None or any(store.name in names for store in item.stores)
    ]
    if report.reduced:
        terminal.out.print("This is a reduced run, not the full-size result.")
    if len(items) == 1:
        if any(store.pending for store in items[0].stores):
            terminal.out.print(terminal.printable(items[0].title))
        for table in items[0].tables:
            head, note = table.head(_MAX_ROWS)
            terminal.print_table(head.header, head.text_rows())
            if note:
                terminal.out.print(note)
    elif report.scorecard:
        verdicts = Counter(entry["verdict"] for entry in report.scorecard.values())
        terminal.out.print(
            f"Scorecard: {', '.join(f'{count} {verdict}' for verdict, count in sorted(verdicts.items()))}"
        )
    terminal.out.print(f"Report: {out / 'README.md'}, beside figures/, tables/ and stores/")
    warnings = [f"{name}: {text}" for name, text in report.warnings if names is None or name in names]
    for warning in warnings[:_MAX_ROWS]:
        terminal.print_message("warning", warning)
    if len(warnings) > _MAX_ROWS:
        terminal.print_message("warning", f"the report has {len(warnings) - _MAX_ROWS:,} more")
    errors = [problem for name, problem in report.problems if names is None or name in names]
    for name, problem in report.problems:
        terminal.err.print(f"crnpf: {'error' if problem in errors else 'warning'}: {name}: {problem}")
    return int(bool(errors))
