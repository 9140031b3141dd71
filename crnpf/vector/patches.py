"""Make two changes to Numba's private parts: a sturdier cache, and a first run that compiles sooner.

They are made only in the releases of Numba that were tested, and only for this package's functions. Any other
release is used as it is, with the same results. `jit.py` applies them, and docs/vector.md says how to admit a
later release.
"""

import pickle
import sys
from contextlib import suppress
from typing import Any

import numba
from numba.core import codegen, compiler, serialize

from .cache import load, save
from .machine import garbage_collector_paused

_TESTED = (0, 62), (0, 68)  # the first and the last release that the patches are known to suit
# The private methods that `_HelperCompiler` replaces.
_SKIPPED = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")

APPLY = _TESTED[0] <= numba.version_info.short <= _TESTED[1] and all(
    hasattr(codegen.CPUCodeLibrary, name) for name in _SKIPPED
)


class _CacheFile:
    """Replaces Numba's index of numbered cache files, which trusts a half-written file.

    With that index, two kinds of processor that fill one folder at once can also take the same number, and
    then load each other's code. Here each entry has a name of its own, and a checksum.
    """

    def __init__(self, function: Any) -> None:
        self.name = f"{function.__module__}.{function.__name__} {numba.__version__} {sys.version_info[:2]}"

    def _entry(self, key: Any) -> str:
        """Return an entry's key. The bytecode's hash is left out, as a docstring changes it."""
        signature, processor, _ = key
        return f"{self.name} {signature} {processor}"

    def load(self, key: Any) -> Any:
        content = load(self._entry(key))
        return content and pickle.loads(content)

    def save(self, key: Any, compiled: Any) -> None:
        save(self._entry(key), serialize.dumps(compiled))


def replace_cache(compiled: Any) -> None:
    """Give a compiled function a `_CacheFile`, unless this Numba is untested or built otherwise."""
    if APPLY and hasattr(getattr(compiled, "_cache", None), "_cache_file"):
        compiled._cache._cache_file = _CacheFile(compiled.py_func)
        with suppress(AttributeError):
            compiled._cache._impl.locator.ensure_cache_path = lambda: None


class _HelperCompiler(compiler.Compiler):
    """Leaves optimization and machine code to the entry point that links the helper in.

    Numba would otherwise do both again at every level of nesting.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx = self.state.targetctx.subtarget()
        library = self.state.library = context.codegen().create_library("helper")
        library._optimize_functions = library._optimize_final_module = lambda *_: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        context.get_executable = lambda *_: [].clear  # never called: any distinct built-in serves as its key


class _EntryCompiler(compiler.Compiler):
    """Compiles an entry point with Python's garbage collector paused."""

    def compile_extra(self, function: Any) -> Any:
        with garbage_collector_paused():
            return super().compile_extra(function)


ENTRY_OPTIONS = {"pipeline_class": _EntryCompiler} if APPLY else {}
HELPER_OPTIONS = {"pipeline_class": _HelperCompiler} if APPLY else {}
