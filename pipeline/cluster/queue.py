"""Workers from a job queue, through dask-jobqueue."""

import shutil
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from crnpf import InputError, RunError
from crnpf.base.arguments import one_of

from ..config.schema import Cluster

SYSTEMS = ("SLURM", "PBS", "SGE", "LSF", "OAR", "Moab", "HTCondor")


def queue_arguments(config: Cluster, dashboard: bool) -> tuple[Any, dict[str, Any]]:
    """The cluster class and its arguments: one single-threaded worker per core, and TLS."""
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
        "shared_temp_directory": str(Path.cwd()),
    }
    cluster_class = getattr(dask_jobqueue, f"{one_of('cluster.system', config.system, SYSTEMS)}Cluster")
    return cluster_class, defaults | options | {"scheduler_options": scheduler, "silence_logs": "critical"}


def start_queue_cluster(config: Cluster, dashboard: bool, stack: ExitStack) -> Any:
    cluster_class, arguments = queue_arguments(config, dashboard)
    command = cluster_class.job_cls.submit_command.split()[0]
    if not shutil.which(command):
        raise RunError(f"{command} is not on the PATH; run this where {config.system} jobs can be submitted")
    # New keys reach the workers through a folder that only the user can read, and that goes with the run.
    keys = tempfile.TemporaryDirectory(prefix=".crnpf-keys-", dir=arguments["shared_temp_directory"])
    arguments["shared_temp_directory"] = stack.enter_context(keys)
    try:
        cluster = cluster_class(**arguments)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"cluster.options: {error}") from None
    stack.callback(_close, cluster)
    try:
        cluster.scale(jobs=1)
        cluster.sync(_submit, cluster)
    except RuntimeError as error:
        cause = " ".join(str(error).rpartition("stderr:")[2].split())
        raise RunError(f"{config.system} refused the job: {cause}") from None
    cluster.adapt(
        minimum_jobs=1,
        maximum=max(config.workers or 1, arguments["processes"]),
        target_duration="500ms",
        wait_count=30,
    )
    return cluster


async def _submit(cluster: Any) -> None:
    """Dask would only log a refusal, and go on waiting; awaiting the job itself raises it."""
    await cluster._correct_state()
    for job in list(cluster.workers.values()):
        await job


def _close(cluster: Any) -> None:
    """Cancel the jobs. Dask asserts that each has ended, which a refused one never does."""
    with suppress(AssertionError, TimeoutError):
        cluster.close(timeout=30)
