"""Figures and tables from stores. A view never simulates.

The view of a kind is the module here with its name. It has `tables(stores)`, `headline(store)` and,
if it draws, `figure(stores)`; `doubts(store)` gives any warnings. A kind without one gets `plain`.
A page's `view` key picks another module, which is also given the stores of the experiments named by `beside`.
"""

import importlib
import pkgutil
from types import ModuleType


def find_view(name: str) -> ModuleType:
    known = name in (module.name for module in pkgutil.iter_modules(__path__))
    module = importlib.import_module(f".{name if known else 'plain'}", __name__)
    return module if hasattr(module, "tables") else find_view("plain")
