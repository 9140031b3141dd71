"""Run a plan's missing trials into its stores."""

from contextlib import suppress
from pathlib import Path

from . import terminal
from .config.jobs import Plan
from .kinds._batch import code_version
from .store.writer import StoreWriter, check_resumable


def execute(plan: Plan, out: Path) -> list[StoreWriter]:
    """The caller holds the lock on `out`."""
    paths = [out / "stores" / f"{job.name}.zarr" for job in plan.jobs]
    # Every store is checked before any is touched.
    for path, job in zip(paths, plan.jobs, strict=True):
        if path.exists() and not plan.settings.overwrite:
            check_resumable(path, job)
    (out / "stores").mkdir(exist_ok=True)
    writers = [
        StoreWriter(path, job, plan.settings.overwrite) for path, job in zip(paths, plan.jobs, strict=True)
    ]
    total, missing = (
        sum(writer.status.size for writer in writers),
        sum(writer.missing.size for writer in writers),
    )
    if missing < total:
        terminal.out.print(f"{total - missing:,} of {total:,} trials are already stored; {missing:,} to run.")
    for writer in writers:
        if writer.status.size > writer.job.trials:
            terminal.out.print(
                f"{writer.path} holds {writer.status.size:,} trials; all are kept and reported."
            )
    if older := sorted({writer.made_by for writer in writers} - {code_version()}):
        terminal.out.print(
            f"Stores made by crnpf {', '.join(older)} are kept; overwrite=true runs them again."
        )
    if missing:
        _farm_out(plan, writers, missing)
    for writer in writers:
        writer.finish()
    return writers


def _farm_out(plan: Plan, writers: list[StoreWriter], missing: int) -> None:
    from .cluster.connect import HAS_DASHBOARD, connect
    from .cluster.farm import Farm

    # Each store counts the same on the bar: a few long trials take as long as many short ones.
    shares = {writer.path: 1 / writer.missing.size for writer in writers if writer.missing.size}
    try:
        with connect(plan.cluster) as client:
            if HAS_DASHBOARD and client.dashboard_link:
                terminal.out.print(f"Dashboard: {client.dashboard_link}")
            with terminal.progress_bar() as bar:
                task = bar.add_task(f"{missing:,} trials", total=len(shares))
                Farm(
                    client,
                    plan.cluster,
                    writers,
                    lambda writer, n: bar.advance(task, n * shares[writer.path]),
                ).run()
                bar.update(task, completed=len(shares))
    except BaseException:
        with suppress(OSError):  # keep what has arrived, if the disk allows
            for writer in writers:
                writer.flush()
        raise
