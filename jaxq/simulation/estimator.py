"""A statistic of each simulated cycle, with derivatives whose mean is that of its expectation."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..numerics.batching import batch_shape_of, flatten_batch, map_batch
from ..numerics.forward import forward_mode
from .lanes import Work, run_cycles, seeds, unpack
from .simulator import Simulator
from .trace import Trace

Statistic = Callable[[Trace], ArrayLike]
# A jump of the statistic is seen from lengths within this share of it.
WINDOW = 0.01


def terms(
    statistic: Statistic, simulator: Simulator, valid: Array, key: Array, periods: int, most: float
) -> tuple[Array, Trace]:
    """One term for each cycle, and the cycles, which are those of `simulate`."""
    rows = _scored(simulator, valid, key, periods, most)
    trace, weight, spread = unpack(rows), jnp.exp(rows[..., 3]), rows[..., 4] > 0

    def evaluate(trace: Trace) -> Array:
        values = jnp.asarray(statistic(trace), float)
        if values.shape[values.ndim - trace.busy.ndim :] != trace.busy.shape:
            raise ValueError(
                f"the statistic must return one entry a period, of shape {trace.busy.shape}; "
                f"it returned the shape {values.shape}"
            )
        return values

    values, still = evaluate(trace), lax.stop_gradient(trace)
    shortest = map_batch(lambda one: one.shortest(), lax.stop_gradient(simulator))
    by_busy = _jumps(evaluate, still, "busy", spread * shortest[..., None])
    by_idle = _jumps(evaluate, still, "idle")
    # An atom does not cross a jump in the busy time alone, however near it is.
    aside = _jumps(evaluate, still._replace(idle=still.idle + 8 * WINDOW * still.busy), "busy")
    by_busy = jnp.where(~spread & (jnp.abs(aside) > jnp.abs(by_busy) / 2), 0, by_busy)
    values += by_busy * (trace.busy - still.busy) + by_idle * (trace.idle - still.idle)
    baseline = _baseline(lax.stop_gradient(values), still.customers)
    return values * weight + baseline * (1 - weight), still


@functools.partial(jax.jit, static_argnums=3)
def _scored(simulator: Simulator, valid: Array, key: Array, periods: int, most: Array) -> Array:
    def rows(given: tuple) -> Array:
        work = jax.tree.map(lambda leaf: leaf[None], Work(*given[:3]))
        return run_cycles(work, jnp.zeros((), int), periods, periods, given[3], True)

    shape = batch_shape_of((simulator, valid))
    sets = *flatten_batch((simulator, valid)), seeds(key, math.prod(shape))
    found = lax.map(lambda one: forward_mode(rows, (*one, most)), sets)
    return found.reshape(*shape, *found.shape[1:])


def _jumps(
    evaluate: Callable[[Trace], Array], trace: Trace, name: str, lowest: Array | None = None
) -> Array:
    """The statistic's jumps within the window, over its width. It folds back at the `lowest`."""
    middle = getattr(trace, name)
    half = WINDOW * middle

    def across(start: Array, end: Array) -> Array:
        """What the difference has beyond the integral of the derivative."""
        (low, first), (_, second), (high, third) = (
            jax.jvp(lambda one: evaluate(trace._replace(**{name: one})), (at,), (end - start,))
            for at in (start, (start + end) / 2, end)
        )
        jump = high - low - (first + 4 * second + third) / 6
        real = jnp.abs(jump) > 64 * jnp.finfo(jump.dtype).eps * (jnp.abs(high) + jnp.abs(low))
        return jnp.where(real, jump / (2 * half), 0)

    if lowest is None:
        return lax.stop_gradient(across(middle - half, middle + half))
    start = jnp.maximum(middle - half, lowest)
    folded = across(start, start + (start - (middle - half)))
    return lax.stop_gradient(across(start, middle + half) + folded)


def _baseline(values: Array, customers: Array) -> Array:
    """The other cycles' mean, weighted as their scores' variances are. It leaves no bias."""
    others = customers.sum(-1, keepdims=True) - customers
    return (jnp.sum(values * customers, -1, keepdims=True) - values * customers) / jnp.maximum(
        others, 1
    )
