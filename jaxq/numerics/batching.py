"""Run code written for one parameter set and one point over arrays of both."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .forward import forgetful

Tree = TypeVar("Tree")
Shape = tuple[int, ...]


class Block(eqx.Module):
    """A parameter whose last `rank` axes belong to one parameter set, such as a vector."""

    value: Array
    rank: int = eqx.field(static=True)

    @property
    def split_shape(self) -> tuple[Shape, Shape]:
        shape = jnp.shape(self.value)
        return shape[: len(shape) - self.rank], shape[len(shape) - self.rank :]


def _is_block(leaf: Any) -> bool:
    return isinstance(leaf, Block)


def batch_shape_of(tree: Any) -> Shape:
    """Return the shape to which the parameters in `tree` broadcast."""
    leaves = jax.tree.leaves(tree, _is_block)
    shapes = (leaf.split_shape[0] if _is_block(leaf) else jnp.shape(leaf) for leaf in leaves)
    return jnp.broadcast_shapes(*shapes)


def align_batch(tree: Tree) -> Tree:
    """Prepend axes of size 1 until every parameter has as many batch axes as the whole batch.

    An axis that is later added in front, as by `vmap`, then lines up across the parameters.
    """
    rank = len(batch_shape_of(tree))

    def align(leaf: Any, block_rank: int = 0) -> Any:
        if _is_block(leaf):
            return Block(align(leaf.value, leaf.rank), leaf.rank)
        missing = rank + block_rank - jnp.ndim(leaf)
        return leaf[(None,) * missing] if missing else leaf

    return jax.tree.map(align, tree, is_leaf=_is_block)


def flatten_batch(tree: Tree) -> Tree:
    """Give every parameter one leading axis that runs over the whole batch."""
    shape = batch_shape_of(tree)

    def flatten(leaf: Any, block_shape: Shape = ()) -> Any:
        if _is_block(leaf):
            return Block(flatten(leaf.value, leaf.split_shape[1]), leaf.rank)
        return jnp.broadcast_to(leaf, shape + block_shape).reshape(math.prod(shape), *block_shape)

    return jax.tree.map(flatten, tree, is_leaf=_is_block)


def map_batch(function: Callable[[Tree], Any], tree: Tree, at_once: int | None = None) -> Any:
    """Call `function` on each parameter set. The batch's axes come first in the results.

    `at_once` limits how many sets are computed together. `function` must then return float arrays,
    and close over nothing that is traced.
    """
    shape = batch_shape_of(tree)
    if not shape:
        return function(tree)
    flat, size = flatten_batch(tree), math.prod(shape)
    results = _map_rows(function, flat, size, at_once)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def _map_rows(function: Callable[[Any], Any], rows: Any, size: int, at_once: int | None) -> Any:
    if at_once is None or size <= at_once:
        return jax.vmap(function)(rows)
    # Gradients store no intermediate values of a chunk: over all chunks they would fill the memory.
    each = functools.partial(forgetful, function)
    if at_once == 1:
        return jax.lax.map(each, rows)
    # The last chunk is padded, since a second shape would be compiled separately.
    count = -(-size // at_once)
    index = np.minimum(np.arange(count * at_once), size - 1).reshape(count, at_once)
    results = jax.lax.map(jax.vmap(each), jax.tree.map(lambda leaf: leaf[index], rows))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], results)


def map_points(
    function: Callable[[Tree, Array], Any],
    results: Tree,
    batch: Shape,
    points: Array,
    at_once: int | None = None,
) -> Any:
    """Call `function(result, vector of points)` on each result that `map_batch` returned.

    The shape `batch` broadcasts against the points, and the output has the broadcast shape. Each
    result is visited once, with all the points that belong to it.
    """
    if not batch:
        values = function(results, points.reshape(-1))
        return jax.tree.map(lambda leaf: leaf.reshape(points.shape), values)
    shape = jnp.broadcast_shapes(batch, points.shape)
    axes = [axis for axis in range(-len(batch), 0) if batch[axis] != 1]
    front, size = list(range(len(axes))), math.prod(batch)
    grouped = jnp.moveaxis(jnp.broadcast_to(points, shape), axes, front)
    rows = grouped.reshape(size, math.prod(grouped.shape[len(axes) :]))
    flat = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(batch) :]), results)
    values = _map_rows(lambda both: function(*both), (flat, rows), size, at_once)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(grouped.shape), front, axes), values)


def map_solved(
    solve: Callable[[Tree], Any],
    function: Callable[[Any, Array], Any],
    tree: Tree,
    points: Array,
    at_once: int | None,
) -> Any:
    """Solve each parameter set and evaluate it at its points, holding `at_once` solutions."""
    batch = batch_shape_of(tree)
    full = jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), flatten_batch(tree))
    return map_points(
        lambda parameters, row: function(solve(parameters), row), full, batch, points, at_once
    )


def map_keys(function: Callable[[Tree, Array], Any], tree: Tree, key: Array) -> Any:
    """Call `function(parameters, key)` on each parameter set, with an independent random key."""
    shape = batch_shape_of(tree)
    if not shape:
        return function(tree, key)
    results = jax.vmap(function)(flatten_batch(tree), jax.random.split(key, math.prod(shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
