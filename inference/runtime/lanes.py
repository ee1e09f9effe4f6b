"""Run a function of one item over arrays of items, in compiled calls of a few fixed sizes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .batching import first_rows
from .devices import call_sizes, on_cpu, on_device
from .programs import as_array, compiled

BLOCK = 64  # items whose working arrays fill the cache of a CPU's core


def in_lanes(
    function: Callable[..., Any], common: Any, items: Any, lanes: int, turn: int = 0, **fixed: int
) -> Any:
    """Return `function(common, item, **fixed)` for each item, as NumPy arrays.

    The leaves of `items` and of the result have a first axis of items. A call holds at most
    `lanes` items, and `turn` chooses among this machine's devices.
    """
    count, start, pending = len(jax.tree.leaves(items)[0]), 0, []
    common = on_device(turn, jax.tree.map(as_array, common))
    for size in call_sizes(count, lanes):
        used = min(size, count - start)
        part = jax.tree.map(functools.partial(_padded, start=start, used=used, size=size), items)
        outputs = over_lanes(
            function, tuple(fixed.items()), common, on_device(turn, part), -(-used // BLOCK)
        )
        pending.append((outputs, used))
        start += size
    # Nothing is fetched before all calls are under way.
    parts = [
        jax.tree.map(lambda leaf, used=used: np.asarray(leaf)[:used], outputs)
        for outputs, used in pending
    ]
    return (
        parts[0]
        if len(parts) == 1
        else jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    )


@compiled(constants=2)
def over_lanes(
    function: Callable[..., Any], fixed: tuple, common: Any, items: Any, blocks: Array
) -> Any:
    """Map `function` over the items, with the keywords whose (name, value) pairs are `fixed`.

    `blocks` counts the blocks of `BLOCK` items that hold real ones. A CPU skips the rest, which are
    all padding.
    """
    side_by_side = jax.vmap(functools.partial(function, common, **dict(fixed)))
    if not on_cpu() or (size := len(jax.tree.leaves(items)[0])) <= BLOCK:
        return side_by_side(items)
    items = jax.tree.map(lambda leaf: leaf.reshape(-1, BLOCK, *leaf.shape[1:]), items)
    outputs = first_rows(side_by_side, items, blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), outputs)


def _padded(leaf: np.ndarray, start: int, used: int, size: int) -> np.ndarray:
    """Return `used` items from `start` on, padded to `size` rows.

    The padding copies a real item, so that its loops run no longer than the real ones. Rows that a
    CPU skips are left at 0.
    """
    if used == size:
        return leaf[start : start + size]
    padded = np.zeros((size, *leaf.shape[1:]), leaf.dtype)
    padded[:used] = leaf[start : start + used]
    padded[used : used + BLOCK if on_cpu() else size] = leaf[start]
    return padded
