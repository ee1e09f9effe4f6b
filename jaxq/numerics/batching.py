"""Run code written for one parameter set and one point over arrays of both."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")
Shape = tuple[int, ...]


def batch_shape_of(tree: Any) -> Shape:
    """The shape to which the parameters in `tree` broadcast."""
    return jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(tree)))


def flatten_batch(tree: Tree) -> Tree:
    """Give every parameter one leading axis that runs over the whole batch."""
    shape = batch_shape_of(tree)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).reshape(-1), tree)


def map_batch(function: Callable[[Tree], Any], tree: Tree) -> Any:
    """Call `function` on each parameter set. Results have the batch's axes first."""
    shape = batch_shape_of(tree)
    if not shape:
        return function(tree)
    results = jax.vmap(function)(flatten_batch(tree))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def map_points(function: Callable[[Tree, Array], Array], tree: Tree, points: Array) -> Array:
    """Call `function(parameter set, vector of points)`, broadcasting batch against points.

    Each parameter set is visited once, with all of its points, so whatever `function` solves
    is solved once.
    """
    batch = batch_shape_of(tree)
    if not batch:
        return function(tree, points.reshape(-1)).reshape(points.shape)
    shape = jnp.broadcast_shapes(batch, points.shape)
    axes = [axis for axis in range(-len(batch), 0) if batch[axis] != 1]
    front = list(range(len(axes)))
    grouped = jnp.moveaxis(jnp.broadcast_to(points, shape), axes, front)
    rows = grouped.reshape(math.prod(batch), math.prod(grouped.shape[len(axes) :]))
    results = jax.vmap(function)(flatten_batch(tree), rows)
    return jnp.moveaxis(results.reshape(grouped.shape), front, axes)


def map_keys(function: Callable[[Tree, Array], Any], tree: Tree, key: Array) -> Any:
    """Like `map_batch`, with an independent random key for each parameter set."""
    shape = batch_shape_of(tree)
    if not shape:
        return function(tree, key)
    results = jax.vmap(function)(flatten_batch(tree), jax.random.split(key, math.prod(shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
