"""Sphinx's settings, for `make docs`.

The source folder is the root of the repository, so a link between pages is the same there and on the site.
The README is the front page, and the tables in its section "Manual" give the site its table of contents.
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import crnpf

project = "crnpf"
release = crnpf.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/examples/*.md", "results/README.md"]

myst_heading_anchors = 3
myst_enable_extensions = ["html_image"]
default_role = "code"  # docstrings mark names with single backticks
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_show_class_members = False

html_theme = "furo"
html_title = f"crnpf {release}"
html_show_copyright = False

_TABLE = re.compile(r"^\| ([^|\n]+) \|.*\n\|---.*\n((?:\|.*\n)+)", re.M)  # its first header, and its rows
_FIRST_LINK = re.compile(r"^\| \[(.+?)\]\((.+?)\.md\)", re.M)


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    if name != root_doc:
        return
    for caption, rows in _TABLE.findall(source[0].partition("\n## Manual\n")[2]):
        entries = "\n".join(f"{title} <{page}>" for title, page in _FIRST_LINK.findall(rows))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def _add_index_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index_page)
