"""The release number, and a digest that tells two versions of the code apart.

The digest names the folder of the compile cache, and is written into every store so that a run is resumed
only by the code that began it. It is taken from the syntax trees without their docstrings, so editing a
comment, a docstring or the layout recompiles nothing and invalidates no store.
"""

import ast
import hashlib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import platformdirs

__version__ = "1.3.0"

_DIGEST_LENGTH = 12  # hexadecimal digits
_IS_DIGEST = re.compile(f"[0-9a-f]{{{_DIGEST_LENGTH}}}")


def cache_root() -> Path:
    """Return the user's cache folder for crnpf, which need not exist yet."""
    return Path(os.environ.get("CRNPF_CACHE_DIR") or platformdirs.user_cache_dir("crnpf")).absolute()


def source_digest(folders: Iterable[Path]) -> str:
    """Hash the code of the Python files under `folders`, leaving out `plots/`, which decides no result.

    The digest does not depend on where the folders are, on line ends, or on the version of Python.
    """
    sources = [
        (name, (folder / name).read_bytes())
        for folder in folders
        for name in sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*.py"))
        if not name.startswith("plots/")
    ]
    # Parsing the package would slow every start, so the answer is kept under a hash of the raw text.
    memo = cache_root() / "digests" / hashlib.sha256(repr(sources).encode()).hexdigest()
    with suppress(OSError, UnicodeError):
        if _IS_DIGEST.fullmatch(known := memo.read_text("ascii")):
            return known
    code = [(name, _spell_out(ast.parse(text))) for name, text in sources]
    digest = hashlib.sha256(ascii(code).encode()).hexdigest()[:_DIGEST_LENGTH]
    with suppress(OSError):
        memo.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        memo.write_text(digest, "ascii")
    return digest


def _spell_out(node: object) -> str:
    """Write a syntax tree as text. Unlike `ast.dump`, skip empty fields, which differ between Pythons."""
    if not isinstance(node, ast.AST):
        return ascii(node)
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    fields = []
    for field, value in ast.iter_fields(node):
        if isinstance(value, list):
            items = [_spell_out(item) for item in value if not _has_no_effect(item, node)]
            if items:
                fields.append(f"{field}=[{','.join(items)}]")
        elif value is not None and field != "ctx":  # whether a name is read or written follows from its place
            fields.append(f"{field}={_spell_out(value)}")
    return f"{type(node).__name__}({','.join(fields)})"


def _has_no_effect(node: object, parent: ast.AST) -> bool:
    """Whether `node` is a docstring, or an empty piece of an f-string, which only some parsers leave."""
    if isinstance(parent, ast.JoinedStr):
        return isinstance(node, ast.Constant) and node.value == ""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
