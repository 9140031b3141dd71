"""The manual's `bash` and `python` blocks run, on the `yaml` files that it shows. `sh` blocks need a site."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import crnpf
from crnpf.base import limits
from crnpf.results.variables import VARIABLES
from crnpf_pipeline.cli import build_parser
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"config.md", "effects.md", "inference.md"}
BLOCK = re.compile(r"^```(bash|python|yaml)\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.name in SLOW_PAGES))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_examples_run(page, crnpf_command, scheduler):
    shutil.copytree(ROOT / "examples", "examples")
    for language, text in BLOCK.findall(page.read_text()):
        if language == "yaml":
            file = Path(text.partition("\n")[0].removeprefix("# "))
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
        elif language == "python":
            exec(text, {})
        for line in re.findall(r"^crnpf (.*)", text, re.M):
            words = shlex.split(line)
            finished = crnpf_command(*words, *(scheduler if words[0] == "run" else []))
            assert (finished.status, "warning" in finished.err) == (0, False), (line, finished.err)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_stated_limits_are_the_real_ones():
    stated = re.findall(r"^\| `(\w+)` \| ([\d,]+)", (ROOT / "docs/limits.md").read_text(), re.M)
    assert dict(stated) == {name: f"{value:,}" for name, value in vars(limits).items() if name.isupper()}


def test_the_reference_names_every_function_variable_and_option():
    manual = "".join(page.read_text() for page in PAGES)
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    options = {option for command in commands for option in re.findall(r"--[\w-]+", command.format_usage())}
    for name in {*crnpf.__all__, *crnpf.measures.__all__, *VARIABLES, *options} - {"__version__"}:
        assert f"`{name}" in manual, name
