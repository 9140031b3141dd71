"""What the commands print. Results go to standard output; progress and complaints to standard error."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

# No markup: names and messages may hold a user's brackets.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

_FIRST_LINE, _NEXT_LINE = 5.0, 15.0  # seconds until a log gets them
_MOST_LINES = 6


def complain(kind: str, message: object) -> None:
    err.print(f"crnpf: {kind}: {printable(message)}")


def printable(text: object) -> str:
    """A user's text must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))


class _Bar(Progress):
    """With lines of text below it."""

    lines: Sequence[str] = ()

    def get_renderables(self) -> Iterable[RenderableType]:
        yield from super().get_renderables()
        yield from (Text(line, no_wrap=True, overflow="ellipsis") for line in self.lines)


def progress_bar(transient: bool = False, time_left: bool = True) -> _Bar:
    columns = [TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()]
    if time_left:
        columns.append(TimeRemainingColumn(elapsed_when_finished=True))
    return _Bar(*columns, console=err, transient=transient, refresh_per_second=2, speed_estimate_period=120)


@contextmanager
def status_lines(bar: _Bar | None = None) -> Iterator[Callable[[Sequence[str]], None]]:
    """Below the bar on a terminal. A log gets the latest now and then, however busy the caller is."""
    latest: list[str] = []
    has_ended = threading.Event()

    def show(lines: Sequence[str]) -> None:
        more = [f"and {len(lines) - _MOST_LINES} more"] if len(lines) > _MOST_LINES else []
        latest[:] = [*map(printable, lines[:_MOST_LINES]), *more]

    def log() -> None:
        wait = _FIRST_LINE
        while not has_ended.wait(wait):
            for line in latest[:]:
                err.print(line)
            wait = _NEXT_LINE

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
def progress(doing: str = "") -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and lines in a log. Without `doing`, the share's own text is shown."""
    if err.is_terminal:
        with progress_bar(transient=True, time_left=bool(doing)) as bar:
            task = bar.add_task("Preparing (the first run compiles)", total=1)
            yield lambda share: bar.update(task, completed=float(share), description=doing or str(share))
    else:
        with status_lines() as show:
            yield lambda share: show([f"{doing}: {share:.0%}" if doing else str(share)])


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    (out if out.is_terminal else Console(markup=False, highlight=False, emoji=False, width=200)).print(table)
