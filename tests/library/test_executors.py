"""Who computes a fit's likelihoods changes nothing, and a fit says how far it is."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import xarray as xr

import crnpf
from support import network, table

pytestmark = pytest.mark.filterwarnings("ignore:the posterior of .* is pressed")

MODEL = network(
    {"X": "poisson(m)"},
    {"X -> 0": "d * X"},
    readings={"y": "normal(X, 1.5)"},
    parameters={"m": 12, "d": 0.5},
    priors={"m": "gamma(4, 3)", "d": "lognormal(-1, 0.7)"},
)
DATA = crnpf.simulate(MODEL, times=[0, 1, 2.5], paths=4, seed=1)


def fit(**options):
    return crnpf.infer(MODEL, DATA, ess=100, seed=1, **options)


class Flaky(ThreadPoolExecutor):
    """It loses every `nth` task."""

    def __init__(self, nth):
        super().__init__(3)
        self.nth, self.tasks = nth, 0

    def submit(self, *arguments):
        self.tasks += 1
        if self.tasks % self.nth:
            return super().submit(*arguments)
        lost = Future()
        lost.set_exception(ConnectionError("the worker is gone"))
        return lost


@pytest.mark.parametrize("method", ["exact", "particle"])
def test_lost_batches_cost_only_themselves(method):
    with Flaky(10**9) as sound, Flaky(7) as flaky:
        for executor in (sound, flaky):
            xr.testing.assert_identical(fit(method=method, executor=executor), fit(method=method, threads=1))
    assert flaky.tasks - flaky.tasks // 7 == sound.tasks


def test_an_executor_that_always_fails_or_is_none():
    with Flaky(1) as executor, pytest.raises(crnpf.RunError, match=r"failed 4 times.*the worker is gone"):
        fit(executor=executor)
    with pytest.raises(crnpf.InputError, match="get_executor"):
        fit(executor=4)


def test_a_pool_of_processes_that_breaks_on_the_way():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        workers = [pool.submit(os.getpid).result()]

        def end_the_worker(status):
            if status.likelihoods > 500 and workers:
                os.kill(workers.pop(), signal.SIGKILL)

        with pytest.warns(crnpf.CrnpfWarning, match="the executor broke down"):
            posterior = fit(executor=pool, progress=end_the_worker)
    xr.testing.assert_identical(posterior, fit())


def test_progress_is_a_share_that_also_tells_the_rest():
    reports = []
    posterior = fit(progress=reports.append)
    assert reports == sorted(reports)
    assert (reports[0], reports[-1]) == (0, 1)
    assert reports[-1].likelihoods == posterior.attrs["likelihoods"]
    drawing = str(next(each for each in reports if each.phase == "Drawing"))
    assert "likelihoods so far, about" in drawing
    assert drawing.endswith(" left")


def test_an_interrupt_stops_the_threads_within_a_likelihood():
    """Left to run, this fit would take hours."""
    model = network(
        {"X": 0},
        {"0 -> X": "k", "X -> 0": 1},
        readings={"y": "normal(X, 50)"},
        priors={"k": "uniform(900, 1100)"},
    )

    def interrupt(status):
        if any(each.name.startswith("crnpf") for each in threading.enumerate()):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        crnpf.infer(
            model, table([4e4], y=[1e3]), t_start=0, method="particle", budget=1e6, progress=interrupt
        )
    assert not any(each.name.startswith("crnpf") for each in threading.enumerate())
