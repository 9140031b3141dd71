"""Experiment kinds: what one trial computes, for any model.

A kind is a module here with `Options` (a dataclass of its config keys), `layout(job)` and
`trial(job, seed)`. One that fits a user's data has `with_data` too, and one that takes filter=infer sets
`INFERS`. With `SPREADS`, its trial takes `infer`'s `executor` and `progress`, so that the client can
spread one trial over the cluster. Its results depend on this package, `trials` and `crnpf`, and on no
other code.
"""

import functools
import importlib
import pkgutil
from types import ModuleType

from crnpf.base.arguments import one_of


@functools.cache
def find_kind(name: str) -> ModuleType:
    kinds = [module.name for module in pkgutil.iter_modules(__path__)]
    return importlib.import_module(f".{one_of('experiment kind', name, kinds)}", __name__)
