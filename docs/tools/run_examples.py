"""Run the examples on the pages of the manual, and bring their printed results and figures up to date.

The fenced blocks of a page are taken in order, in a folder that holds only a copy of `examples/`:

    yaml      is saved under the name in its first line, a comment; or must equal that file, if it exists
    bash      is run, line by line
    python    is run
    text      directly after one of those two, is what that printed
    sh        is only shown, since it needs a cluster or a long time

The tests call `run_page`. `make examples` runs this script, which also rewrites the `text` blocks, and copies
each figure that a page both draws and shows into docs/figures/.
"""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from warnings import catch_warnings

from crnpf import CrnpfWarning
from crnpf_pipeline.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "docs").glob("*/*.md"))]
BLOCK = re.compile(
    r"^```(?P<language>bash|python|yaml)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<printed>.*?)^```)?",
    re.M | re.S,
)
_FIGURE = re.compile(r"[\w./]*figures/\w+\.png")


class Printed(NamedTuple):
    block: re.Match[str]  # whose group `printed` is what the page shows
    text: str  # what it printed in this run


def run_page(page: Path, run_overrides: Sequence[str] = ()) -> Iterator[Printed]:
    """Run the blocks of a `page` in the current folder, and yield those whose output the page shows.

    The `run_overrides` are added to each `crnpf run`. A failure raises a RuntimeError, and so does a
    warning from a block whose output is not shown.
    """
    shutil.copytree(ROOT / "examples", "examples")
    for block in BLOCK.finditer(page.read_text("utf-8")):
        if block["language"] == "yaml":
            _save(block["code"])
            continue
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            if block["language"] == "python":
                with catch_warnings(action="error", category=CrnpfWarning):
                    exec(block["code"], {})
                succeeded = True
            else:
                lines = block["code"].replace("\\\n", "").splitlines()
                succeeded = all(_run_line(line, run_overrides) == 0 for line in lines)
        warnings = [line for line in err.getvalue().splitlines() if "warning" in line.lower()]
        if not succeeded or (warnings and block["printed"] is None):
            raise RuntimeError(f"{page.name}:\n{block['code']}\n{err.getvalue()}")
        if block["printed"] is not None:
            lines = [line.rstrip() for line in [*warnings, *out.getvalue().splitlines()]]
            yield Printed(block, "\n".join(lines).strip("\n") + "\n")


def _save(text: str) -> None:
    title, _, content = text.partition("\n")
    file = Path(title.removeprefix("# "))
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, "utf-8")
    elif not file.read_text("utf-8").endswith(content):
        raise RuntimeError(f"{file} is not as the page shows it")


def _run_line(line: str, run_overrides: Sequence[str]) -> int:
    """Return the exit status. `crnpf` runs in this process, which spares it the imports."""
    program, *words = shlex.split(line, comments=True)
    if program == "crnpf":
        return main([*words, *run_overrides] if words[0] == "run" else words)
    with tempfile.TemporaryDirectory() as site:
        environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "DVC_SITE_CACHE_DIR": site,
            "DVC_NO_ANALYTICS": "1",
            "CI": "1",  # so that DVC does not look for a newer release
        }
        finished = subprocess.run(
            line, shell=True, env=environment, capture_output=True, text=True, check=False
        )
    sys.stdout.write(finished.stdout)
    sys.stderr.write(finished.stderr)
    return finished.returncode


def update(page: Path) -> None:
    """Rewrite the printed results and the figures of a `page`."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for block, printed in reversed(list(run_page(page))):
            text = text[: block.start("printed")] + printed + text[block.end("printed") :]
        for shown in map(page.parent.joinpath, _FIGURE.findall(text)):
            for drawn in Path().rglob(shown.name):
                shutil.copy(drawn, shown)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(each.relative_to(ROOT), flush=True)
        update(each)
