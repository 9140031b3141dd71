"""Print the messages, tables and progress of the commands, with Rich.

Results go to standard output (`out`). Progress, warnings and errors go to standard error (`err`). On a
terminal, progress is a bar. When standard error is a file or a pipe, as in a batch job, it is a line of text
every few seconds.
"""

import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from crnpf.model.subscripts import SUBSCRIPTS

# No markup: names and messages may hold a user's brackets.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

_FIRST_LOG_SECONDS = 5.0  # a command that ends sooner writes no progress to a log
_LOG_INTERVAL_SECONDS = 15.0  # between later lines of progress, so that a long run's log stays short
_MAX_STATUS_LINES = 6  # any more are only counted
_MAX_TABLE_ROWS = 60  # about a screen; a longer table leaves out elements of indexed quantities
_MIN_ELEMENTS_SHOWN = 2  # enough to show how they are named
_LOG_WIDTH = 200  # characters; a table that goes to a file is not folded to fit a terminal


def print_message(kind: str, message: object) -> None:
    """Print `message` on standard error, marked with its `kind`, such as "warning"."""
    err.print(f"crnpf: {kind}: {printable(message)}")


def printable(text: object) -> str:
    """Replace control characters by "?", so that text from a user's file cannot send terminal commands."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))


class _BarWithStatus(Progress):
    """A progress bar that shows `lines` of text below it."""

    lines: Sequence[str] = ()

    def get_renderables(self) -> Iterable[RenderableType]:
        yield from super().get_renderables()
        yield from (Text(line, no_wrap=True, overflow="ellipsis") for line in self.lines)


def progress_bar(transient: bool = False, time_left: bool = True) -> _BarWithStatus:
    """Return a progress bar on standard error. A `transient` bar is erased when it closes."""
    columns = [TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()]
    if time_left:
        columns.append(TimeRemainingColumn(elapsed_when_finished=True))
    return _BarWithStatus(
        *columns, console=err, transient=transient, refresh_per_second=2, speed_estimate_period=120
    )


@contextmanager
def status_lines(bar: _BarWithStatus | None = None) -> Iterator[Callable[[Sequence[str]], None]]:
    """Yield a function that sets the current lines of status.

    On a terminal, the lines appear below `bar`. Otherwise a background thread prints the latest lines at
    intervals, however busy the caller is.
    """
    latest: list[str] = []
    has_ended = threading.Event()

    def show(lines: Sequence[str]) -> None:
        more = [f"and {len(lines) - _MAX_STATUS_LINES} more"] if len(lines) > _MAX_STATUS_LINES else []
        latest[:] = [*map(printable, lines[:_MAX_STATUS_LINES]), *more]

    def log() -> None:
        wait = _FIRST_LOG_SECONDS
        while not has_ended.wait(wait):
            for line in latest[:]:
                err.print(line)
            wait = _LOG_INTERVAL_SECONDS

    if bar and err.is_terminal:
        bar.lines = latest
    else:
        threading.Thread(target=log, daemon=True).start()
    try:
        yield show
    finally:
        has_ended.set()
        latest.clear()


@contextmanager
def progress(
    description: str = "", at_first: str = "Preparing (the first run compiles)"
) -> Iterator[Callable[[float], None]]:
    """Yield a `progress` callback for a function of the library, which takes the fraction of work done.

    Without a `description`, the text shown is `str(fraction)`: `crnpf.infer` passes a float whose text
    describes what the sampler is doing. `at_first` is shown until the first call.
    """
    if err.is_terminal:
        with progress_bar(transient=True, time_left=bool(description)) as bar:
            task = bar.add_task(at_first, total=1)
            yield lambda done: bar.update(task, completed=float(done), description=description or str(done))
    else:
        with status_lines() as show:
            show([at_first])
            yield lambda done: show([f"{description}: {done:.0%}" if description else str(done)])


def abridged(rows: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """Shorten a long table, whose rows start with a name, to the first elements of each indexed quantity."""
    groups: dict[str, list[Sequence[str]]] = {}
    for row in rows:
        groups.setdefault(re.sub(SUBSCRIPTS, "[]", row[0]), []).append(row)
    sizes = [len(group) for group in groups.values()]
    fitting = (
        each
        for each in range(_MAX_TABLE_ROWS)
        if sum(min(size, each + 1) for size in sizes) <= _MAX_TABLE_ROWS
    )
    shown = max([_MIN_ELEMENTS_SHOWN, *fitting])
    if max(sizes, default=0) <= shown + 1:
        return list(rows)
    kept: list[Sequence[str]] = []
    for group in groups.values():
        is_short = len(group) <= shown + 1
        kept += group if is_short else [*group[:shown], [f"({len(group) - shown:,} more in --json)"]]
    return kept


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table of text cells on standard output."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    console = (
        out if out.is_terminal else Console(markup=False, highlight=False, emoji=False, width=_LOG_WIDTH)
    )
    console.print(table)
