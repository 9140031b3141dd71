"""Workers from a job queue, through dask-jobqueue."""

import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from crnpf import InputError, RunError
from crnpf.arguments import one_of

from ..config.schema import Cluster

SYSTEMS = ("SLURM", "PBS", "SGE", "LSF", "OAR", "Moab", "HTCondor")


def queue_arguments(config: Cluster, dashboard: bool, secrets: str) -> tuple[Any, dict[str, Any]]:
    """The cluster class and its arguments: one single-threaded worker per core, and TLS with new keys."""
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError:
        raise InputError(
            "a job queue needs two more packages: pip install dask-jobqueue cryptography"
        ) from None
    options = {name: value for name, value in config.options.items() if value is not None}
    for name, value in options.items():
        if isinstance(value, str) and not value.isprintable():
            raise InputError(f"cluster.options.{name} must be one line: it goes into the job script")
    scheduler = {"dashboard": dashboard, "dashboard_address": "127.0.0.1:0"} | options.pop(
        "scheduler_options", {}
    )
    defaults = {
        "name": "crnpf",
        "job_name": "crnpf",
        "processes": options.get("cores"),
        "security": True,
        "shared_temp_directory": secrets,
    }
    cluster_class = getattr(dask_jobqueue, f"{one_of('cluster.system', config.system, SYSTEMS)}Cluster")
    return cluster_class, defaults | options | {"scheduler_options": scheduler, "silence_logs": "critical"}


def start_queue_cluster(config: Cluster, dashboard: bool, stack: ExitStack) -> Any:
    # The keys reach the workers through this folder, which only the user can read.
    secrets = stack.enter_context(tempfile.TemporaryDirectory(prefix=".crnpf-tls-", dir=Path.cwd()))
    cluster_class, arguments = queue_arguments(config, dashboard, secrets)
    command = cluster_class.job_cls.submit_command.split()[0]
    if not shutil.which(command):
        raise RunError(f"{command} is not on the PATH; run this where {config.system} jobs can be submitted")
    try:
        cluster = stack.enter_context(cluster_class(**arguments))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"cluster.options: {error}") from None
    try:
        cluster.scale(jobs=1)
        cluster.sync(cluster._correct_state)  # submits now, so that a refusal is seen at once
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1]
        cluster.scale(0)
        raise RunError(f"{config.system} refused the job: {cause}") from None
    cluster.adapt(
        minimum_jobs=1,
        maximum=max(config.workers or 1, arguments["processes"]),
        target_duration="500ms",
        wait_count=30,
    )
    return cluster
