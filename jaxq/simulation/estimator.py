"""The score-function estimator of a statistic's mean and its derivatives, from simulated cycles."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.batching import batch_shape_of
from ..numerics.forward import forward_mode
from .blocks import Blocks, total
from .lanes import Scored, Work, check_countable, limit, scored_cycles, work_of
from .simulator import Simulator
from .statistic import NEEDS_VALUES, Statistic, traced, untraced
from .trace import KINDS, Trace

# A jump of the statistic at the length t is estimated from the periods within ±WINDOW × t of it.
WINDOW = 0.01
ROUNDING_MARGIN = 64  # a jump counts if it exceeds so many rounding errors of the statistic


def estimate(
    statistic: Statistic,
    simulator: Simulator,
    valid: Array,
    key: Array,
    periods: int,
    most: int,
    directions: list[Array] | None = None,
) -> tuple[Array, Array | None, Array]:
    """Return the statistic's mean, its standard error, and whether any cycle was cut off.

    `valid` marks the possible parameter sets, and `most` is the number of customers at which a
    cycle is cut off. The cycles are those of `simulate`.

    `directions` holds tangents for each pytree leaf of the simulator, of shape (sets, derivatives,
    ...). With them, the mean and the error get a first axis: the value, then each derivative.
    Without them the error is None.
    """
    batch = batch_shape_of((simulator, valid))
    blocks = Blocks.of(math.prod(batch), periods)
    check_countable(max(periods, blocks.sets * blocks.width))
    per_set = work_of(simulator, valid, key), directions
    try:
        program, numbers = traced(statistic, (*batch, blocks.width))
    except NEEDS_VALUES:
        # Such a statistic is called as it stands, on all the periods at once.
        check_countable(blocks.sets * periods)
        whole = _Summary(untraced(statistic, (*batch, periods)), blocks._replace(number=1), _kept)
        sums = whole(per_set, ([], limit(most)), jnp.zeros((), int))
    else:
        sums = total(_Summary(program, blocks), blocks, per_set, (numbers, limit(most)))
    mean, variance, cut = jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + batch), sums)
    return mean, None if variance is None else jnp.sqrt(variance), cut > 0


@dataclasses.dataclass(frozen=True)
class _Summary:
    """One block's contribution to the mean, to its variance, and to the count of cut-off cycles."""

    program: Callable[[list[Array], Trace], Array]
    blocks: Blocks
    simulate: Callable[[Work, Array, int, Array], Scored] = scored_cycles

    def __call__(
        self, per_set: Any, shared: Any, index: Array
    ) -> tuple[Array, Array | None, Array]:
        (work, directions), (numbers, most) = per_set, shared
        (first, count), periods = self.blocks.span(index), float(self.blocks.periods)
        counted = jnp.arange(self.blocks.width) < count
        leaves, structure = jax.tree.flatten(work.simulator)

        def each_period(*leaves: Array) -> tuple[Array, Array]:
            moved = work._replace(simulator=jax.tree.unflatten(structure, leaves))
            cycles = self.simulate(moved, first, counted.size, most)
            return _terms(lambda trace: self.program(numbers, trace), moved, cycles, counted)

        def added(terms: Array) -> Array:
            return jnp.where(counted, terms, 0).sum(-1)

        if directions is None:
            terms, complete = each_period(*leaves)
            return added(terms) / periods, None, added(1.0 - complete)
        terms, slopes, complete = jax.vmap(
            lambda direction: jax.jvp(each_period, leaves, direction, has_aux=True),
            in_axes=1,
            out_axes=(None, 0, None),
        )(directions)
        terms = jnp.concatenate([terms[None], slopes])
        sums = added(terms)
        # Blocks are independent, so their variances add up.
        variance = added((terms - sums[..., None] / count) ** 2) * count / (count - 1)
        return sums / periods, variance / periods**2, added(1.0 - complete)


@functools.partial(jax.jit, static_argnums=2)
def _kept(work: Work, first: Array, periods: int, most: Array) -> Scored:
    """Run `scored_cycles` for derivatives in either mode, with each cycle's Jacobian in memory."""

    def in_floats(given: tuple[Work, Array, Array]) -> Scored:
        one_set, first, most = given
        cycles = scored_cycles(jax.tree.map(lambda leaf: leaf[None], one_set), first, periods, most)
        return jax.tree.map(lambda leaf: leaf[0].astype(float), cycles)

    trace, log_weight, spread = lax.map(
        lambda one_set: forward_mode(in_floats, (one_set, first, most)), work
    )
    return Scored(Trace._make(map(jnp.astype, trace, KINDS)), log_weight, spread > 0)


def _terms(
    evaluate: Callable[[Trace], Array], work: Work, cycles: Scored, counted: Array
) -> tuple[Array, Array]:
    """Return each cycle's term of the estimator, and whether the cycle is complete."""
    trace, log_weight, spread = cycles
    values, frozen, weight = evaluate(trace), lax.stop_gradient(trace), jnp.exp(log_weight)
    shortest = jax.vmap(lambda simulator: simulator.shortest())(lax.stop_gradient(work.simulator))
    by_busy = _jumps(evaluate, frozen, "busy", spread * shortest[:, None])
    by_idle = _jumps(evaluate, frozen, "idle")
    # A busy time on an atom has no density, so it never crosses a jump that depends on the busy
    # time alone. Such a jump is recognised because it is still there with a longer idle time.
    aside = _jumps(evaluate, frozen._replace(idle=frozen.idle + 8 * WINDOW * frozen.busy), "busy")
    by_busy = jnp.where(~spread & (jnp.abs(aside) > jnp.abs(by_busy) / 2), 0, by_busy)
    values += by_busy * (trace.busy - frozen.busy) + by_idle * (trace.idle - frozen.idle)
    baseline = _baseline(
        jnp.where(counted, lax.stop_gradient(values), 0), counted * frozen.customers.astype(float)
    )
    blind = jax.vmap(lambda simulator: simulator.blind_spots())(work.simulator)
    return values * weight + baseline * (1 - weight) + blind[:, None], frozen.complete


def _jumps(
    evaluate: Callable[[Trace], Array], trace: Trace, name: str, lowest: Array | None = None
) -> Array:
    """Return each cycle's contribution to the statistic's derivative from the statistic's jumps.

    That is the total jump as the trace's field `name` crosses a window of ±WINDOW times its value,
    divided by the window's width. The part of the window below `lowest` is reflected back above it.
    """
    middle = getattr(trace, name)
    half = WINDOW * middle

    def across(start: Array, end: Array) -> Array:
        """Return the statistic's change less its derivative's integral, divided by the width."""
        (low, first), (_, second), (high, third) = (
            jax.jvp(lambda value: evaluate(trace._replace(**{name: value})), (at,), (end - start,))
            for at in (start, (start + end) / 2, end)
        )
        jump = high - low - (first + 4 * second + third) / 6
        real = jnp.abs(jump) > ROUNDING_MARGIN * jnp.finfo(jump.dtype).eps * (
            jnp.abs(high) + jnp.abs(low)
        )
        return jnp.where(real, jump / (2 * half), 0)

    if lowest is None:
        return lax.stop_gradient(across(middle - half, middle + half))
    start = jnp.maximum(middle - half, lowest)
    folded = across(start, start + (start - (middle - half)))
    return lax.stop_gradient(across(start, middle + half) + folded)


def _baseline(values: Array, customers: Array) -> Array:
    """Return, for each cycle, the mean of the other cycles' values, weighted by their customers.

    A score's variance grows with the number of customers. Subtracting this mean lowers the
    gradient's variance and adds no bias.
    """
    others = customers.sum(-1, keepdims=True) - customers
    return (jnp.sum(values * customers, -1, keepdims=True) - values * customers) / jnp.maximum(
        others, 1
    )
