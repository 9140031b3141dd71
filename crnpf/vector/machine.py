"""Compile emitted kernels for this processor, and load them into the process.

A `Library` runs a function that emits kernels into an LLVM module, optimizes the module lightly, and keeps
the object code in the cache on disk. LLVM's own vectorizers are off, as the code is vectorized already. All
use of LLVM holds Numba's compiler lock, since the two share it and it is not thread-safe.
"""

import functools
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import codegen, config
from numba.core.compiler_lock import global_compiler_lock

from .cache import cached
from .outline import outline_long_blocks

Emit = Callable[[ir.Module], None]

EXPORTED = "crnpf_{}"  # the symbol under which other libraries call a kernel


@functools.cache
def _processor() -> tuple[str, str]:
    """Return the name and features of Numba's target, so that NUMBA_CPU_NAME and NUMBA_CPU_FEATURES apply."""
    codegen.initialize_llvm()
    features = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return config.CPU_NAME or llvm.get_host_cpu_name(), features


def instruction_set() -> str:
    """Return "avx512", "avx2" or "". This decides only the speed, and never a bit of a result."""
    features = _processor()[1].split(",")
    if "+avx512f" in features:
        return "avx512"
    return "avx2" if "+avx2" in features else ""


def _target() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


@contextmanager
def garbage_collector_paused() -> Iterator[None]:
    """Pause Python's collector. Compiling makes millions of objects, which it would scan again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@garbage_collector_paused()
def _optimized(emit: Emit, target: Any) -> Any:
    """Run `emit` on a new module, verify the module and optimize it."""
    source = ir.Module()
    source.triple = target.triple
    source.data_layout = str(target.target_data)
    emit(source)
    outline_long_blocks(source)
    module = llvm.parse_assembly(str(source))
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return module


@global_compiler_lock
def assembly(emit: Emit) -> str:
    """Return the machine code of the kernels that `emit` builds as text, for inspection."""
    target = _target()
    return target.emit_assembly(_optimized(emit, target))


class Library:
    """The loaded machine code of the kernels that `emit` builds.

    `key` must determine that code, as `emit` is not called if the key is in memory or in the cache. The code
    is never unloaded, since any thread may hold one of its addresses.
    """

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
        """Return the address of a kernel, or raise a LookupError."""
        address = self._engine.get_function_address(name)
        if not address:
            raise LookupError(f"no kernel is called {name}")
        return address

    @global_compiler_lock
    def export(self, name: str) -> None:
        """Let the kernels of libraries that are loaded later call this one, by `Kernel.call_exported`."""
        llvm.add_symbol(EXPORTED.format(name), self.address(name))
