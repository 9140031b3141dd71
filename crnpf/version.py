"""The release number, and a digest that tells two copies of the source apart."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

__version__ = "1.2.0"


def source_digest(folders: Iterable[Path]) -> str:
    """Hash the Python files under `folders`, whatever their location and line ends.

    Plots decide no result.
    """
    digest = hashlib.sha256()
    for folder in folders:
        for name in sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*.py")):
            if not name.startswith("plots/"):
                digest.update(name.encode())
                digest.update((folder / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]
