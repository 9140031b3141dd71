"""Run a plan's missing trials into its stores."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from . import terminal
from .config.jobs import Plan
from .store.writer import StoreWriter, check_resumable
from .trials.batch import code_version


def execute(plan: Plan, out: Path) -> list[StoreWriter]:
    """The caller holds the lock on `out`."""
    overwrite = plan.settings.overwrite
    paths = [out / "stores" / f"{job.name}.zarr" for job in plan.jobs]
    kept = [
        (path, job) for path, job in zip(paths, plan.jobs, strict=True) if path.exists() and not overwrite
    ]
    for path, job in kept:  # every store is checked before any is touched
        check_resumable(path, job)
    with ExitStack() as stack:
        # If there is work for sure, the workers start up while the stores are laid out.
        connection = _connect(plan, stack) if len(kept) < len(paths) else None
        (out / "stores").mkdir(exist_ok=True)
        writers = [StoreWriter(path, job, overwrite) for path, job in zip(paths, plan.jobs, strict=True)]
        _say_what_is_stored(writers)
        if any(writer.missing.size for writer in writers):
            _farm_out(connection or _connect(plan, stack), plan, writers)
    for writer in writers:
        writer.finish()
    return writers


def _connect(plan: Plan, stack: ExitStack) -> Any:
    from .cluster.connect import HAS_DASHBOARD, connect

    connection = stack.enter_context(connect(plan.cluster))
    if HAS_DASHBOARD and connection.client.dashboard_link:
        terminal.out.print(f"Dashboard: {connection.client.dashboard_link}")
    return connection


def _say_what_is_stored(writers: list[StoreWriter]) -> None:
    total = sum(writer.status.size for writer in writers)
    if stored := total - sum(writer.missing.size for writer in writers):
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


def _farm_out(connection: Any, plan: Plan, writers: list[StoreWriter]) -> None:
    from .cluster.farm import Farm

    # Each store counts the same on the bar: a few long trials take as long as many short ones.
    missing = {writer: writer.missing.size for writer in writers if writer.missing.size}
    try:
        with terminal.progress_bar() as bar, terminal.status_lines(bar) as show:
            task = bar.add_task(f"{sum(missing.values()):,} trial(s)", total=len(missing))
            Farm(
                connection,
                plan.cluster,
                writers,
                lambda writer, done: bar.advance(task, done / missing[writer]),
                show,
            ).run()
            bar.update(task, completed=len(missing))
    finally:
        with suppress(OSError):  # keep what has arrived; if the disk is full, the caller learns it anyway
            for writer in writers:
                writer.flush()
