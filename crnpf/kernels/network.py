"""A model's kernels: compiled once per structure, whatever its parameter values."""

import ctypes
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from ..model.model import Model
from ..particle.options import PROPOSALS
from ..vector.machine import Library
from .propensities import Structure
from .reactions import NetworkEmitter, jump_groups
from .weights import WeightKernels, emit_weights


class NetworkKernels(NamedTuple):
    """Addresses of machine code; kernels/reactions.py says what each does."""

    prepare: int
    rates: int
    step: int
    pack: int
    unpack: int


def emit_network(structure: Structure, module: ir.Module) -> None:
    emitter = NetworkEmitter(module, structure)
    for emit in (emitter.rates, emitter.step, emitter.pack, emitter.unpack):
        emit()
    for group, members in enumerate(jump_groups(structure).values()):
        reactions = [structure.reactions[index] for index in members]
        for proposal in PROPOSALS if len(members) > 1 else ["optimal"]:
            emitter.jump(f"jump_{group}_{proposal}", reactions, proposal == "optimal")
    emitter.prepare()


class Network:
    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.groups = jump_groups(structure)
        key = repr(
            [(each.reactants, each.products, each.law, each.mass_action) for each in structure.reactions]
        )
        key += repr(
            (structure.hidden, structure.unknown, structure.observed, structure.fixed, structure.checked)
        )
        library = Library(key, functools.partial(emit_network, structure))
        self.kernels = NetworkKernels(*map(library.address, NetworkKernels._fields))
        self.jumps = {
            proposal: [
                library.address(f"jump_{group}_{proposal if len(members) > 1 else 'optimal'}")
                for group, members in enumerate(self.groups.values())
            ]
            for proposal in PROPOSALS
        }
        prepare = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)(self.kernels.prepare)
        self._slots = prepare(None, 0)

    def constants(self, values: Mapping[str, float]) -> np.ndarray:
        """The array that `prepare` completes: observed counts (to be filled in), then fixed parameters."""
        constants = np.zeros(self._slots + 1)
        first, last = len(self.structure.observed), len(self.structure.inputs)
        constants[first:last] = [values[name] for name in self.structure.fixed]
        return constants


_network = functools.lru_cache(maxsize=256)(Network)


def compile_network(
    model: Model, observed: Iterable[str], unknown: Iterable[str], inputs: Iterable[str] = ()
) -> Network:
    """Each particle has its own `unknown` parameters; the others, and `inputs`, are shared."""
    observed, unknown, inputs = tuple(observed), tuple(unknown), tuple(inputs)
    hidden = tuple(name for name in model.species if name not in observed)
    fixed = tuple(name for name in dict.fromkeys([*model.parameters, *inputs]) if name not in unknown)
    checked = tuple(name for name in fixed if name not in inputs)
    return _network(Structure(model.reactions, hidden, unknown, observed, fixed, checked))


@functools.cache
def weight_kernels() -> WeightKernels:
    return WeightKernels(*map(Library("weights", emit_weights).address, WeightKernels._fields))
