"""Compilation for a fit, which spends as long compiling as computing."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")


class quick_jit:
    """`jax.jit` for the outermost call. Inside another transformation, call `.plain`."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.plain, self._options = function, options

    def __call__(self, *arguments: Any) -> Any:
        return self._jitted(*arguments)

    @functools.cached_property
    def _jitted(self) -> Callable[..., Any]:
        return jax.jit(self.plain, compiler_options=_compiler_options(), **self._options)


@contextlib.contextmanager
def searching() -> Iterator[None]:
    """In float64, and silent about the infinities that a search meets and checks for."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def on_all_cores(
    function: Callable[[Item], Result], items: Iterable[Item], most: int = 1024
) -> list[Result]:
    """Compiled code and the compiler both release Python's lock."""

    def in_double(item: Item) -> Result:
        with searching():  # the settings belong to a thread
            return function(item)

    items = list(items)
    if min(len(items), most) < 2:
        return list(map(function, items))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(min(max(cores or 1, jax.local_device_count()), most)) as pool:
        return list(pool.map(in_double, items))


def on_device(turn: int, tree: Item) -> Item:
    """Calls take turns on this machine's devices, by where their arguments lie."""
    devices = jax.local_devices()
    return tree if len(devices) == 1 else jax.device_put(tree, devices[turn % len(devices)])


def keep_compilations() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up or it cannot be written."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxq"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters compile twice as fast, where they still exist."""
    options = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options
