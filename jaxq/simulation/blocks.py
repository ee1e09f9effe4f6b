"""Sum a statistic and its derivatives over blocks of periods, keeping few blocks in memory.

A block holds some periods of every parameter set. No set depends on another's parameters, so one
pass in forward mode gives the derivative by a parameter for all the sets at once. Inputs are either
`per_set`, with a first axis for the sets, or `shared` by all, such as a statistic's threshold.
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

# The fewest periods of one set in a block. The score-function estimator subtracts from each period
# the mean over the block's other periods (the baseline), so there must be enough of them.
MIN_PERIODS = 100
# Derivatives by up to this many shared scalars use forward mode, and by more, reverse mode.
MAX_FORWARD = 4
# A map from the sets' parameters, the shared numbers and a block's index to float arrays whose last
# axis runs over the sets. It is hashable, and equal summaries share their compiled code.
Summary = Callable[[Any, Any, Array], Any]


class Blocks(NamedTuple):
    """A split of each set's periods into `number` blocks, whose sizes differ by at most 1."""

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
        """Return a block's first period, and its number of periods."""
        fewest, extra = divmod(self.periods, self.number)
        return index * fewest + jnp.minimum(index, extra), fewest + (index < extra)


def total(summary: Summary, blocks: Blocks, per_set: Any, shared: Any) -> Any:
    """Sum the blocks' summaries. Each array in `per_set` has a first axis for the sets."""

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (per_set, shared), (by_set, by_shared) = primals, map(_moving, tangents)
        in_reverse = {}
        if sum(leaf.size for leaf in by_shared.values()) > MAX_FORWARD:
            in_reverse, by_shared = by_shared, {}
        columns = [leaf.reshape(blocks.sets, math.prod(leaf.shape[1:])) for leaf in by_set.values()]
        columns += [jnp.tile(leaf.ravel(), (blocks.sets, 1)) for leaf in by_shared.values()]
        changes = []
        if columns:
            with_slopes = _WithSlopes(summary, tuple(by_set), tuple(by_shared))
            result, slopes = total(with_slopes, blocks, per_set, shared)
            direction = jnp.concatenate(columns, 1).T
            changes.append(jax.tree.map(lambda leaf: jnp.sum(leaf * direction, -2), slopes))
        if in_reverse:
            moving = {index: jax.tree.leaves(shared)[index] for index in in_reverse}
            reverse_result, change = jax.jvp(
                lambda new: _in_turn(summary, blocks.number, per_set, _replaced(shared, new)),
                (moving,),
                (in_reverse,),
            )
            result = result if columns else reverse_result
            changes.append(change)
        return result, functools.reduce(_added, changes)

    wrapped = jax.custom_jvp(functools.partial(_summed, summary, blocks))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(per_set, shared)


@dataclasses.dataclass(frozen=True)
class _WithSlopes:
    """A `Summary` that returns another's value, and its Jacobian in forward mode.

    `per_set` and `shared` list the indices of the pytree leaves to differentiate by. The Jacobian
    has the shape (..., scalars in those leaves, sets).
    """

    summary: Summary
    per_set: tuple[int, ...]
    shared: tuple[int, ...]

    def __call__(self, per_set: Any, shared: Any, index: Array) -> tuple[Any, Any]:
        leaves = jax.tree.leaves(per_set), jax.tree.leaves(shared)
        shapes = [leaves[0][place].shape[1:] for place in self.per_set]
        shapes += [leaves[1][place].shape for place in self.shared]
        sizes = [math.prod(shape) for shape in shapes]

        def twice(flat: Array) -> tuple[Any, Any]:
            changes = map(jnp.reshape, lax.split(flat, sizes), shapes)
            moved = (
                _replaced(tree, {place: old[place] + next(changes) for place in places})
                for tree, old, places in zip(
                    (per_set, shared), leaves, (self.per_set, self.shared), strict=True
                )
            )
            return (self.summary(next(moved), next(moved), index),) * 2

        slopes, result = jax.jacfwd(twice, has_aux=True)(jnp.zeros(sum(sizes)))
        return result, jax.tree.map(lambda slope: slope.swapaxes(-1, -2), slopes)


def _summed(summary: Summary, blocks: Blocks, per_set: Any, shared: Any) -> Any:
    """Sum the blocks on threads if possible, and otherwise in one compiled loop."""
    if not can_share((per_set, shared)):
        return _in_turn(summary, blocks.number, per_set, shared)
    parts = in_parallel(
        lambda given, index: outermost(_summarise, 0)(summary, *given, index),
        (per_set, shared),
        blocks.number,
        blocks.sets * blocks.width,
        lambda _, part: part,
    )
    return jax.device_put(functools.reduce(_added, parts))


def _summarise(summary: Summary, per_set: Any, shared: Any, index: Array) -> Any:
    return summary(per_set, shared, index)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _in_turn(summary: Summary, number: int, per_set: Any, shared: Any) -> Any:
    # In reverse mode a block is simulated again, not kept.
    block = jax.checkpoint(functools.partial(_summarise, summary), prevent_cse=False)
    indices = jnp.arange(number)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, per_set, shared, indices[0]))
    return lax.scan(
        lambda sums, index: (_added(sums, block(per_set, shared, index)), None), zeros, indices
    )[0]


def _added(first: Any, second: Any) -> Any:
    return jax.tree.map(operator.add, first, second)


def _moving(tangents: Any) -> dict[int, Array]:
    """Return the tangents that are not symbolic zeros, by the index of their leaf."""
    return {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def _replaced(tree: Any, new: dict[int, Array]) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [new.get(place, leaf) for place, leaf in enumerate(leaves)]
    )
