"""Open a Dask client to the cluster that the config asks for.

There are three kinds. A `local` cluster is a set of single-threaded worker processes on this machine,
listening on loopback only. A `remote` cluster is a scheduler that the user has started, whose versions of
Python and crnpf are checked first. A `jobqueue` cluster gets its workers from a batch system, through
`queue_cluster`. `execute` calls `connect`.
"""

import importlib.util
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any, NamedTuple

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security
from distributed.core import Status

from crnpf import InputError, RunError

from ..config.schema import Cluster
from ..trials.batch import code_version, require_version
from .queue_cluster import start_queue_cluster
from .queue_jobs import QueueJobs

HAS_DASHBOARD = importlib.util.find_spec("bokeh") is not None

_CLOSE_SECONDS = 5  # to wait for a client or a local cluster to close

# Dask's profiling and monitoring take time from the trials. Frequent work stealing keeps all workers busy.
_DASK_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}

# Local workers run this as they start, so that the imports are not counted in the time of a first trial.
_WORKER_PRELOAD = "import crnpf.api.particle_filter\nimport crnpf.api.simulate"


class Connection(NamedTuple):
    """An open Dask client and, on a batch system, the jobs that hold its workers."""

    client: Client
    jobs: QueueJobs | None  # the caller must call `jobs.update` regularly, or none is submitted


@contextmanager
def connect(config: Cluster) -> Iterator[Connection]:
    """Yield a connection to the cluster, and afterwards close it and stop any workers that it started.

    The workers may still be starting when the connection is yielded.
    """
    with ExitStack() as stack:
        jobs = None
        stack.enter_context(dask.config.set(_DASK_SETTINGS))
        # Silence Dask's logs: every fault that matters is reported as a failed trial or as a RunError.
        for name in ("distributed", "dask_jobqueue", "tornado", "asyncio", "bokeh"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
        if config.kind == "remote":
            client = _connect_remote(config, stack)
        elif config.kind == "local":
            cluster = _start_local(stack)
            client = _open_client(cluster, stack)
            cluster.scale(config.workers or CPU_COUNT)  # only now, or the client would wait for the workers
        else:
            jobs = start_queue_cluster(config, HAS_DASHBOARD, stack)
            client = _open_client(jobs.cluster, stack)
        yield Connection(client, jobs)


def _open_client(cluster: Any, stack: ExitStack, **options: Any) -> Client:
    client = Client(cluster, set_as_default=False, **options)
    stack.callback(_close_quietly, client.close)
    return client


def _close_quietly(close: Any) -> None:
    """Call `close`, and ignore a slow or failed shutdown, since the trials are already stored."""
    with suppress(TimeoutError, OSError):
        close(timeout=_CLOSE_SECONDS)


@contextmanager
def _interrupt_blocked() -> Iterator[None]:
    """Block SIGINT, so that the threads started meanwhile, and the processes that they start, never get it.

    Ctrl-C reaches the whole process group, but only the client should act on it.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # its own start would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@_interrupt_blocked()
def _start_local(stack: ExitStack) -> LocalCluster:
    """Start a scheduler on loopback, as yet without workers, which stops when `stack` exits."""
    cluster = LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": HAS_DASHBOARD},
        memory_limit=0,
        silence_logs=logging.CRITICAL + 1,
        preload=[_WORKER_PRELOAD],
    )
    stack.callback(_stop_local, cluster)
    return cluster


def _stop_local(cluster: LocalCluster) -> None:
    """Kill the cluster's own workers and then close it.

    Otherwise each worker would first finish its batch.
    """

    async def end_workers() -> None:
        for nanny in list(cluster.workers.values()):
            with suppress(AttributeError, ValueError, ProcessLookupError):  # not started yet, or gone
                nanny.status = Status.closing_gracefully  # keeps it from restarting the worker
                await nanny.process.process.kill()

    cluster.sync(end_workers)
    _close_quietly(cluster.close)


def _connect_remote(config: Cluster, stack: ExitStack) -> Client:
    """Connect to the scheduler at `config.address`, over TLS if any TLS file is given."""
    files = {name: config.tls.get(name) for name in ("ca_file", "cert", "key")}
    security = None
    if any(files.values()):
        security = Security(
            tls_ca_file=files["ca_file"],
            tls_client_cert=files["cert"],
            tls_client_key=files["key"],
            require_encryption=True,
        )
    stack.enter_context(dask.config.set({"distributed.comm.timeouts.connect": config.timeout}))
    try:
        client = _open_client(config.address, stack, timeout=config.timeout, security=security)
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"cannot reach the scheduler at {config.address} within {config.timeout:g} s: {error}"
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot use cluster.address={config.address}: {error}") from None
    _check_versions(client)
    return client


def _check_versions(client: Client) -> None:
    """Raise a RunError if the cluster cannot run this command's tasks.

    The scheduler and the workers must have the client's minor version of Python. The scheduler must be able
    to import crnpf, and the workers must have the same crnpf code as the client.
    """
    # A function is sent as bytecode, which can crash another version of Python. So compare the versions of
    # Python first, which takes only a plain message.
    versions: Any = client.get_versions()
    machines = {"the scheduler": versions["scheduler"]} | {
        f"the worker at {at}": each for at, each in versions["workers"].items()
    }
    ours = ".".join(map(str, sys.version_info[:2]))
    for who, each in machines.items():
        theirs = ".".join(each["host"]["python"].split(".")[:2])
        if theirs != ours:
            raise RunError(
                f"{who} runs Python {theirs}, but this command runs Python {ours}; use the same version on "
                "both"
            )

    def installed() -> str:  # nested, so that it is pickled by value and runs where crnpf is missing
        try:
            return importlib.import_module("crnpf_pipeline.trials.batch").code_version()
        except Exception:
            return "none"

    if client.run_on_scheduler(installed) == "none":
        raise RunError(
            "the scheduler cannot import crnpf, which it needs to read the tasks; install it there"
        )
    for worker, version in client.run(installed, on_error="ignore").items():
        require_version(code_version(), version, f"the worker at {worker}")
