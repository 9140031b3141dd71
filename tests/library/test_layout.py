"""The library's imports run one way, and its results show themselves."""

import ast
import graphlib
import re

import pytest

import crnpf
from support import ROOT

# Within each package, a part may import only from the parts before it. Other parts may import any of them.
LAYERS = {
    (): [
        *("version", "base", "measures", "vector", "model", "observations", "formats", "problem", "results"),
        *("kernels", "engines", "inference", "analysis", "api", "plots"),
    ],
    ("engines",): ["base", "fsp", "pgf", "effects", "simulation", "smc", "choose"],
    ("engines", "pgf"): [
        "kernel",
        "rates",
        "mesh",
        "evaluation",
        "inversion",
        "tilting",
        "circles",
        "recurrence",
        "engine",
    ],
    ("engines", "fsp"): [
        "kernels",
        "step",
        "bound",
        "solve",
        "matrices",
        "control",
        "smoothing",
        "settings",
        "engine",
    ],
}


def imports():
    files = {
        file.relative_to(ROOT / "crnpf").with_suffix("").parts: file
        for file in (ROOT / "crnpf").rglob("[a-z]*.py")
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("crnpf.")):
                names = list(filter(None, (node.module or "").split(".")))
                source = (*module[: -node.level], *names) if node.level else tuple(names[1:])
                graph[module] |= files.keys() & {source, *((*source, alias.name) for alias in node.names)}
    return graph


def test_no_import_runs_upward_or_in_a_circle():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    assert {module[0] for module in graph} == set(LAYERS[()])
    for package, layers in LAYERS.items():
        rank = {
            module: layers.index(module[len(package)])
            for module in graph
            if module[: len(package)] == package and module[len(package)] in layers
        }
        for module in rank:
            assert all(rank[source] <= rank[module] for source in graph[module] & rank.keys()), module


def test_only_the_choice_of_engine_knows_the_engines():
    """The exception is the paper's own filter, whose options are public."""
    for module, sources in imports().items():
        if module[0] in ("inference", "analysis", "api") and module != ("api", "particle_filter"):
            assert not {source[:2] for source in sources} & {
                ("engines", each) for each in ("fsp", "pgf", "effects", "smc")
            }, module


def test_each_package_lists_its_modules():
    for file in [*(ROOT / "crnpf").glob("*/**/__init__.py"), *(ROOT / "pipeline").glob("*/__init__.py")]:
        listed = re.findall(r"\w+", ast.get_docstring(ast.parse(file.read_text("utf-8"))))
        parts = [*file.parent.glob("[a-z]*.py"), *(each.parent for each in file.parent.glob("*/__init__.py"))]
        assert {part.stem for part in parts} <= set(listed), file


def test_a_model_prints_as_it_was_written():
    text = repr(crnpf.load_model("seir").replace(priors={"kappa": "uniform(0.1, 0.3)"}))
    for part in ("S = 500", "E -> I  at rate kappa", "kappa ~ uniform(0.1, 0.3)"):
        assert part in text


def test_plot_takes_paths_and_fits():
    model = crnpf.load_model("seir").replace(readings={"tests": "binomial(E, 0.5)"})
    path = crnpf.simulate(model, t_end=3, every=1, seed=1)
    titles = [ax.get_title("left") for ax in crnpf.plot(crnpf.exact_filter(model, path)).axes]
    assert titles[:3] == ["(a) Observed", "(b) Reading: tests", "(c) Hidden: S"]
    assert (
        len(crnpf.plot(path).axes) == len(crnpf.plot(crnpf.simulate(model, times=[1, 2], paths=3)).axes) == 2
    )
    with pytest.raises(crnpf.InputError, match="plot takes"):
        crnpf.plot(path["count"])
