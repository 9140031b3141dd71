"""The manual's examples run and print what it shows, and its tables agree with the code."""

import math
import re

import pytest

import crnpf
import feature_table
from crnpf.base import limits
from crnpf.problem.support import UNSUPPORTED
from crnpf.results.variables import VARIABLES
from crnpf_pipeline.cli import build_parser
from run_examples import BLOCK, PAGES, run_page
from support import ROOT

SLOW_PAGES = {"config.md", "inference.md"}
FEATURES = [feature for group in feature_table.FEATURES.values() for feature in group]


def words(text):
    """The numbers are left out, since a seed gives others with another C library."""
    return re.findall(r"[A-Za-z_]{2,}", text)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.name in SLOW_PAGES))
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_examples_run(page, scheduler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, printed in run_page(page, scheduler):
        assert words(block["printed"]) == words(printed), "run `make examples`"


def test_the_table_of_features_is_the_codes_own():
    assert feature_table.PAGE.read_text() == feature_table.updated_page(), "run `make examples`"
    problems = [feature.problem() for feature in FEATURES]
    for row in UNSUPPORTED:
        assert any(map(row.refusal, problems)), f"no row of the table shows {row.feature}"


@pytest.mark.long
@pytest.mark.parametrize(
    "feature", [each for each in FEATURES if not each.is_forecast], ids=lambda each: each.text
)
def test_the_table_of_features_is_true(feature):
    problem = feature.problem()
    particles, *exact = (feature_table.answer(feature, method) != "no" for method in feature_table.METHODS)
    values = dict.fromkeys(problem.model.priors, 1.5)

    def log_likelihood(method):
        return crnpf.likelihood(feature.model, problem.series, method=method, particles=20_000)(
            values, seed=1
        )

    assert particles
    assert log_likelihood("particle") > -math.inf
    if any(exact):
        assert log_likelihood("exact") > -math.inf
    else:
        with pytest.raises(crnpf.CrnpfError):
            log_likelihood("exact")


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
