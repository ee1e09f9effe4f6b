"""A law says what it is, and each solver says by itself how it is computed."""

import ast
import importlib.util

import pytest
from places import ROOT

from jaxq.laws.numerical import Numerical
from jaxq.solvers.adaptive import laws as adaptive
from jaxq.solvers.grid import laws as grid

SOLVERS = sorted(path.parent.name for path in ROOT.glob("jaxq/solvers/*/__init__.py"))


def imports_from(source, folder):
    """List the imports of anything in the package `source` by the modules under a folder."""
    paths, matches = list((ROOT / folder).rglob("*.py")), []
    assert paths
    for path in paths:
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                names = [f"{module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            else:
                continue
            matches += [(path.name, name) for name in names if f"{name}.".startswith(f"{source}.")]
    return matches


def subclasses(kind):
    return [one for child in kind.__subclasses__() for one in (child, *subclasses(child))]


@pytest.mark.parametrize("folder", ["jaxq/laws", "jaxq/numerics"])
def test_laws_and_numerics_import_no_solver(folder):
    assert imports_from("jaxq.solvers", folder) == []


def test_numerics_import_no_law():
    assert imports_from("jaxq.laws", "jaxq/numerics") == []


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solver_imports_no_other(solver):
    for other in {*SOLVERS, "choice"} - {solver}:
        assert imports_from(f"jaxq.solvers.{other}", f"jaxq/solvers/{solver}") == []


@pytest.mark.parametrize("solver", SOLVERS)
def test_queues_reach_a_solver_only_through_the_choice(solver):
    assert imports_from("jaxq.solvers.choice", "jaxq/queues")
    assert imports_from(f"jaxq.solvers.{solver}", "jaxq/queues") == []


def test_the_adaptive_solver_has_a_rule_for_every_numerical_law():
    laws = [kind for kind in subclasses(Numerical) if not kind.__subclasses__()]
    assert laws
    assert [kind for kind in laws if not issubclass(kind, tuple(adaptive.SOLVES))] == []


@pytest.mark.parametrize("solver", [adaptive, grid], ids=["adaptive", "grid"])
def test_a_solver_supplies_the_series_that_a_law_leaves_out(solver):
    assert {kind for kind in solver.SOLVES if kind.series is Numerical.series} == set(solver.SERIES)
