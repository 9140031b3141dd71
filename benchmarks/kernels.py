"""What one particle event costs, and what the processor is asked to do."""

import ctypes
import os
import re
import subprocess
import sys
from functools import partial

import numpy as np
from llvmlite import ir

import crnpf
from crnpf.kernels.network import compile_network, emit_network
from crnpf.vector.elementary import Stream
from crnpf.vector.lanes import Kernel, Variable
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


def _emit_randoms(module: ir.Module) -> None:
    kernel = Kernel(module, "randoms", "iIR")
    events, seed, out = kernel.arguments
    stream, total = Stream(kernel, seed), Variable(kernel.constant(0.0))
    with kernel.loop(0, events):
        total.value += stream.uniform() + stream.uniform()
    out[0] = total.value
    kernel.finish()


@one_core()
def cost_of_an_event() -> None:
    """One hidden event of one particle, against its two uniform numbers alone."""
    model = crnpf.load_model("linear").replace(**BUSY)
    path = crnpf.read_observations(crnpf.simulate(model, t_end=0, seed=1), model)
    run = partial(
        crnpf.particle_filter, model, path, t_end=SPAN, particles=PARTICLES, seed=1, resample="never"
    )
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
    randoms, memory = signature(Library("randoms", _emit_randoms).address("randoms")), np.zeros(32)
    run()
    whole, random = side_by_side(run, lambda: randoms(EVENTS, memory.ctypes.data, memory[16:].ctypes.data))
    print(
        f"  {np.median(whole) / EVENTS * 1e9:.1f} ns an event, {ratio(whole, random):.1f}x its random numbers"
    )

    code = assembly(partial(emit_network, compile_network(model, model.observed, ()).structure))
    step = re.split(r"\n_?pack:", re.split(r"\n_?step:", code)[1])[0]
    packed, scalar = (
        len(re.findall(rf"\bv?(?:add|sub|mul|div|fn?m\w+){kind}\b", step)) for kind in ("pd", "sd")
    )
    registers = next((name for name in ("zmm", "ymm", "xmm") if name in step), "no x86")
    print(
        f"  its loop has {packed} vector and {scalar} scalar arithmetic instructions, "
        f"on {registers} registers"
    )

    if registers == "zmm":
        narrow = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
        digests = {
            subprocess.check_output([sys.executable, "-c", _DIGEST], env=env) for env in (None, narrow)
        }
        print(f"  the same bits on all six paths without AVX-512: {len(digests) == 1}")
