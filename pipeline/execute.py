"""Run the trials that a plan's stores lack, and write their results.

This module joins the stages of an experiment: it opens or creates one store for each job, connects to the
cluster if any trial is missing, and hands the missing trials to `cluster.dispatch`. `crnpf run` and `crnpf
reproduce` call `execute`.
"""

from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from . import terminal
from .config.jobs import Plan
from .store.writer import StoreWriter, check_resumable
from .trials.batch import code_version


def execute(plan: Plan, out: Path) -> list[StoreWriter]:
    """Run the missing trials of every job in `plan`, and return the writer of each job's store.

    The stores are in `out`/stores. The caller must hold the lock on `out`.
    """
    overwrite = plan.settings.overwrite
    paths = [out / "stores" / f"{job.name}.zarr" for job in plan.jobs]
    existing = [
        (path, job) for path, job in zip(paths, plan.jobs, strict=True) if path.exists() and not overwrite
    ]
    for path, job in existing:  # every store is checked before any is touched
        check_resumable(path, job)
    with ExitStack() as stack:
        # A new store is sure to need workers, so let them start up while the stores are created.
        connection = _connect(plan, stack) if len(existing) < len(paths) else None
        (out / "stores").mkdir(exist_ok=True)
        writers = [StoreWriter(path, job, overwrite) for path, job in zip(paths, plan.jobs, strict=True)]
        _say_what_is_stored(writers)
        if any(writer.missing.size for writer in writers):
            _run_missing_trials(connection or _connect(plan, stack), plan, writers)
    for writer in writers:
        writer.finish()
    return writers


def _connect(plan: Plan, stack: ExitStack) -> Any:
    """Return a `Connection` to the plan's cluster, which stays open until `stack` exits."""
    from .cluster.connect import HAS_DASHBOARD, connect

    connection = stack.enter_context(connect(plan.cluster))
    if HAS_DASHBOARD and connection.client.dashboard_link:
        terminal.out.print(f"Dashboard: {connection.client.dashboard_link}")
    return connection


def _say_what_is_stored(writers: list[StoreWriter]) -> None:
    total = sum(writer.status.size for writer in writers)
    stored = total - sum(writer.missing.size for writer in writers)
    if stored:
        terminal.out.print(f"{stored:,} of {total:,} trials are already stored; {total - stored:,} to run.")
    for writer in writers:
        if writer.status.size > writer.job.trials:
            terminal.out.print(
                f"{writer.path} holds {writer.status.size:,} trials; all are kept and reported."
            )
    if older := sorted({writer.made_by for writer in writers} - {code_version()}):
        terminal.out.print(
            f"Stores made by crnpf {', '.join(older)} are kept; overwrite=true runs them again."
        )


def _run_missing_trials(connection: Any, plan: Plan, writers: list[StoreWriter]) -> None:
    """Run the missing trials under a progress bar. Results that have arrived are saved even on an error."""
    from .cluster.dispatch import Dispatcher

    # Each store has the same weight on the bar, since a few long trials take as long as many short ones.
    missing = {writer: writer.missing.size for writer in writers if writer.missing.size}
    try:
        with terminal.progress_bar() as bar, terminal.status_lines(bar) as show:
            total, finished = sum(missing.values()), Counter[StoreWriter]()
            task = bar.add_task(f"{total:,} trial(s)", total=len(missing))

            def advance(writer: StoreWriter, trials_done: int) -> None:
                finished[writer] += trials_done
                bar.advance(task, trials_done / missing[writer])

            def show_status(lines: list[str]) -> None:
                in_place_of_the_bar = [f"{finished.total():,} of {total:,} trial(s) done"]
                show(lines if terminal.err.is_terminal else in_place_of_the_bar + lines)

            Dispatcher(connection, plan.cluster, writers, advance, show_status).run()
            bar.update(task, completed=len(missing))
    finally:
        with suppress(OSError):  # if the disk is full, the caller gets that error from its own next write
            for writer in writers:
                writer.flush()
