"""The examples in the public docstrings run."""

import doctest
import functools
import importlib
import inspect
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["jaxq", "jaxq.inference"]
# An example compiles for seconds, so it is among the slow tests unless it is named here.
QUICK = {"jaxq.Ferreira", "jaxq.Law", "jaxq.MG1", "jaxq.MGInf", "jaxq.sensitivity"}


def public(package):
    """Each exported object by name, and each public method and property that jaxq gives it."""
    module = importlib.import_module(package)
    for name in module.__all__:
        exported = getattr(module, name)
        yield f"{package}.{name}", exported
        members = {}
        for base in reversed(getattr(exported, "__mro__", ())):
            if base.__module__.startswith("jaxq."):
                members |= vars(base)
        for attribute, member in members.items():
            if attribute.startswith("_"):
                continue
            if isinstance(member, property | functools.cached_property):
                yield f"{package}.{name}.{attribute}", member
            elif inspect.isroutine(member) and callable(method := getattr(exported, attribute)):
                yield f"{package}.{name}.{attribute}", method


def examples():
    """One test for each docstring that has examples, however many classes inherit it."""
    found = {}
    for package in PACKAGES:
        for name, one in public(package):
            if ">>>" in (one.__doc__ or ""):
                found.setdefault(one.__doc__, name)
    return [
        pytest.param(name, text, id=name, marks=[] if name in QUICK else [pytest.mark.slow])
        for text, name in found.items()
    ]


@pytest.mark.parametrize(("name", "text"), examples())
def test_an_example_prints_what_it_shows(name, text, tmp_path, monkeypatch):
    """It starts with no names defined, in an empty folder that has `examples`."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    test, report = doctest.DocTestParser().get_doctest(text, {}, name, None, 0), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    failed, tried = runner.run(test, out=report.append)
    assert tried
    assert not failed, "".join(report)
