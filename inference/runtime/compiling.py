"""Compile quickly and thread-safely, since a fit spends as long compiling as computing."""

import contextlib
import functools
import gc
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from .devices import chosen_device, on_cpu

Item = TypeVar("Item")
Result = TypeVar("Result")
# With these XLA options a CPU compiles over twice as fast, and the code runs about as fast.
QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}
SELDOM = 100_000  # new objects between two runs of the garbage collector
# Two threads must not trace at once: JAX's cached derivative rules and NumPyro's handlers are
# shared between them.
_TRACING = threading.Lock()


class quick_jit:
    """A `jax.jit` for outermost calls, with the `QUICK` options. Only one thread compiles it."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._options = function, options
        self._jitted: Any = None
        self._compiling = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        self.compile(*arguments)
        return self._jitted(*arguments)

    def compile(self, *arguments: Any) -> None:
        with self._compiling:
            if self._jitted is None:
                jitted = jax.jit(
                    self._function,
                    compiler_options=_compiler_options() if on_cpu() else {},
                    **self._options,
                )
                with _TRACING:
                    lowered = jitted.lower(*arguments)
                lowered.compile()
                self._jitted = jitted


def one_program(make: Callable[..., quick_jit]) -> Callable[..., quick_jit]:
    """Cache the programs that a function makes, so that two threads never compile the same one."""
    cached, lock = functools.lru_cache(128)(make), threading.Lock()

    def find(*key: Any) -> quick_jit:
        with lock:
            return cached(*key)

    return find


@contextlib.contextmanager
def searching() -> Iterator[None]:
    """Use float64, and silence NumPy about the infinities that a search meets and checks for."""
    precise = jax.default_matmul_precision("highest")
    device = jax.default_device(chosen_device())
    with jax.enable_x64(True), precise, device, np.errstate(all="ignore"), _collecting_seldom():
        yield


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Run the garbage collector less often within this context.

    Traces and waiting records are many live objects, which each collection would walk in vain.
    """
    usual, *older = gc.get_threshold()
    if not 0 < usual < SELDOM:
        yield
        return
    gc.set_threshold(SELDOM, *older)
    try:
        yield
    finally:
        gc.set_threshold(usual, *older)


def one_blas_thread() -> contextlib.AbstractContextManager:
    """Return a context in which BLAS uses one thread.

    Its other threads spin between the small products of a cohort, which costs a sixth more CPU time
    and gains nothing.
    """
    import scipy.linalg  # noqa: F401  (JAX uses its BLAS, which must be loaded to be found)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def on_all_cores(
    function: Callable[[Item], Result], items: Iterable[Item], at_once: int = 1024
) -> list[Result]:
    """Map a function over items in up to `at_once` threads.

    Threads suffice because compiled code and the compiler both release the GIL.
    """

    def in_double(item: Item) -> Result:
        with searching(), jax.default_device(device):  # JAX's settings are thread-local
            return function(item)

    items, device = list(items), chosen_device()
    if min(len(items), at_once) < 2:
        return list(map(function, items))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(min(max(cores or 1, jax.local_device_count()), at_once)) as pool:
        return list(pool.map(in_double, items))


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Return the options in `QUICK` that this XLA knows and that the user has not set."""
    known = {}
    for name, value in QUICK.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
            known[name] = value
    return {name: known[name] for name in known if name not in os.environ.get("XLA_FLAGS", "")}
