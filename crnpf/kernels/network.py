"""Compile and load all the kernels that particles and simulated paths need for one network.

`compile_network` is the entry point. The code depends only on the `Structure`, so it is compiled once
whatever the parameter values and the data, and is then kept in memory and on disk.
"""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from llvmlite import ir

from ..vector.declaration import call_from_python
from ..vector.machine import Library
from ..vector.samplers import load_samplers
from ..vector.struct import Struct
from . import calls
from .events import emit_scheduled
from .leap import emit_leap, work_rows
from .packing import emit_pack, emit_unpack
from .reactions import NetworkEmitter
from .step import emit_step
from .structure import Structure
from .timed_step import emit_judge_window, emit_timed_step
from .updates import emit_jump, emit_read, emit_zero

# How a particle chooses among the reactions that could have made an observed jump: evenly, as in the paper,
# or in proportion to their propensities.
PROPOSALS = ("uniform", "optimal")


class NetworkKernels(Struct):
    """The addresses of the kernels that `calls.py` declares, or 0 for one that the network does not need."""

    prepare: int
    rates: int
    step: int
    leap: int
    leap_rows: int  # the rows that `leap` needs in its work table
    pack: int
    unpack: int
    derive: int
    judge_window: int
    cull: int
    start: int  # this and the next three have the arguments of `calls.update`
    scheduled: int
    read: int
    reset: int


def emit_network(structure: Structure, module: ir.Module) -> None:
    """Emit every kernel that the network needs into `module`."""
    emitter = NetworkEmitter(module, structure)
    emitter.rates()
    if structure.step:
        emit_leap(emitter)
    elif _moves_between_stops(structure):
        _emit_exact_simulation(emitter)
    optional: dict[str, Callable[[], None]] = {
        "derive": emitter.derive,
        "judge_window": functools.partial(emit_judge_window, emitter),
        "cull": emitter.cull,
        "start": functools.partial(emit_zero, emitter, "start", ()),
        "scheduled": functools.partial(emit_scheduled, emitter),
        "read": functools.partial(emit_read, emitter),
        "reset": functools.partial(emit_zero, emitter, "reset", structure.resets),
    }
    for name in _optional_kernels(structure):
        optional[name]()
    for group, members in enumerate(structure.jump_groups.values()):
        reactions = [structure.reactions[index] for index in members]
        for proposal in PROPOSALS if len(members) > 1 else ["optimal"]:
            emit_jump(emitter, f"jump_{group}_{proposal}", reactions, proposal == "optimal")
    emitter.prepare()


def _moves_between_stops(structure: Structure) -> bool:
    return bool(structure.reactions) or structure.timed


def _emit_exact_simulation(emitter: NetworkEmitter) -> None:
    """Emit the kernels that move particles one firing at a time."""
    structure = emitter.structure
    if structure.timed:
        emit_timed_step(emitter)
    else:
        emit_step(emitter)
    emit_pack(emitter.module, len(structure.rows))
    moved = [any(each.change(name) for each in emitter.unobservable) for name in structure.rows]
    emit_unpack(emitter.module, [row for row, changes in enumerate(moved) if changes or structure.timed])


def _optional_kernels(structure: Structure) -> list[str]:
    needed = {
        "derive": structure.derived,
        "judge_window": structure.timed and not structure.step,
        "cull": structure.autocatalytic and structure.readings and not structure.step,
        "start": structure.triggered,
        "scheduled": structure.scheduled,
        "read": structure.readings,
        "reset": structure.resets,
    }
    return [name for name, reason in needed.items() if reason]


class Compiled:
    """Machine code for a structure. It knows the layout of the array of constants that the code works on."""

    def __init__(self, structure: Structure, library: Library) -> None:
        self.structure = structure
        self._slots = call_from_python(calls.prepare, library.address("prepare"), np.zeros(0), 0)

    def constants(self, values: Mapping[str, float]) -> np.ndarray:
        """Return a new array of constants, with the inputs that `values` has and zeros for the rest."""
        constants = np.zeros(self._slots)
        constants[: len(self.structure.inputs)] = [values.get(name, 0.0) for name in self.structure.inputs]
        return constants


class Network(Compiled):
    """A network's kernels for particles. `jumps[proposal]` has an address for each observed change."""

    def __init__(self, structure: Structure) -> None:
        if structure.step or any(event.draws for event in structure.events):
            load_samplers()
        library = Library(f"particles {structure}", functools.partial(emit_network, structure))
        super().__init__(structure, library)
        moves = ["leap"] if structure.step else ["step", "pack", "unpack"] * _moves_between_stops(structure)
        names = ["prepare", "rates", *moves, *_optional_kernels(structure)]
        self.kernels = NetworkKernels(**{name: library.address(name) for name in names})
        if structure.step:
            self.kernels.leap_rows = work_rows(structure)
        self.jumps = {
            proposal: [
                library.address(f"jump_{group}_{proposal if len(members) > 1 else 'optimal'}")
                for group, members in enumerate(structure.jump_groups.values())
            ]
            for proposal in PROPOSALS
        }


compile_network = functools.lru_cache(maxsize=256)(Network)
