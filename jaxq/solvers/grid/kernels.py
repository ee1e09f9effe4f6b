"""Operations in the forms that XLA compiles quickly on a CPU.

Each kernel takes some 20 ms to compile, and more if it is long. XLA copies cheap arithmetic into
every kernel that uses its result, unrolls a short last axis, and cuts a long reduction into three
kernels unless it has several results.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


@jax.custom_jvp
def stored(values: Array) -> Array:
    """Return the same values, computed once for all their uses: XLA never copies a division."""
    return values / _one(values)


@stored.defjvp
def _stored_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values = stored(*primals)
    return values, tangents[0] / _one(values)


def _one(values: Array) -> Array:
    """Return ones (2 at a NaN), in a form that XLA cannot simplify to a constant."""
    return jnp.where(jnp.isnan(values), 2, jnp.ones_like(values))


def first_and_last(early: Array, late: Array) -> tuple[Array, Array]:
    """Return the first index where `early` holds (or the size), and the last for `late` (or −1)."""
    order, ends = jnp.arange(early.size, dtype=jnp.int32), (np.int32(early.size), np.int32(-1))
    return lax.reduce(
        (jnp.where(early, order, ends[0]), jnp.where(late, order, ends[1])),
        ends,
        lambda left, right: (lax.min(left[0], right[0]), lax.max(left[1], right[1])),
        [0],
    )


def row_of(table: Array, index: Array | int) -> Array:
    """Return `table[index]` with no bounds check, so the index must be in range."""
    axes = lax.GatherDimensionNumbers((0,), (0,), (0,))
    start = jnp.asarray(index)[None]
    return lax.gather(table, start, axes, (1, table.shape[1]), mode="promise_in_bounds")
