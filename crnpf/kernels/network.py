"""A model's kernels: compiled once per structure, whatever its parameter values."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from llvmlite import ir

from ..vector.declaration import call_from_python
from ..vector.machine import Library
from ..vector.struct import Struct
from . import calls
from .packing import emit_pack, emit_unpack
from .reactions import NetworkEmitter
from .step import emit_step
from .structure import Structure
from .timed_step import emit_judge_window, emit_timed_step
from .updates import emit_jump, emit_read, emit_zero

PROPOSALS = ("uniform", "optimal")


class NetworkKernels(Struct):
    """Addresses of machine code, or 0 for what the network does not need."""

    prepare: int
    rates: int
    step: int
    pack: int
    unpack: int
    derive: int
    judge_window: int
    cull: int
    start: int
    read: int
    reset: int


def emit_network(structure: Structure, module: ir.Module) -> None:
    emitter = NetworkEmitter(module, structure)
    emitter.rates()
    (emit_timed_step if structure.timed else emit_step)(emitter)
    emit_pack(module, len(structure.rows))
    moved = [any(each.change(name) for each in emitter.unobservable) for name in structure.rows]
    emit_unpack(module, [row for row, changes in enumerate(moved) if changes or structure.timed])
    optional: dict[str, Callable[[], None]] = {
        "derive": emitter.derive,
        "judge_window": functools.partial(emit_judge_window, emitter),
        "cull": emitter.cull,
        "start": functools.partial(emit_zero, emitter, "start", ()),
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


def _optional_kernels(structure: Structure) -> list[str]:
    needed = {
        "derive": structure.derived,
        "judge_window": structure.timed,
        "cull": structure.runaway and structure.readings,
        "start": structure.events,
        "read": structure.readings,
        "reset": structure.resets,
    }
    return [name for name, reason in needed.items() if reason]


class Compiled:
    """Machine code for a structure, with the array of constants that it works on."""

    def __init__(self, structure: Structure, library: Library) -> None:
        self.structure = structure
        self._slots = call_from_python(calls.prepare, library.address("prepare"), np.zeros(0), 0)

    def constants(self, values: Mapping[str, float]) -> np.ndarray:
        """The inputs that `values` has, and room for the rest."""
        constants = np.zeros(self._slots)
        constants[: len(self.structure.inputs)] = [values.get(name, 0.0) for name in self.structure.inputs]
        return constants


class Network(Compiled):
    def __init__(self, structure: Structure) -> None:
        library = Library(f"particles {structure}", functools.partial(emit_network, structure))
        super().__init__(structure, library)
        names = ["prepare", "rates", "step", "pack", "unpack", *_optional_kernels(structure)]
        self.kernels = NetworkKernels(**{name: library.address(name) for name in names})
        self.jumps = {
            proposal: [
                library.address(f"jump_{group}_{proposal if len(members) > 1 else 'optimal'}")
                for group, members in enumerate(structure.jump_groups.values())
            ]
            for proposal in PROPOSALS
        }


compile_network = functools.lru_cache(maxsize=256)(Network)
