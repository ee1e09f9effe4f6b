"""Sums over blocks of periods, and their derivatives, in memory that a single block needs.

A block holds some periods of every parameter set. No set depends on another's parameters, so one
pass in forward mode gives the derivative by a parameter for all the sets at once.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .workers import can_share, in_parallel, outermost, piece_count

# A block's other periods give each its baseline, so there must be enough of them.
MIN_PERIODS = 100
# Up to so many shared numbers that move are as cheap in forward mode as in reverse.
MAX_FORWARD = 4
# From the sets' parameters, the shared numbers and the block's index, to float arrays whose last
# axis runs over the sets. It is hashable, and equal ones share their compiled code.
Summary = Callable[[Any, Any, Array], Any]


class Blocks(NamedTuple):
    """Their numbers of periods differ by at most 1."""

    sets: int
    periods: int
    number: int

    @classmethod
    def of(cls, sets: int, periods: int) -> "Blocks":
        return cls(sets, periods, max(1, min(piece_count(sets * periods), periods // MIN_PERIODS)))

    @property
    def width(self) -> int:
        return math.ceil(self.periods / self.number)

    def span(self, index: Array) -> tuple[Array, Array]:
        """A block's first period, and how many it has."""
        fewest, extra = divmod(self.periods, self.number)
        return index * fewest + jnp.minimum(index, extra), fewest + (index < extra)


def total(summary: Summary, blocks: Blocks, own: Any, shared: Any) -> Any:
    """The sum of the blocks' summaries. Each array in `own` has a first axis for the sets."""

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (own, shared), (by_own, by_shared) = primals, map(_moving, tangents)
        in_reverse = {}
        if sum(one.size for one in by_shared.values()) > MAX_FORWARD:
            in_reverse, by_shared = by_shared, {}
        columns = [one.reshape(blocks.sets, math.prod(one.shape[1:])) for one in by_own.values()]
        columns += [jnp.tile(one.ravel(), (blocks.sets, 1)) for one in by_shared.values()]
        changes = []
        if columns:
            with_slopes = _WithSlopes(summary, tuple(by_own), tuple(by_shared))
            result, slopes = total(with_slopes, blocks, own, shared)
            direction = jnp.concatenate(columns, 1).T
            changes.append(jax.tree.map(lambda one: jnp.sum(one * direction, -2), slopes))
        if in_reverse:
            still = {index: jax.tree.leaves(shared)[index] for index in in_reverse}
            again, change = jax.jvp(
                lambda new: _in_turn(summary, blocks.number, own, _replaced(shared, new)),
                (still,),
                (in_reverse,),
            )
            result = result if columns else again
            changes.append(change)
        return result, functools.reduce(_added, changes)

    wrapped = jax.custom_jvp(functools.partial(_summed, summary, blocks))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(own, shared)


@dataclasses.dataclass(frozen=True)
class _WithSlopes:
    """A summary and its derivatives by the leaves that move, along an axis before the sets'."""

    summary: Summary
    own: tuple[int, ...]
    shared: tuple[int, ...]

    def __call__(self, own: Any, shared: Any, index: Array) -> tuple[Any, Any]:
        leaves = jax.tree.leaves(own), jax.tree.leaves(shared)
        shapes = [leaves[0][place].shape[1:] for place in self.own]
        shapes += [leaves[1][place].shape for place in self.shared]
        sizes = [math.prod(shape) for shape in shapes]

        def twice(flat: Array) -> tuple[Any, Any]:
            changes = map(jnp.reshape, lax.split(flat, sizes), shapes)
            moved = (
                _replaced(tree, {place: old[place] + next(changes) for place in places})
                for tree, old, places in zip(
                    (own, shared), leaves, (self.own, self.shared), strict=True
                )
            )
            return (self.summary(next(moved), next(moved), index),) * 2

        slopes, result = jax.jacfwd(twice, has_aux=True)(jnp.zeros(sum(sizes)))
        return result, jax.tree.map(lambda one: one.swapaxes(-1, -2), slopes)


def _summed(summary: Summary, blocks: Blocks, own: Any, shared: Any) -> Any:
    if not can_share((own, shared)):
        return _in_turn(summary, blocks.number, own, shared)
    parts = in_parallel(
        lambda given, index: outermost(_one, 0)(summary, *given, index),
        (own, shared),
        blocks.number,
        blocks.sets * blocks.width,
        lambda _, part: part,
    )
    return jax.device_put(functools.reduce(_added, parts))


def _one(summary: Summary, own: Any, shared: Any, index: Array) -> Any:
    return summary(own, shared, index)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _in_turn(summary: Summary, number: int, own: Any, shared: Any) -> Any:
    # In reverse mode a block is simulated again, not kept.
    block = jax.checkpoint(functools.partial(_one, summary), prevent_cse=False)
    indices = jnp.arange(number)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, own, shared, indices[0]))
    return lax.scan(
        lambda sums, index: (_added(sums, block(own, shared, index)), None), zeros, indices
    )[0]


def _added(first: Any, second: Any) -> Any:
    return jax.tree.map(operator.add, first, second)


def _moving(tangents: Any) -> dict[int, Array]:
    """By the index of the leaf."""
    return {
        index: one
        for index, one in enumerate(jax.tree.leaves(tangents))
        if not isinstance(one, SymbolicZero) and one.dtype != jax.dtypes.float0
    }


def _replaced(tree: Any, new: dict[int, Array]) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [new.get(place, leaf) for place, leaf in enumerate(leaves)]
    )
