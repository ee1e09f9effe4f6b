"""Evaluate a function on as much of an array as is needed, with fixed shapes and derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def map_first(
    function: Callable[[Any, Array], Array],
    parameters: Any,
    points: Array,
    count: Array,
    chunk: int,
) -> Array:
    """Return `function(parameters, points)` for the first `count` of a vector of points.

    The function acts on each point separately. It is called with `chunk` points at a time, and the
    chunks beyond `count` are skipped. The results from `count` on mean nothing.
    """
    size = points.size
    padded = jnp.pad(points, (0, -size % chunk))
    padded = jnp.where(np.arange(padded.size) < count, padded, lax.stop_gradient(points[0]))
    is_needed = np.arange(0, size, chunk) < _largest_in_batch(count)

    def skip(_: Any, points: Array) -> Array:
        return jnp.zeros_like(points)

    # In a gradient, the inner checkpoint spares a skipped chunk from filling the function's
    # intermediate values with zeros. The outer one keeps each chunk from copying the parameters.
    @jax.checkpoint
    def evaluate(row: tuple[Array, Array]) -> Array:
        return lax.cond(row[0], jax.checkpoint(function), skip, parameters, row[1])

    return lax.map(evaluate, (is_needed, padded.reshape(-1, chunk))).ravel()[:size]


@jax.custom_batching.custom_vmap
def _largest_in_batch(count: Array) -> Array:
    """Return the count, or under `vmap` the largest, so that a `cond` on it still skips work."""
    return count


@_largest_in_batch.def_vmap
def _largest_in_batch_rule(_size: int, _batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return _largest_in_batch(counts.max(0)), False
