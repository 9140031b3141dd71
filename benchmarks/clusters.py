"""Whole `crnpf run` commands on a local cluster, start-up included."""

from functools import partial

from crnpf_pipeline.config.compose import presets

from .inference import EXAMPLES
from .processes import Usage, watched_run

_run = partial(watched_run, "report=false")


def _fixed_cost(*overrides: str) -> Usage:
    _run(*overrides, "trials=2")  # compiles
    return _run(*overrides, "trials=2")


def two_workers() -> None:
    """Two workers against one."""
    work = "model=toggle", "particles=10000", "trials=400"
    fixed = _fixed_cost(*work)
    one, two = (_run(*work, f"cluster.workers={count}").seconds for count in (1, 2))
    trials_alone = (one - fixed.seconds) / (two - fixed.seconds)
    print(
        f"  {one:.0f} s and {two:.0f} s: {one / two:.2f}x; {trials_alone:.2f}x "
        f"without the {fixed.seconds:.0f} s of start-up"
    )


def one_fit() -> None:
    """One fit of the Eyam plague, with 20,000 effective draws, on two workers against one."""
    files = f"model_file={EXAMPLES / 'eyam.yaml'}", f"data_file={EXAMPLES / 'eyam.csv'}"
    work = "experiment=fit", *files, "trials=1"
    _run(*work, "experiment.ess=10")  # compiles
    one, two = (_run(*work, "experiment.ess=20000", f"cluster.workers={count}").seconds for count in (1, 2))
    print(f"  {one:.0f} s and {two:.0f} s: {one / two:.2f}x")


def many_trials() -> None:
    """100,000 small trials against 10,000, and the cost of one task."""
    work = "particles=20", "t_end=0.5", "cluster.workers=2"
    fixed = _fixed_cost(*work)
    few, many = (_run(*work, f"trials={count}") for count in (10_000, 100_000))
    print(
        f"  {many.seconds / few.seconds:.1f}x the time, "
        f"{many.client_bytes / few.client_bytes:.2f}x the client's memory"
    )
    share = (many.client_cpu - fixed.client_cpu) / (2 * (many.seconds - fixed.seconds))
    print(f"  scheduling and storing take {share:.1%} of the two cores")
    single = _run(*work, "trials=1000", "cluster.batch=1")
    print(f"  one task costs the client and scheduler {(single.client_cpu - fixed.client_cpu):.1f} ms")


def paper_and_additions() -> None:
    """The two halves of `crnpf reproduce`, each from an empty cache and with its report."""
    for section in ("paper", "beyond"):
        names = ",".join(name for name, found in presets().items() if found == section)
        usage = watched_run("-m", f"experiment={names}", empty_cache=True)
        print(f"  {section:6} {usage.seconds:.0f} s, {usage.all_bytes / 1e9:.1f} GB, {usage.busy:.0%} busy")
