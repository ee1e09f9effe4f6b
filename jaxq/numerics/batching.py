"""Run code written for one parameter set and one point over arrays of both."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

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
    """The shape to which the parameters in `tree` broadcast."""
    leaves = jax.tree.leaves(tree, _is_block)
    shapes = (leaf.split_shape[0] if _is_block(leaf) else jnp.shape(leaf) for leaf in leaves)
    return jnp.broadcast_shapes(*shapes)


def flatten_batch(tree: Tree) -> Tree:
    """Give every parameter one leading axis that runs over the whole batch."""
    shape = batch_shape_of(tree)

    def flatten(leaf: Any, own: Shape = ()) -> Any:
        if _is_block(leaf):
            return Block(flatten(leaf.value, leaf.split_shape[1]), leaf.rank)
        return jnp.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

    return jax.tree.map(flatten, tree, is_leaf=_is_block)


def map_batch(function: Callable[[Tree], Any], tree: Tree, at_once: int | None = None) -> Any:
    """Call `function` on each parameter set, so many `at_once`. The batch's axes come first."""
    shape = batch_shape_of(tree)
    if not shape:
        return function(tree)
    flat, size = flatten_batch(tree), math.prod(shape)
    if at_once is None or size <= at_once:
        results = jax.vmap(function)(flat)
    else:
        results = jax.lax.map(function, flat, batch_size=at_once)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def map_points(
    function: Callable[[Tree, Array], Array], results: Tree, batch: Shape, points: Array
) -> Array:
    """Call `function(one result, vector of points)` on what `map_batch` gave for a `batch`.

    The batch broadcasts against the points, and each result is visited once with all of its own.
    """
    if not batch:
        return function(results, points.reshape(-1)).reshape(points.shape)
    shape = jnp.broadcast_shapes(batch, points.shape)
    axes = [axis for axis in range(-len(batch), 0) if batch[axis] != 1]
    front, size = list(range(len(axes))), math.prod(batch)
    grouped = jnp.moveaxis(jnp.broadcast_to(points, shape), axes, front)
    rows = grouped.reshape(size, math.prod(grouped.shape[len(axes) :]))
    flat = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(batch) :]), results)
    return jnp.moveaxis(jax.vmap(function)(flat, rows).reshape(grouped.shape), front, axes)


def map_keys(function: Callable[[Tree, Array], Any], tree: Tree, key: Array) -> Any:
    """Like `map_batch`, with an independent random key for each parameter set."""
    shape = batch_shape_of(tree)
    if not shape:
        return function(tree, key)
    results = jax.vmap(function)(flatten_batch(tree), jax.random.split(key, math.prod(shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
