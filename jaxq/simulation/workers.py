"""Share pieces of work among the machine's cores and devices.

How the work is cut depends on its shape alone, so the result does not depend on the machine's size.
"""

import functools
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from ..numerics.precision import is_double
from ..numerics.tracing import is_concrete

Result = TypeVar("Result")
# The most cycles in a piece. On a CPU its rows stay in the cache.
PIECE_ON_CPU, PIECE_ELSEWHERE = 2**17, 2**22
# The most cycles that all cores hold at once, unless a single piece has more.
AT_ONCE = 2**24
FEW_PIECES = 16  # up to this, the number of pieces is rounded up to a power of 2
QUEUED_PER_WORKER = 4  # the most pieces for each thread that are submitted but not yet yielded


def piece_count(cycles: int) -> int:
    """Return how many pieces to cut the cycles into. A few are rounded up to a power of 2."""
    count = math.ceil(cycles / (PIECE_ON_CPU if _on_cpu() else PIECE_ELSEWHERE))
    return count if count > FEW_PIECES else 1 << max(count - 1, 0).bit_length()


def can_share(given: Any) -> bool:
    """Tell whether threads can share the work: not when traced, nor on a single accelerator."""
    return is_concrete((given, _new_array())) and (_on_cpu() or jax.local_device_count() > 1)


@jax.jit
def _new_array() -> float:
    """Return an array, which within `jit` is traced. `jnp.zeros` takes ten times as long."""
    return 0.0


def in_parallel(
    run: Callable[[Any, int], Any],
    given: Any,
    pieces: int,
    size: int,
    finish: Callable[[int, Any], Result],
) -> Iterator[Result]:
    """Yield `finish(index, run(given, index))` in order, for pieces of `size` cycles.

    `run` is jitted. One thread's calls would run one after another, so each core and device gets a
    thread.
    """
    devices, double = jax.local_devices()[:pieces], is_double()
    copies = [jax.device_put(given, device) for device in devices] if len(devices) > 1 else [given]
    cores = min(core_count(), AT_ONCE // max(size, 1)) if _on_cpu() else 1
    workers = max(cores, len(devices))
    # The first piece runs here, so that `run` is compiled once and not by every thread.
    early = {0: run(copies[0], 0)}

    def piece(index: int) -> Result:
        with jax.enable_x64(double):  # the setting belongs to a thread
            result = run(copies[index % len(copies)], index) if index else early.pop(0)
            return finish(index, jax.tree.map(np.asarray, result))

    if min(workers, pieces) == 1:
        yield from map(piece, range(pieces))
        return
    pool = ThreadPoolExecutor(workers)
    waiting: deque[Future[Result]] = deque()
    try:
        for index in range(pieces):
            waiting.append(pool.submit(piece, index))
            if len(waiting) > QUEUED_PER_WORKER * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def outermost(
    function: Callable[..., Any], static: int, one_thread: bool = False
) -> Callable[..., Any]:
    """Jit a function for calls outside any transformation, which alone may pass XLA options.

    `static` is the index of the static argument. On a CPU, XLA is asked for 512-bit vectors, which
    halve the time that the random numbers take where the processor has them. With `one_thread`, XLA
    does not share an operation among threads, which only costs time if each core has its own piece.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512} if _on_cpu() else {}
    if one_thread and _on_cpu():
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # an XLA that does not know the option
        options = {}
    return jax.jit(function, static_argnums=static, compiler_options=options)


def core_count() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"
