"""The command `crnpf run`: run one experiment, or a sweep, and then build the report.

`config.jobs.plan` turns the overrides into jobs, and `execute` runs the trials that their stores lack. So
repeating a command resumes it. `crnpf reproduce` shares `print_config` and `run_and_report`.
"""

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import yaml

from .. import terminal
from ..config.jobs import Plan, file_name, plan
from ..execute import execute
from ..report.folder import check_report_folder
from ..store.format import FAILED
from ..store.lock import locked


def main(arguments: Namespace) -> int:
    """Plan the experiment and run it, by default into a folder under runs/ that is named after it."""
    planned = plan(arguments.overrides, arguments.multirun, arguments.config_dir)
    if arguments.cfg:
        return print_config(planned)
    labels = planned.jobs[0].labels
    models = {job.labels["model"] for job in planned.jobs}
    words = [
        labels["experiment"],
        *(models if len(models) == 1 else []),
        "sweep" if labels["swept"] else "",
        "quick" if planned.reduced else "",
    ]
    return run_and_report(planned, Path("runs") / file_name("_".join(filter(None, words))))


def print_config(planned: Plan) -> int:
    """Print the resolved config of each job as a YAML document, for --cfg, and return the exit status 0."""
    shared = {"cluster": asdict(planned.cluster), **asdict(planned.settings)}
    for index, job in enumerate(planned.jobs):
        config = json.loads(json.dumps(shared | job.settings() | {"trials": job.trials}))
        if index > 0:
            print("---")
        print(f"# stores/{job.name}.zarr")
        print(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), end="")
    return 0


def run_and_report(planned: Plan, default_out: Path) -> int:
    """Run a plan, build its report unless report=false, and return the exit status: 1 if a trial failed.

    The output goes to the config's `out` or, if that is not set, to `default_out`.
    """
    out = Path(planned.settings.out).expanduser() if planned.settings.out else default_out
    with locked(out):
        if planned.settings.report:
            check_report_folder(out, planned.reduced)
        writers = execute(planned, out)
        names = {job.name for job in planned.jobs}
        if planned.settings.report:
            from .report import report_and_print

            return report_and_print(out, names)
    terminal.out.print(f"Stores: {out / 'stores'}")
    failed = sum(int((writer.status == FAILED).sum()) for writer in writers)
    if failed:
        terminal.err.print(
            f"crnpf: error: {failed:,} trial(s) failed; the stores' `error` and `seed` say why"
        )
    return int(bool(failed))
