"""crnpf report"""

from argparse import Namespace
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from crnpf import InputError

from .. import terminal
from ..report.build import build_report
from ..store.lock import locked


def main(arguments: Namespace) -> int:
    if not any((arguments.folder / "stores").glob("*.zarr")):
        raise InputError(f"there are no stores in {arguments.folder / 'stores'}; `crnpf run` makes them")
    with locked(arguments.folder):
        return report_and_print(arguments.folder, None)


def report_and_print(out: Path, names: Collection[str] | None) -> int:
    """Report on the whole folder. What is printed, and the exit status, concern the stores in `names`."""
    report = build_report(out)
    items = [
        item for item in report.items if names is None or any(store.name in names for store in item.stores)
    ]
    if report.reduced:
        terminal.out.print("This is a reduced run, not the full-size result.")
    if len(items) == 1:
        for table in items[0].tables:
            terminal.print_table(table.header, table.text_rows())
    elif report.scorecard:
        verdicts = Counter(entry["verdict"] for entry in report.scorecard.values())
        terminal.out.print(
            f"Scorecard: {', '.join(f'{count} {verdict}' for verdict, count in sorted(verdicts.items()))}"
        )
    terminal.out.print(f"Report: {out / 'README.md'}, beside figures/, tables/ and stores/")
    for name, doubt in report.doubts:
        if names is None or name in names:
            terminal.complain("warning", f"{name}: {doubt}")
    ours = [problem for name, problem in report.problems if names is None or name in names]
    for name, problem in report.problems:
        terminal.err.print(f"crnpf: {'error' if problem in ours else 'warning'}: {name}: {problem}")
    return int(bool(ours))
