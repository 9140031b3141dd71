"""Compile emitted kernels for this processor, and load them."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import codegen, config
from numba.core.compiler_lock import global_compiler_lock

from .cache import cached

Emit = Callable[[ir.Module], None]


@functools.cache
def _processor() -> tuple[str, str]:
    """The processor that Numba compiles for, so that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES rule both."""
    codegen.initialize_llvm()
    features = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return config.CPU_NAME or llvm.get_host_cpu_name(), features


def instruction_set() -> str:
    """The widest that the features state. It decides only speed, never a bit of a result."""
    features = _processor()[1].split(",")
    return "avx512" if "+avx512f" in features else "avx2" if "+avx2" in features else ""


def _target() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


def _optimized(emit: Emit, target: Any) -> Any:
    source = ir.Module()
    source.triple, source.data_layout = target.triple, str(target.target_data)
    emit(source)
    module = llvm.parse_assembly(str(source))
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return module


@global_compiler_lock
def assembly(emit: Emit) -> str:
    """The machine code as text, for inspection."""
    target = _target()
    return target.emit_assembly(_optimized(emit, target))


class Library:
    """Loaded machine code. It is never unloaded, since any thread may hold one of its addresses."""

    _engines: ClassVar[dict[str, Any]] = {}

    @global_compiler_lock
    def __init__(self, key: str, emit: Emit) -> None:
        if key not in self._engines:
            target = _target()
            identity = f"{key} {target.triple} {_processor()} {llvm.llvm_version_info}"
            code = cached(identity, lambda: target.emit_object(_optimized(emit, target)))
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            self._engines[key] = engine
        self._engine = self._engines[key]

    @global_compiler_lock
    def address(self, name: str) -> int:
        if not (address := self._engine.get_function_address(name)):
            raise LookupError(f"no kernel is called {name}")
        return address
