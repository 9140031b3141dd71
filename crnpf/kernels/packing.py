"""The kernels that keep a tile's busy particles side by side."""

from collections.abc import Iterable

from llvmlite import ir

from ..vector.lanes import INTEGER, Kernel, Variable
from . import calls
from .calls import LOG_WEIGHT, ORIGIN, STATE, TIME_LEFT

_PACK_WIDTH = 8  # one register: LLVM compresses wider vectors through memory


def emit_pack(module: ir.Module, rows: int) -> None:
    kernel = Kernel(module, calls.pack)
    given, filled = kernel.given, Variable(kernel.integer(0))
    sources = [given.log_weight, given.time_left, given.origin, *(given.state[row] for row in range(rows))]
    with kernel.loop(0, given.size, _PACK_WIDTH) as i:
        keep = given.time_left.load(i, _PACK_WIDTH) > 0
        for row, source in enumerate(sources):
            given.work[row][filled.value] = kernel.compress(source.load(i, _PACK_WIDTH), keep)
        filled.value += keep.count()
    # Pad the last vector with idle particles in a harmless state.
    for row in range(len(sources)):
        given.work[row][filled.value] = kernel.constant(0.0)
    kernel.finish(filled.value)


def emit_unpack(module: ir.Module, changing_rows: Iterable[int]) -> None:
    kernel = Kernel(module, calls.unpack)
    given, work = kernel.given, kernel.given.work
    with kernel.loop(0, given.size) as i:
        origin = work[ORIGIN][i].view(INTEGER)
        done = (kernel.lane_numbers() + i < given.size) & ~(work[TIME_LEFT][i] > 0)
        given.log_weight.scatter(origin, work[LOG_WEIGHT][i], done)
        for row in changing_rows:
            given.state[row].scatter(origin, work[STATE + row][i], done)
    kernel.finish()
