"""How soon the command line answers."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from .processes import CRNPF
from .timing import ratio, seconds, side_by_side

EXAMPLES = Path(__file__).parents[1] / "examples"

quietly = partial(subprocess.run, check=True, capture_output=True)


def startup() -> None:
    """--help against the heavy imports, and a second filter against the first."""
    imports = [sys.executable, "-c", "import numba, xarray, distributed"]
    times = side_by_side(partial(quietly, [*CRNPF, "--help"]), partial(quietly, imports))
    print(f"  --help takes {ratio(*times):.2f}x the time")
    with tempfile.TemporaryDirectory() as cache:
        command = [*CRNPF, "filter", EXAMPLES / "abakaliki.yaml", EXAMPLES / "abakaliki.csv"]
        run = partial(quietly, command, env=os.environ | {"CRNPF_CACHE_DIR": cache})

        def compiled() -> set[tuple[Path, int]]:
            return {(file, file.stat().st_mtime_ns) for file in Path(cache).rglob("*") if file.is_file()}

        first, before, second = seconds(run), compiled(), seconds(run)
        print(
            f"  first filter {first:.1f} s, second {second:.1f} s; "
            f"it compiled {len(compiled() - before)} files"
        )
