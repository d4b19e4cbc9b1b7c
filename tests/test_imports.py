"""Imports point one way: up the list of packages, and never in a circle among modules."""

import ast
import graphlib
from pathlib import Path

import pytest

import matrad_invrob

ORDER = """arrays cores names monitor errors files grammar values provenance spreadsheet program
solvers relaxation pareto intervals patient goals uncertainty protocol planning delivery
dicom matrad study views cli
pyradplan __main__""".split()  # noqa: SIM905
ROOT = Path(matrad_invrob.__file__).parent


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported(source, modules):
    """The modules that a text imports, be it in a function or for type checkers only."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {own.name for own in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for own in node.names:
                whole = f"{node.module}.{own.name}"
                names.add(whole if whole.partition(".")[2] in modules else node.module)
    return {name.partition(".")[2] for name in names if name.startswith("matrad_invrob.")}


def graph_of(sources):
    return {name: imported(source, sources) for name, source in sources.items()}


def wrong_way(graph):
    def rank(name):
        return ORDER.index(name.partition(".")[0])

    return [(name, own) for name, uses in graph.items() for own in uses if rank(own) > rank(name)]


@pytest.fixture(scope="module")
def graph():
    return graph_of({name_of(path): path.read_text("utf-8") for path in ROOT.rglob("*.py")})


def test_imports_point_up_the_list(graph):
    assert {name.partition(".")[0] for name in graph} == {*ORDER, "__init__"}
    assert wrong_way(graph) == []


def test_no_modules_import_each_other_in_a_circle(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_a_hidden_import_is_seen():
    late = "def f():\n    from matrad_invrob.study import b"
    graph = graph_of({"program.a": late, "study.b": "import matrad_invrob.program.a"})
    assert wrong_way(graph) == [("program.a", "study.b")]
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()
