"""The particle filter against NumPy, against itself, and against the exact filter."""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np

import crnpf
from crnpf import measures
from crnpf_pipeline.views import cmtve

from .baseline import NumpyFilter
from .timing import one_core, ratio, side_by_side

PAPER = {"proposal": "uniform", "resample": "always", "resampler": "offspring"}

# name: built-in model, changes to it, and t_end. The toggle starts in one of its two modes.
PATHS = {
    "linear_observe_s": ("linear", {}, 20),
    "linear_observe_a": ("linear", {"observed": ["A"]}, 40),
    "circuit": ("circuit", {}, 100),
    "toggle_low": ("toggle", {"values": {"S1": 50}}, 40),
    "toggle_high": ("toggle", {"values": {"S2": 16}}, 40),
    "seir": ("seir", {}, 40),
}


def problem(name: str) -> tuple[crnpf.Model, crnpf.Observations]:
    source, changes, t_end = PATHS[name]
    model = crnpf.load_model(source).replace(**changes)
    return model, crnpf.read_observations(crnpf.simulate(model, t_end=t_end, seed=1), model)


@one_core()
def against_baseline() -> None:
    """10,000 particles on one core, uniform proposal, resampling at each jump."""
    ratios = []
    for name in PATHS:
        model, path = problem(name)
        offspring = partial(crnpf.particle_filter, model, path, seed=1, **PAPER)
        systematic = partial(offspring, resampler="systematic")

        def plain(model: crnpf.Model = model, path: crnpf.Observations = path) -> np.ndarray:
            return NumpyFilter(model, 10_000).run(path, path.end)

        exact = crnpf.exact_filter(model, path, times=()).isel(time=-1)
        for means in (plain(), systematic()["mean"].values[-1], offspring()["mean"].values[-1]):
            if (np.abs(means - exact["mean"].values) > 0.15 * exact["sd"].values + 1e-9).any():
                raise SystemExit(f"{name}: the means are {means}, not {exact['mean'].values}")
        numpy_times, ours = side_by_side(plain, systematic, rounds=3)
        ratios.append(ratio(numpy_times, ours))
        slower = ratio(*side_by_side(offspring, systematic, rounds=11))
        print(
            f"  {name:17} {path.times.size - 1:5} jumps  {ratios[-1]:5.1f}x "
            f"NumPy   offspring takes {slower:.2f}x"
        )
    print(f"  lowest {min(ratios):.1f}x, geometric mean {np.exp(np.mean(np.log(ratios))):.1f}x")


def large_filters() -> None:
    """A million particles against 10,000, and two threads against one; default options."""
    for name, t_end in (("linear_observe_s", 20), ("circuit", 20), ("toggle_high", 10), ("seir", 40)):
        run = partial(crnpf.particle_filter, *problem(name), t_end=t_end, seed=1)
        large = partial(run, particles=1_000_000)
        run()
        tracemalloc.start()
        alone = large()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        small, one, two = side_by_side(run, large, partial(large, threads=2), rounds=3)
        print(
            f"  {name:17} {ratio(one, 100 * small):.2f}x the time per particle, {peak / 1e6:.0f} bytes each; "
            f"2 threads {ratio(one, two):.2f}x, identical: {alone.identical(large(threads=2))}"
        )


@one_core()
def exact_against_particles() -> None:
    """The exact filter against 10,000 particles on toggle_high."""
    works = [partial(verb, *problem("toggle_high")) for verb in (crnpf.particle_filter, crnpf.exact_filter)]
    side_by_side(*works, rounds=1)
    print(f"  exact is {ratio(*side_by_side(*works)):.1f}x as fast")


@one_core()
def error_at_equal_time() -> None:
    """The default filter's CMTVE over the paper's, in the time that the paper's takes for 5,000 particles."""
    warnings.simplefilter("ignore", crnpf.CrnpfWarning)
    for name, t_end in (("linear_observe_s", 20), ("circuit", 20), ("toggle_low", 5), ("seir", 40)):
        model, path = problem(name)
        exact = crnpf.exact_filter(model, path, t_end=t_end, times=())["pmf"][-1]
        run = partial(crnpf.particle_filter, model, path, t_end=t_end, times=())
        paper, size = partial(run, particles=5000, **PAPER), 5000
        for _ in range(3):
            size = int(size * ratio(*side_by_side(paper, partial(run, particles=size), rounds=7)))
        errors, times = np.zeros((2, 150)), np.zeros((2, 150))
        for seed in range(150):
            for row, work in enumerate((partial(run, particles=size), paper)):
                start = time.perf_counter()
                fit = work(seed=seed)
                times[row, seed] = time.perf_counter() - start
                errors[row, seed] = measures.total_variation(fit["pmf"][-1], exact)[0]
        share = cmtve.ratio(*map(measures.mean, errors))
        print(
            f"  {name:17} {share.value:.2f} +- {share.high - share.value:.2f}, with {size:,} particles "
            f"in {ratio(*times):.2f}x the time"
        )
