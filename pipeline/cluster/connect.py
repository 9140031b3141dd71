"""A client for each kind of cluster."""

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
from .queue import start_queue_cluster
from .queue_jobs import QueueJobs

HAS_DASHBOARD = importlib.util.find_spec("bokeh") is not None

_DASK = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}

_IMPORT_EARLY = "import crnpf.particle.filter\nimport crnpf.simulation.simulate"


class Connection(NamedTuple):
    client: Client
    jobs: QueueJobs | None  # those in a queue, which must be tended


@contextmanager
def connect(config: Cluster) -> Iterator[Connection]:
    with ExitStack() as stack:
        jobs = None
        stack.enter_context(dask.config.set(_DASK))
        # Every fault that matters reaches the user as a failed trial or an error of ours.
        for name in ("distributed", "dask_jobqueue", "tornado", "asyncio", "bokeh"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
        if config.kind == "remote":
            client = _remote(config, stack)
        elif config.kind == "local":
            cluster = _local(stack)
            client = _client(cluster, stack)
            cluster.scale(config.workers or CPU_COUNT)  # only now, or the client would wait for the workers
        else:
            jobs = start_queue_cluster(config, HAS_DASHBOARD, stack)
            client = _client(jobs.cluster, stack)
        yield Connection(client, jobs)


def _client(cluster: Any, stack: ExitStack, **options: Any) -> Client:
    client = Client(cluster, set_as_default=False, **options)
    stack.callback(_quietly, client.close)
    return client


def _quietly(close: Any) -> None:
    """The trials are stored by now, so a slow goodbye is no failure."""
    with suppress(TimeoutError, OSError):
        close(timeout=5)


@contextmanager
def _interrupt_blocked() -> Iterator[None]:
    """Ctrl-C reaches the whole process group. Threads started here, and so their workers, never see it."""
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
def _local(stack: ExitStack) -> LocalCluster:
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
        preload=[_IMPORT_EARLY],
    )
    stack.callback(_stop_local, cluster)
    return cluster


def _stop_local(cluster: LocalCluster) -> None:
    """A worker would finish its batch before it left, so end our own workers first."""

    async def end_workers() -> None:
        for nanny in list(cluster.workers.values()):
            with suppress(AttributeError, ValueError, ProcessLookupError):  # not started yet, or gone
                nanny.status = Status.closing_gracefully  # keeps it from starting another
                await nanny.process.process.kill()

    cluster.sync(end_workers)
    _quietly(cluster.close)


def _remote(config: Cluster, stack: ExitStack) -> Client:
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
        client = _client(config.address, stack, timeout=config.timeout, security=security)
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"cannot reach the scheduler at {config.address} within {config.timeout:g} s: {error}"
        ) from None
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot use cluster.address={config.address}: {error}") from None
    _check_versions(client)
    return client


def _check_versions(client: Client) -> None:
    # A function travels as bytecode, which can crash another Python. So first ask by a plain message.
    versions: Any = client.get_versions()
    machines = {"the scheduler": versions["scheduler"]} | {
        f"the worker at {at}": each for at, each in versions["workers"].items()
    }
    ours = ".".join(map(str, sys.version_info[:2]))
    for who, each in machines.items():
        if (theirs := ".".join(each["host"]["python"].split(".")[:2])) != ours:
            raise RunError(
                f"{who} runs Python {theirs}, but this command runs Python {ours}; use the same version on "
                "both"
            )

    def installed() -> str:  # nested, so that it travels whole to a machine without crnpf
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
