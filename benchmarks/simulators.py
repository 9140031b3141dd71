"""Many exact paths, against two other simulators."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import crnpf

from .timing import one_core, ratio, side_by_side

PATHS = 10_000
Channels = list[tuple[float, list[str], list[str]]]


def _mass_action(model: crnpf.Model) -> Channels:
    """The others are fastest with mass action, and SEIR's population is constant."""
    population = sum(model.to_dict()["species"].values())
    channels = []
    for reaction, entry in zip(model.reactions, model.to_dict()["reactions"], strict=True):
        rate = model.parameters[entry["rate"]] if "rate" in entry else model.parameters["beta"] / population
        channels.append(
            (rate, *([name for name, _ in side] for side in (reaction.reactants, reaction.products)))
        )
    return channels


def _rebop(model: crnpf.Model, times: np.ndarray) -> Callable[[], np.ndarray]:
    import rebop

    system, start = rebop.Gillespie(), model.to_dict()["species"]
    for channel in _mass_action(model):
        system.add_reaction(*channel)
    system.gillespie.set_init(start)
    # Its compiled entry point: the public `run` would spend most of the time making a Dataset per path.
    first = model.species[0]
    return lambda: np.array(
        [
            system.gillespie.run(
                times[-1], times.size - 1, params={}, seed=seed, sparse=False, var_names=None
            )[1][first][-1]
            for seed in range(PATHS)
        ]
    )


def _gillespy2(model: crnpf.Model, times: np.ndarray) -> Callable[[], np.ndarray]:
    import gillespy2

    # It builds with scons, which it looks for on the PATH.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    system = gillespy2.Model(name="benchmark")
    for name, count in model.to_dict()["species"].items():
        system.add_species(gillespy2.Species(name=name, initial_value=count))
    for index, (rate, reactants, products) in enumerate(_mass_action(model)):
        system.add_parameter(gillespy2.Parameter(name=f"k{index}", expression=rate))
        sides = {"reactants": dict.fromkeys(reactants, 1), "products": dict.fromkeys(products, 1)}
        system.add_reaction(gillespy2.Reaction(name=f"r{index}", rate=f"k{index}", **sides))
    system.timespan(times)
    solver = gillespy2.SSACSolver(model=system)
    return lambda: np.array(
        [path[model.species[0]][-1] for path in solver.run(number_of_trajectories=PATHS, seed=1)]
    )


@one_core()
def against_other_simulators() -> None:
    """10,000 paths at 11 times, on one core, with compilation left out."""
    for name, t_end in (("circuit", 100), ("seir", 40)):
        model, times = crnpf.load_model(name), np.linspace(0, t_end, 11)

        def ours(model: crnpf.Model = model, times: np.ndarray = times) -> np.ndarray:
            return crnpf.simulate(model, times=times, paths=PATHS, seed=1)["count"].values[:, -1, 0]

        others, reference = {"rebop": _rebop(model, times), "GillesPy2": _gillespy2(model, times)}, ours()
        for other, work in others.items():
            if abs(work().mean() - reference.mean()) > 5 * reference.std() * np.sqrt(2 / PATHS):
                raise SystemExit(f"{other} and crnpf disagree on {name}")
        mine, *theirs = side_by_side(ours, *others.values(), rounds=3)
        print(
            f"  {name:8}",
            ", ".join(f"{ratio(t, mine):.1f}x {other}" for other, t in zip(others, theirs, strict=True)),
        )
