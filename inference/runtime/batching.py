"""Run code that is written for one record on many records side by side.

A fit is a coroutine that awaits calls of numerical functions, called kernels. `run` collects the
calls that all records are waiting for, and evaluates those of one kernel and shape as one batch.
Each row of a batch is a lane. A single fit is a batch of one.
"""

import functools
import types
from collections import defaultdict
from collections.abc import Callable, Coroutine, Generator, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .devices import call_sizes, on_cpu, on_device
from .programs import program_for
from .threads import on_all_cores, searching

Result = TypeVar("Result")
Work = Coroutine[Any, None, Result]


@dataclass(frozen=True)
class Kernel:
    """A function of pytrees whose calls are awaited. All calls in a batch share their keywords.

    A traced function is written for one record, and runs under `vmap`. One that is not `traced`
    is given NumPy arrays with a first axis of records.
    """

    function: Callable[..., Any]
    traced: bool = True
    # True if loop counts vary so much between records that a CPU does better with one at a time.
    uneven: bool = False

    @classmethod
    def uneven_loops(cls, function: Callable[..., Any]) -> "Kernel":
        return cls(function, uneven=True)

    def __call__(self, *arguments: Any, **shared: Any) -> "Call":
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple([leaf.shape if type(leaf) is np.ndarray else () for leaf in leaves])
        return Call(leaves, (self, structure, shapes, tuple(shared.items()), False))


@dataclass(eq=False)
class Call:
    """A pending call of a kernel. Awaiting it suspends the coroutine until `run` has served it."""

    leaves: list[Any]
    key: tuple  # equal for the calls that can be batched
    result: Any = None

    def only_compile(self) -> "Call":
        """Return a call that only compiles the kernel, so that an idle core can do so early."""
        return Call(self.leaves, (*self.key[:-1], True))

    def __await__(self) -> Generator[list["Call"], None, Any]:
        yield [self]
        return self.result


async def gather(works: Iterable[Any]) -> list[Any]:
    """Advance several coroutines or calls together, and return their results in order."""
    waiting = {index: work.__await__() for index, work in enumerate(works)}
    results: list[Any] = [None] * len(waiting)
    try:
        while waiting:
            calls = []
            for index, work in list(waiting.items()):
                try:
                    calls += work.send(None)
                except StopIteration as finished:
                    results[index] = finished.value
                    del waiting[index]
            if calls:
                await _pause(calls)
    finally:
        for work in waiting.values():
            work.close()
    return results


@types.coroutine
def _pause(calls: list[Call]) -> Generator[list[Call], None, None]:
    yield calls


def run(work: Work[Result], lanes: int = 1) -> Result:
    """Run a coroutine to its end. One compiled call serves up to `lanes` waiting calls."""
    with searching():
        while True:
            try:
                calls = work.send(None)
            except StopIteration as finished:
                return finished.value
            on_all_cores(lambda batch: _serve(*batch), _batches(calls, lanes))


def first_rows(function: Callable[[Any], Any], rows: Any, count: Array) -> Any:
    """Apply a function to the first `count` rows. What is returned for the others has no meaning.

    A CPU takes the rows in turn and skips the rest. An accelerator takes all of them at once.
    """
    if not on_cpu():
        return jax.vmap(function)(rows)
    size, function = len(jax.tree.leaves(rows)[0]), jax.jit(function)
    shapes = function.eval_shape(jax.tree.map(lambda leaf: leaf[0], rows))

    def fill(index: Array, outputs: Any) -> Any:
        new = function(jax.tree.map(lambda leaf: leaf[index], rows))
        return jax.tree.map(lambda whole, row: whole.at[index].set(row), outputs, new)

    zeros = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(0, count, fill, zeros)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply a function to every row: in turn on a CPU, whose cache holds one, else by `vmap`."""
    return lax.map(function, rows) if on_cpu() else jax.vmap(function)(rows)


def batched(function: Callable[..., Any], lanes: int, arguments: tuple, shared: dict) -> Any:
    """Apply a function to arguments with a first axis of size `lanes`, and to `shared` keywords."""
    alone = functools.partial(function, **shared)
    if lanes > 1:
        return jax.vmap(alone)(*arguments)
    # Under `vmap` a `cond` would run both branches.
    outputs = alone(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: leaf[None], outputs)


def _batches(calls: list[Call], lanes: int) -> list[tuple[list[Call], int, int]]:
    """Group the calls by kernel and shape. Return (calls, padded size, turn) for each batch.

    `turn` numbers the batches within a group. The list is sorted by it, so that every group's first
    batch, which may have to compile the kernel, starts early.
    """
    alike = defaultdict(list)
    for call in calls:
        alike[call.key].append(call)
    batches = []
    for (kernel, *_), group in alike.items():
        width, start = 1 if kernel.uneven and on_cpu() else lanes, 0
        for turn, size in enumerate(
            call_sizes(len(group), width) if kernel.traced else [len(group)]
        ):
            batches.append((group[start : start + size], size, turn))
            start += size
    return sorted(batches, key=lambda batch: batch[2])


def _serve(calls: list[Call], lanes: int, turn: int) -> None:
    """Evaluate one batch, padded to `lanes` rows, and store each call's result in the call."""
    kernel, structure, _, shared, only_compile = calls[0].key
    rows = [call.leaves for call in calls] + [calls[0].leaves] * (lanes - len(calls))
    leaves = [np.array(column) for column in zip(*rows, strict=True)]
    if kernel.traced:
        leaves = on_device(turn, leaves) if lanes > 1 else leaves
        keywords, keyword_structure = jax.tree.flatten(dict(shared))
        leaves += map(np.asarray, keywords)
        whole = jax.tree_util.treedef_tuple([structure, keyword_structure])
        program = program_for(batched, (kernel.function, lanes), whole, leaves)
        if only_compile:
            return program.compile(leaves)
        outputs = program(leaves)
    else:
        outputs = kernel.function(*jax.tree.unflatten(structure, leaves), **dict(shared))
    columns, layout = jax.tree.flatten(outputs)
    for call, row in zip(calls, zip(*map(np.asarray, columns), strict=True), strict=False):
        call.result = jax.tree.unflatten(layout, row)
