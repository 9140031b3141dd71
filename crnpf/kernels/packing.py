"""Emit the kernels that keep the unfinished particles side by side (stream compaction).

Particles need different numbers of firings to get through an interval. Without packing, a SIMD vector of
particles would be stepped until its slowest had finished. `evolve.py` decides when to pack.
"""

from collections.abc import Iterable

from llvmlite import ir

from ..vector.lanes import INTEGER, WIDTH, Kernel, Variable, register_width
from . import calls
from .calls import LOG_WEIGHT, ORIGIN, STATE


def emit_pack(module: ir.Module, rows: int) -> None:
    """Emit `calls.pack`, for states with that many `rows`."""
    kernel = Kernel(module, calls.pack, width=register_width())
    given = kernel.given
    filled = Variable(kernel.integer(0))
    sources = [given.log_weight, given.time_left, given.origin, *(given.state[row] for row in range(rows))]
    with kernel.loop(0, given.size) as i:
        keep = given.time_left[i] > 0
        for row, packed in enumerate([kernel.compress(source[i], keep) for source in sources]):
            given.work[row][filled.value] = packed
        filled.value += keep.count()
    # Pad the last vector with idle particles in a harmless state.
    for row in range(len(sources)):
        for lane in range(0, WIDTH, kernel.width):
            given.work[row][filled.value + lane] = kernel.constant(0.0)
    kernel.finish(filled.value)


def emit_unpack(module: ir.Module, changing_rows: Iterable[int]) -> None:
    """Emit `calls.unpack`, which copies back only the rows that can have changed.

    It copies the unfinished particles too, as that costs less than a branch or a scatter.
    """
    kernel = Kernel(module, calls.unpack)
    given, work = kernel.given, kernel.given.work
    with kernel.loop(0, given.size, 1) as i:
        origin = work[ORIGIN].item(i).view(INTEGER)
        given.log_weight[origin] = work[LOG_WEIGHT].item(i)
        for row in changing_rows:
            given.state[row][origin] = work[STATE + row].item(i)
    kernel.finish()
