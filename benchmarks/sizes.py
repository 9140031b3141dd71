"""Cost against the length of the path and the size of the network."""

import tempfile
import time
import uuid
import warnings
from functools import partial
from pathlib import Path

import crnpf

from .timing import one_core, seconds


def _ring(species: int) -> crnpf.Model:
    """Molecules hop both ways round a ring, past one observed site. New names force a compilation."""
    names = [f"X{index}_{uuid.uuid4().hex[:6]}" for index in range(species)]
    reactions = []
    for here, there in zip(names, [*names[1:], names[0]], strict=True):
        reactions.append({"equation": f"{here} -> {there}", "rate": 1})
        reactions.append({"equation": f"{there} -> {here}", "propensity": f"{there} / (1 + {here})"})
    return crnpf.load_model(
        {"species": dict.fromkeys(names, 10), "reactions": reactions, "observed": names[:1]}
    )


@one_core()
def growth() -> None:
    """1,000 particles, default options."""
    warnings.simplefilter("ignore", crnpf.CrnpfWarning)
    run, model = partial(crnpf.particle_filter, particles=1000, seed=1), crnpf.load_model("circuit")
    run(model, crnpf.simulate(model, t_end=1, seed=1))
    for t_end in (8_000, 80_000):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "path.csv"
            crnpf.simulate(model, t_end=t_end, seed=1)["count"].to_pandas().to_csv(file)
            start = time.perf_counter()
            path = crnpf.read_observations(file, model)
            reading = time.perf_counter() - start
        print(
            f"  {path.times.size - 1:,} jumps: reading {reading:.1f} s, "
            f"filtering {seconds(partial(run, model, path)):.1f} s"
        )
    for species in (5, 50):
        model = _ring(species)
        path = crnpf.read_observations(crnpf.simulate(model, t_end=10, seed=1), model)
        first, second = (seconds(partial(run, model, path)) for _ in range(2))
        print(
            f"  {species} species, {2 * species} reactions: {first:.2f} s with compilation, "
            f"then {second:.2f} s"
        )


@one_core()
def cost_by_reactions() -> None:
    """One event of one path among 2,048, on rings of growing size."""
    for species in (5, 50, 200):
        model = _ring(species)
        span = 200 / species
        events = crnpf.simulate(model, t_end=span, seed=1).sizes["time"] * 2048
        run = partial(crnpf.simulate, model, times=[span], paths=2048, seed=1)
        run()
        print(f"  {2 * species} reactions: {min(seconds(run) for _ in range(3)) / events * 1e9:.0f} ns")
