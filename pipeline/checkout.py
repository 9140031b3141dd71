"""Run the `crnpf` command on the code and configs of this checkout: `python -m pipeline.checkout run ...`.

The stages in dvc.yaml start here. Under `dvc exp run --temp` or `--queue` they run in a copy of the
repository, while the installed command would still read the original. So importing this module loads the
three packages from the folder that holds it, ahead of the installed ones. Local workers import this module
again, and so get the same code.
"""

import importlib.util
import sys
from pathlib import Path

_ROOT = Path(__file__).absolute().parents[1]
_PACKAGE_FOLDERS = {"crnpf": "crnpf", "crnpf_pipeline": "pipeline", "crnpf_conf": "conf"}

for _package, _folder in _PACKAGE_FOLDERS.items():
    _spec = importlib.util.spec_from_file_location(_package, _ROOT / _folder / "__init__.py")
    if _package not in sys.modules and _spec and _spec.loader:
        sys.modules[_package] = importlib.util.module_from_spec(_spec)
        _spec.loader.exec_module(sys.modules[_package])

if __name__ == "__main__":
    sys.exit(importlib.import_module("crnpf_pipeline.cli").main())
