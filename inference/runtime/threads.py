"""The settings under which a fit computes, and the threads that share its work."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from ..common.garbage import collecting_seldom
from .devices import chosen_device

Item = TypeVar("Item")
Result = TypeVar("Result")


@contextlib.contextmanager
def searching() -> Iterator[None]:
    """Use float64, and silence NumPy about the infinities that a search meets and checks for."""
    precise = jax.default_matmul_precision("highest")
    device = jax.default_device(chosen_device())
    with jax.enable_x64(True), precise, device, np.errstate(all="ignore"), collecting_seldom():
        yield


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
