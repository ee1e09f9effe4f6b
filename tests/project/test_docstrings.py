"""Every public docstring explains its arguments, and its examples run."""

import doctest
import functools
import importlib
import inspect
import re

import jax
import pytest
from places import ROOT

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


def unexplained(one):
    """What the docstring lacks. A record may list its fields as attributes."""
    text = inspect.cleandoc(one.__doc__ or "") if inspect.isclass(one) else inspect.getdoc(one)
    if not text:
        return ["a docstring"]
    if not callable(one) or (inspect.isclass(one) and issubclass(one, BaseException)):
        return []
    sections = re.findall(r"^(?:Args|Keyword Args|Attributes):\n((?: .*\n|\n)+)", text + "\n", re.M)
    entries = re.findall(r"^    (\*{0,2}\w[\w, ]*)(?:\(.*?\))?:\s+\S", "".join(sections), re.M)
    explained = set(re.findall(r"\w+", " ".join(entries)))
    arguments = inspect.signature(one.__init__ if has_own_init(one) else one).parameters
    return [
        name
        for name in arguments
        if name != "self" and not name.startswith("_") and name not in explained
    ]


def has_own_init(one):
    """A metaclass, such as NumPyro's, can hide it from `inspect.signature`."""
    return inspect.isclass(one) and one.__init__ is not object.__init__


@pytest.mark.parametrize("package", PACKAGES)
def test_every_argument_is_explained(package):
    lacking = {name: unexplained(one) for name, one in public(package)}
    assert len(lacking) > len(importlib.import_module(package).__all__)
    assert not {name: missing for name, missing in lacking.items() if missing}


def test_a_mere_mention_explains_no_argument():
    def scaled(length, factor, *, unit):
        """The `length` times the `factor`.

        Args:
            length: What was measured, in the
                unit: see above.

        Returns:
            factor: Not an argument here.
        """

    assert unexplained(scaled) == ["factor", "unit"]
    assert unexplained(lambda: None) == ["a docstring"]


@pytest.fixture
def default_precision():
    """Float32, as in a user's new session. An example may switch to float64 itself."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("default_precision")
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
