"""Imports point one way, and every released name and argument is still there."""

import ast
import graphlib
import inspect
import pkgutil
import re

import pytest
from places import ROOT

from jaxq.inference.cli import main

# Each part may import only those before it.
ORDER = [
    "common", "runtime", "periods", "reading", "pictures", "models", "data", "instruments",
    "likelihood", "estimate", "cohorts", "results", "fitting", "comparing", "fitting_many", "cli",
]  # fmt: skip


def imports(package):
    """For each module, those that it imports from its package, however late or conditionally."""
    modules = {
        path.relative_to(ROOT).with_suffix("").parts: path
        for path in (ROOT / package).rglob("*.py")
    }
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = name[: -node.level] + tuple(node.module.split(".") if node.module else ())
                graph[name] |= {
                    source,
                    *((*source, alias.name) for alias in node.names),
                } & modules.keys()
    return graph


def test_imports_point_backwards():
    for module, sources in imports("inference").items():
        for source in sources:
            assert ORDER.index(source[1]) <= ORDER.index(module[1]), (module, source)


def test_the_top_holds_only_entry_points():
    names = {path.stem for path in (ROOT / "inference").glob("*.py")}
    assert names == {"__init__", "fitting", "fitting_many", "comparing"}


@pytest.mark.parametrize("package", ["inference", "jaxq"])
def test_no_imports_form_a_circle(package):
    graph = imports(package)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 50


@pytest.mark.parametrize(
    "release", sorted((ROOT / "tests" / "released").iterdir()), ids=lambda path: path.stem
)
def test_released_programs_keep_working(release, capsys):
    """A line is a flag, a name, or a call in which `=` marks the arguments that may be left out."""
    for line in release.read_text().splitlines():
        if line.startswith("jaxq "):
            _, command, flag = line.split()
            with pytest.raises(SystemExit):
                main([command, "--help"])
            assert re.search(rf"{flag}(?![\w-])", capsys.readouterr().out), line
            continue
        name, called, arguments = line.partition("(")
        owner, last = pkgutil.resolve_name(name.rpartition(".")[0]), name.rpartition(".")[2]
        declared = (inspect.get_annotations(base) for base in getattr(owner, "__mro__", ()))
        assert hasattr(owner, last) or any(last in fields for fields in declared), line
        if called:
            signature = inspect.signature(getattr(owner, last))
            positional = re.findall(r"\w+", arguments.partition("*")[0])
            assert list(signature.parameters)[: len(positional)] == positional, line
            signature.bind(
                *positional, **dict.fromkeys(re.findall(r"\w+", arguments.partition("*")[2]))
            )
            signature.bind(**dict.fromkeys(re.findall(r"(\w+)[,)]", arguments)))
