"""Configure and start a Dask cluster whose workers come from a batch system, such as SLURM or PBS.

The cluster is one of dask-jobqueue's, with `cluster.options` from the config as its arguments. This module
checks those and adds the defaults: one single-threaded worker for each core, and TLS with new keys. The
scheduler runs in the client, and `queue_jobs` submits the jobs. `connect` calls `start_queue_cluster`.
"""

import os
import shlex
import shutil
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import dask
from dask.utils import format_bytes, parse_bytes

from crnpf import InputError, RunError
from crnpf.base.arguments import one_of, whole_number

from ..config.schema import Cluster
from .queue_jobs import QueueJobs
from .tls import IsolatedSecurity

SYSTEMS = ("SLURM", "PBS", "SGE", "LSF", "OAR", "Moab", "HTCondor")
MEMORY_PER_CORE = 2 * 10**9  # bytes that a job asks for by default
MIN_WORKER_MEMORY = 400 * 10**6  # bytes; a worker with less could not load the library and run a trial
MAX_CORES_PER_JOB = 10_000  # more is surely a typing error
_CLOSE_SECONDS = 30  # to wait for the scheduler to close
# Configs are read with these words left as text, but dask-jobqueue needs booleans.
_BOOLEAN_WORDS = {"yes": True, "on": True, "no": False, "off": False}


def queue_arguments(config: Cluster, dashboard: bool) -> tuple[Any, dict[str, Any]]:
    """Return the dask-jobqueue class for `config.system`, and the checked keyword arguments for it."""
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
    cores = options["cores"] = whole_number(
        "cluster.options.cores", options.get("cores", 1), MAX_CORES_PER_JOB
    )
    processes = whole_number("cluster.options.processes", options.get("processes", cores), cores)
    default_memory = f"{cores * MEMORY_PER_CORE // 10**9}GB"
    options["memory"] = _checked_memory(options.get("memory", default_memory), processes)
    for name in options.keys() & {"nanny", "security"}:
        options[name] = _BOOLEAN_WORDS.get(str(options[name]).lower(), options[name])
    options["security"] = _security(options.get("security", True))
    for name in options.keys() & {"shared_temp_directory", "log_directory"}:
        options[name] = str(Path(os.path.expandvars(options[name])).expanduser().absolute())
    if "log_directory" in options:
        options["log_directory"] = _without_spaces(options["log_directory"])
    # The queue enforces the memory. Dask's own limit would only pause a worker, which holds no data to spill.
    options["worker_extra_args"] = ["--memory-limit", "0", *options.get("worker_extra_args", ())]
    scheduler = {"dashboard": dashboard, "dashboard_address": "127.0.0.1:0"}
    scheduler |= options.pop("scheduler_options", {})
    python = dask.config.get(f"jobqueue.{config.system.lower()}.python", None)
    defaults = {
        "name": "crnpf",
        "job_name": "crnpf",
        "processes": processes,
        "python": python or shlex.quote(sys.executable),
        "shared_temp_directory": str(Path.cwd()),
    }
    cluster_class = getattr(dask_jobqueue, f"{one_of('cluster.system', config.system, SYSTEMS)}Cluster")
    return cluster_class, defaults | options | {"scheduler_options": scheduler, "silence_logs": "critical"}


def _security(is_encrypted: Any) -> IsolatedSecurity | None:
    """Return new TLS keys, or else None: dask-jobqueue does not take False."""
    if not isinstance(is_encrypted, bool):
        raise InputError(f"cluster.options.security must be true or false, not {is_encrypted!r}")
    return IsolatedSecurity.temporary() if is_encrypted else None


def _without_spaces(folder: str) -> str:
    """Return a path to `folder` that has no spaces, since it goes into a job's header unquoted.

    Jobs start in the current folder, so a relative path avoids any spaces in the path of that folder.
    """
    for path in (folder, os.path.relpath(folder)):
        if len(path.split()) == 1:
            return path
    raise InputError(f"cluster.options.log_directory cannot have a space in it: {folder}")


def _checked_memory(memory: Any, workers: int) -> Any:
    """Return a job's `memory`, such as "16GB", after checking that it is enough for each of its workers."""
    try:
        per_worker = parse_bytes(memory) / workers
    except (TypeError, ValueError):
        raise InputError(f"cluster.options.memory must be a size such as 16GB, not {memory!r}") from None
    if per_worker < MIN_WORKER_MEMORY:
        raise InputError(
            f"cluster.options.memory={memory} is for a whole job, and leaves each of its {workers} worker(s) "
            f"{format_bytes(int(per_worker))}; a worker needs at least "
            f"{MIN_WORKER_MEMORY // 10**6} MB of memory"
        )
    return memory


def start_queue_cluster(config: Cluster, dashboard: bool, stack: ExitStack) -> QueueJobs:
    """Start the scheduler, and return the manager of its batch jobs, none of which is submitted yet.

    When `stack` exits, the jobs are cancelled, the scheduler is closed and the TLS keys are deleted.
    """
    cluster_class, arguments = queue_arguments(config, dashboard)
    command = cluster_class.job_cls.submit_command.split()[0]
    if not shutil.which(command):
        raise RunError(f"{command} is not on the PATH; run this where {config.system} jobs can be submitted")
    # New TLS keys reach the workers through a folder that only the user can read, deleted after the run.
    if not Path(arguments["shared_temp_directory"]).is_dir():
        raise InputError(
            f"cluster.options.shared_temp_directory: there is no folder {arguments['shared_temp_directory']}"
        )
    keys = tempfile.TemporaryDirectory(prefix=".crnpf-keys-", dir=arguments["shared_temp_directory"])
    arguments["shared_temp_directory"] = stack.enter_context(keys)
    try:
        cluster = cluster_class(**arguments)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"cluster.options: {error}") from None
    stack.callback(_close, cluster)
    jobs = QueueJobs(cluster, config.system, config.workers or arguments["processes"])
    stack.callback(jobs.close)
    return jobs


def _close(cluster: Any) -> None:
    with suppress(TimeoutError):
        cluster.close(timeout=_CLOSE_SECONDS)
    for name in ("ca_file", "cert", "key"):  # dask-jobqueue would close them after their folder has gone
        if file := getattr(cluster, f"_job_{name}", None):
            file.close()
