"""Compile each outermost function once for a structure of arguments, quickly and thread-safely."""

import functools
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from . import cache
from .devices import on_cpu
from .exports import Flat, from_store

# With these XLA options a CPU compiles over twice as fast, and the code runs about as fast.
QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}
MAX_PROGRAMS = 128  # kept in memory
# Two threads must not trace at once: JAX's cached derivative rules and NumPyro's handlers are
# shared between them.
_TRACING = threading.Lock()
_FINDING = threading.Lock()
_unknown_options: set[str] = set()  # those in `QUICK` that this XLA has refused


class Program:
    """A `function(*constants, *arguments)` that takes its arguments' leaves, of fixed shapes."""

    def __init__(self, function: Callable[..., Any], constants: tuple, structure: Any) -> None:
        self._function, self._constants, self._structure = function, constants, structure
        self._jitted: Any = None
        self._order: list[int] = []
        self._compiling = threading.Lock()

    def __call__(self, leaves: list) -> Any:
        self.compile(leaves)
        return self._jitted([leaves[index] for index in self._order])

    def compile(self, leaves: list) -> None:
        """Compile the program unless that is done. Other threads wait, and do not repeat it."""
        with self._compiling:
            if self._jitted is None:
                function, self._order = self._traceable(leaves)
                self._jitted = _compiled(function, [leaves[index] for index in self._order])

    def _traceable(self, leaves: list) -> tuple[Flat, list[int]]:
        """Return a function of a list of leaves, and the numbers of the leaves that it takes."""

        def flat(leaves: list) -> Any:
            return self._function(*self._constants, *self._structure.unflatten(leaves))

        # Profiles and the cache show this name. A first constant may be the function that matters.
        first = (*self._constants, None)[0]
        flat.__name__ = getattr(first, "__name__", self._function.__name__)
        stored = None
        if folder := cache.folder_of_exports():
            with _TRACING:
                identity = self._function, self._constants
                stored = from_store(folder, flat, identity, self._structure, leaves)
        return stored or (flat, list(range(len(leaves))))


def program_for(
    function: Callable[..., Any], constants: tuple, structure: Any, leaves: list
) -> Program:
    """Return the one program for a function, its hashable constants, and arrays like `leaves`."""
    arrays = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
    mode = on_cpu(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    with _FINDING:
        return _program(function, constants, structure, arrays, mode)


@dataclass(frozen=True)
class Compiled:
    """A function that runs as a `Program`. Its first arguments, so many, are `constants`."""

    function: Callable[..., Any]
    constants: int

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[self.constants :])
        leaves = list(map(as_array, leaves))
        return program_for(self.function, arguments[: self.constants], structure, leaves)(leaves)


def as_array(leaf: Any) -> Any:
    """Return a leaf as an array, leaving one that is on a device where it is."""
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def compiled(constants: int) -> Callable[[Callable[..., Any]], Compiled]:
    """Return a decorator like `jax.jit`, for outermost calls with so many static arguments."""
    return functools.partial(Compiled, constants=constants)


@functools.lru_cache(MAX_PROGRAMS)
def _program(function: Callable[..., Any], constants: tuple, structure: Any, *_: Any) -> Program:
    return Program(function, constants, structure)


def _compiled(function: Flat, leaves: list) -> Any:
    """Compile with the options in `QUICK` that this XLA knows and that the user has not set."""
    flags = os.environ.get("XLA_FLAGS", "")
    names = [name for name in QUICK if name not in flags and name not in _unknown_options]
    options = {name: QUICK[name] for name in names if on_cpu()}
    jitted = jax.jit(function, compiler_options=options)
    with _TRACING:
        lowered = jitted.lower(leaves)
    try:
        lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in options if name in str(error)]):
            raise
        _unknown_options.update(refused)
        return _compiled(function, leaves)
    return jitted
