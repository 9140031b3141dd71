"""What one particle event costs, and what the processor is asked to do."""

import os
import re
import subprocess
import sys
from functools import partial

import numpy as np
from llvmlite import ir

import crnpf
from crnpf.kernels.network import emit_network
from crnpf.kernels.structure import structure_of
from crnpf.vector.arrays import Integers, Reals
from crnpf.vector.declaration import call_from_python, declare
from crnpf.vector.elementary import FastStream, wait_and_choice
from crnpf.vector.lanes import Kernel, Variable, register_width
from crnpf.vector.machine import Library, assembly

from .timing import one_core, ratio, side_by_side

# The linear model with A observed, and with a hidden species that makes 2 * 500 events per unit of time.
BUSY = {"values": {"c1": 0, "c2": 500, "S": 500}, "observed": ["A"]}
PARTICLES, SPAN = 10_000, 4
EVENTS = PARTICLES * SPAN * 1000

_DIGEST = """
import hashlib, crnpf
from benchmarks.filters import PAPER, PATHS, problem
fits = [crnpf.particle_filter(*problem(name), seed=1, **options) for name in PATHS for options in ({}, PAPER)]
print(hashlib.sha256(b"".join(fit[name].values.tobytes() for fit in fits for name in fit)).hexdigest())
"""


@declare
def randoms(events: int, generators: Integers, out: Reals) -> None:
    """The sum of each event's two uniform numbers."""


def _emit_randoms(module: ir.Module) -> None:
    kernel = Kernel(module, randoms, width=register_width())
    total = Variable(kernel.constant(0.0))
    for _, word in FastStream(kernel, kernel.given.generators).words(kernel.given.events):
        wait, choice = wait_and_choice(word)
        total.value += wait + choice
    kernel.given.out[0] = total.value
    kernel.finish()


@one_core()
def cost_of_an_event() -> None:
    """One hidden event of one particle, against its two uniform numbers alone."""
    model = crnpf.load_model("linear").replace(**BUSY)
    path = crnpf.read_observations(crnpf.simulate(model, t_end=0, seed=1), model)
    run = partial(
        crnpf.particle_filter, model, path, t_end=SPAN, particles=PARTICLES, seed=1, resample="never"
    )
    address, memory = (
        Library("randoms", _emit_randoms).address("randoms"),
        (np.arange(FastStream.WORDS), np.zeros(16)),
    )
    run()
    whole, random = side_by_side(run, partial(call_from_python, randoms, address, EVENTS, *memory))
    print(
        f"  {np.median(whole) / EVENTS * 1e9:.1f} ns an event, {ratio(whole, random):.1f}x its random numbers"
    )

    code = assembly(partial(emit_network, structure_of(model, model.observed)))
    step = re.split(r"\n_?pack:", re.split(r"\n_?step:", code)[1])[0]
    packed, scalar = (
        len(re.findall(rf"\bv?(?:add|sub|mul|div|fn?m\w+){kind}\b", step)) for kind in ("pd", "sd")
    )
    registers = next((name for name in ("zmm", "ymm", "xmm") if name in step), "no x86")
    print(
        f"  its loop has {packed} vector and {scalar} scalar arithmetic instructions, "
        f"on {registers} registers"
    )

    if registers in ("zmm", "ymm"):
        narrow = os.environ | {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
        digests = {
            subprocess.check_output([sys.executable, "-c", _DIGEST], env=env) for env in (None, narrow)
        }
        print(f"  the same bits on all six paths for a plainer processor: {len(digests) == 1}")
