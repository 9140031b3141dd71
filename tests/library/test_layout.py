"""The library's imports run one way, and its results show themselves."""

import ast
import graphlib

import pytest

import crnpf
from support import ROOT

# Each room may import only from those before it.
ROOMS = [
    *("version", "base", "measures", "vector", "model", "formats", "observations", "results"),
    *("kernels", "exact", "simulation", "particle", "inference", "plots"),
]


def imports():
    files = {
        file.relative_to(ROOT / "crnpf").with_suffix("").parts: file
        for file in (ROOT / "crnpf").rglob("[a-z]*.py")
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
                graph[module] |= files.keys() & {source, *((*source, alias.name) for alias in node.names)}
    return graph


def test_no_import_runs_upward_or_in_a_circle():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    for module, sources in graph.items():
        assert all(ROOMS.index(source[0]) <= ROOMS.index(module[0]) for source in sources), module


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
