"""Describe what shapes a traced program, as text that is the same in every process."""

import dataclasses
import functools
import hashlib
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

# Packages whose code `environment` identifies. Nothing can tell when any other code has changed.
KNOWN_PACKAGES = ("builtins", "equinox", "jax", "jaxlib", "jaxq", "numpy", "numpyro", "scipy")
# JAX's settings with these words in their names shape no program.
UNIMPORTANT = ("cache", "dump", "log_", "logging", "jax_default_device")


class Unknown(Exception):
    """Raised for something that no text identifies, such as a user's function."""


def describe(thing: Any) -> str:
    """Return text that differs between any two things that a trace could tell apart."""
    kind = type(thing)
    if thing is None or kind in (bool, int, float, complex, str, bytes):
        return repr(thing)
    if isinstance(thing, np.dtype):
        return str(thing)
    if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
        return f"{thing.dtype}{thing.shape}{hashlib.sha256(thing.tobytes()).hexdigest()}"
    if hasattr(thing, "__qualname__"):
        return name_of(thing)
    if isinstance(thing, tuple | list):
        parts = list(thing)
    elif kind is dict:
        parts = list(thing.items())
    elif dataclasses.is_dataclass(thing):
        parts = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    else:
        raise Unknown(kind)
    return f"{name_of(kind)}({', '.join(map(describe, parts))})"


def name_of(code: Any) -> str:
    """Return the full name of a function or class that one of `KNOWN_PACKAGES` defines."""
    name = f"{getattr(code, '__module__', '')}:{code.__qualname__}"
    found = named(name)
    # A decorator may have put a wrapper, such as a kernel, in the function's place.
    if code is not found and code is not getattr(found, "function", None):
        raise Unknown(name)
    return name


def named(name: str) -> Any:
    """Return what a full name refers to in an imported, known package, or else None."""
    module, _, path = name.partition(":")
    if module.partition(".")[0] not in KNOWN_PACKAGES:
        return None
    return functools.reduce(
        lambda owner, part: getattr(owner, part, None), path.split("."), sys.modules.get(module)
    )


def describe_tree(structure: Any, first: int = 0) -> tuple[str, list[int]]:
    """Describe a pytree's structure. Also return its leaves' numbers, in the order of the text.

    NumPyro orders a distribution's fields differently in each process, so they are sorted here.
    """
    if (node := structure.node_data()) is None:
        return "*", [first]
    kind, static = node
    children = []
    for child in structure.children():
        children.append(describe_tree(child, first))
        first += child.num_leaves
    if issubclass(kind, Distribution):
        if kind.tree_flatten is not Distribution.tree_flatten:
            raise Unknown(kind)
        static = sorted(zip(kind.gather_pytree_aux_fields(), static, strict=True))
        by_name = sorted(zip(kind.gather_pytree_data_fields(), children, strict=True))
        children = [child for _, child in by_name]
    name = "None" if kind is type(None) else name_of(kind)
    text = f"{name}[{describe(static)}]({', '.join(text for text, _ in children)})"
    return text, [number for _, numbers in children for number in numbers]


def settings() -> str:
    """Describe JAX's settings in this thread, such as its precision."""
    values = jax.config.values  # type: ignore[attr-defined]
    kept = (name for name in sorted(values) if not any(word in name for word in UNIMPORTANT))
    return str([(name, str(values[name])) for name in kept])


@functools.cache
def environment() -> str:
    """Return a digest of jaxq's source, and of the versions of all that it traces through."""
    digest = hashlib.sha256(sys.version.encode())
    for package in KNOWN_PACKAGES:
        digest.update(getattr(import_module(package), "__version__", "").encode())
    folders = {Path(import_module(name).__path__[0]) for name in ("jaxq", "jaxq.inference")}
    for path in sorted({path for folder in folders for path in folder.rglob("*.py")}):
        digest.update(path.read_bytes())
        # After an upgrade, a running process may hold the old code. It must then share no programs.
        if path.stat().st_mtime > import_module("jaxq")._IMPORTED_AT:
            digest.update(os.urandom(16))
    return digest.hexdigest()
