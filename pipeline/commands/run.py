"""crnpf run"""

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
    return carry_out(planned, Path("runs") / file_name("_".join(filter(None, words))))


def print_config(planned: Plan) -> int:
    """What would run: one YAML document for each store."""
    shared = {"cluster": asdict(planned.cluster), **asdict(planned.settings)}
    for index, job in enumerate(planned.jobs):
        config = json.loads(json.dumps(shared | job.settings() | {"trials": job.trials}))
        print(f"{'---' * (index > 0)}\n# stores/{job.name}.zarr".lstrip())
        print(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), end="")
    return 0


def carry_out(planned: Plan, default_out: Path) -> int:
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
    if failed := sum(int((writer.status == FAILED).sum()) for writer in writers):
        terminal.err.print(
            f"crnpf: error: {failed:,} trial(s) failed; the stores' `error` and `seed` say why"
        )
    return int(bool(failed))
