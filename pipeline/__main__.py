"""Run the `crnpf` command as `python -m crnpf_pipeline`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
