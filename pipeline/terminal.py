"""What the commands print. Results go to standard output; progress and complaints to standard error."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

# No markup: names and messages may hold a user's brackets.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


_LINE_SECONDS = 5.0


def complain(kind: str, message: object) -> None:
    err.print(f"crnpf: {kind}: {printable(message)}")


def printable(text: object) -> str:
    """A user's text must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))


def progress_bar(transient: bool = False) -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    left = TimeRemainingColumn(elapsed_when_finished=True)
    return Progress(
        *columns, left, console=err, transient=transient, refresh_per_second=2, speed_estimate_period=120
    )


@contextmanager
def progress(doing: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal. In a log, nothing for a short run, and a line now and then for a long one."""
    if err.is_terminal:
        with progress_bar(transient=True) as bar:
            task = bar.add_task("Preparing (the first run compiles)", total=1)
            yield lambda share: bar.update(task, completed=share, description=doing)
        return
    due = None

    def log(share: float) -> None:
        nonlocal due
        due = due or time.monotonic() + _LINE_SECONDS
        if time.monotonic() > due:
            err.print(f"{doing}: {share:.0%}")
            due = time.monotonic() + 3 * _LINE_SECONDS

    yield log


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    (out if out.is_terminal else Console(markup=False, highlight=False, emoji=False, width=200)).print(table)
