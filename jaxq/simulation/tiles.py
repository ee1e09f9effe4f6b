"""Simulate a trace of shape (parameter sets, periods) in rectangular parts, called tiles."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..numerics.batching import Shape
from .lanes import Work, check_countable, limit, plain_cycles
from .trace import KINDS, Trace
from .workers import can_share, in_parallel, outermost, piece_count

Given = tuple[Work, Any]  # the work, and the most customers in a cycle


class Tiling(NamedTuple):
    """A cover of (sets, periods) by tiles of one shape. The last on each axis may overlap."""

    whole: tuple[int, int]
    tile: tuple[int, int]

    @classmethod
    def of(cls, sets: int, periods: int) -> "Tiling":
        if piece_count(periods) > 1:
            return cls((sets, periods), (1, math.ceil(periods / piece_count(periods))))
        return cls((sets, periods), (math.ceil(sets / piece_count(sets * periods)), periods))

    @property
    def grid(self) -> list[int]:
        return [math.ceil(whole / tile) for whole, tile in zip(self.whole, self.tile, strict=True)]

    def corner(self, index: Any) -> list[Any]:
        """Return a tile's first set and first period. The index is an int, or traced.

        Tiles are taken from both ends in turn, so that the slow, heavily loaded sets at one end of
        a sweep are not all left to the last.
        """
        index = index // 2 + (1 - index % 2) * (math.prod(self.grid) - 1 - index)
        smaller: Any = min if isinstance(index, int) else jnp.minimum
        places = zip(divmod(index, self.grid[1]), self.whole, self.tile, strict=True)
        return [smaller(place * tile, whole - tile) for place, whole, tile in places]


def simulate(work: Work, batch: Shape, periods: int, most: int) -> Trace:
    """Simulate a trace of shape (*batch, periods), on all cores and devices if possible.

    Within a transformation, the caller decides on which cores and devices the work runs.
    """
    shape = (*batch, periods)
    check_countable(math.prod(shape))
    if not math.prod(shape):
        return Trace(*(jnp.zeros(shape, kind) for kind in KINDS))
    given = work, limit(most)
    tiling = Tiling.of(math.prod(batch), periods)
    if not can_share(given):
        return _in_turn(given, tiling, shape)
    return jax.device_put(_in_parallel(given, tiling, shape), _sharding(shape), may_alias=True)


def _tile(given: Given, corner: list[Array], shape: tuple[int, int]) -> Trace:
    work = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, corner[0], shape[0]), given[0])
    return plain_cycles(work, corner[1], shape[1], given[1])


@functools.partial(jax.jit, static_argnums=(1, 2))
def _in_turn(given: Given, tiling: Tiling, shape: Shape) -> Trace:
    def fill(index: Array, trace: Trace) -> Trace:
        corner = tiling.corner(index)
        tile = _tile(given, corner, tiling.tile)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice(old, new, corner), trace, tile
        )

    empty = Trace(*(jnp.zeros(tiling.whole, kind) for kind in KINDS))
    trace = lax.fori_loop(0, math.prod(tiling.grid), fill, empty)
    return jax.tree.map(lambda field: field.reshape(shape), trace)


def _in_parallel(given: Given, tiling: Tiling, shape: Shape) -> Trace:
    fields = [_aligned(tiling.whole, jnp.result_type(kind)) for kind in KINDS]
    (sets, periods), tiles = tiling.tile, math.prod(tiling.grid)

    def run(given: Given, index: int) -> Trace:
        return outermost(_tile, 2, one_thread=True)(given, tiling.corner(index), tiling.tile)

    def keep(index: int, tile: Trace) -> None:
        row, column = tiling.corner(index)
        for field, part in zip(fields, tile, strict=True):
            field[row : row + sets, column : column + periods] = part

    for _ in in_parallel(run, given, tiles, sets * periods, keep):
        pass
    return Trace._make(field.reshape(shape) for field in fields)


def _aligned(shape: Shape, kind: np.dtype) -> np.ndarray:
    """Allocate aligned memory that JAX takes over without a copy.

    NumPy's memory comes in huge pages, which fill faster.
    """
    size = math.prod(shape) * kind.itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(kind).reshape(shape)


def _sharding(shape: Shape) -> NamedSharding | None:
    """Shard along the first axis that the devices divide, or return None for a single device."""
    devices = jax.local_devices()
    if len(devices) == 1:
        return None
    axes = [axis for axis, size in enumerate(shape) if size % len(devices) == 0]
    spec = PartitionSpec(*[None] * axes[0], "cycles") if axes else PartitionSpec()
    return NamedSharding(Mesh(np.array(devices), ("cycles",)), spec)
