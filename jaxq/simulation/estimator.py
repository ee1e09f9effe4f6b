"""A statistic of each simulated cycle, with derivatives whose mean is that of its expectation."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..numerics.batching import batch_shape_of, flatten_batch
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
    by_busy, by_idle = (_jumps(evaluate, still, name) for name in ("busy", "idle"))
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


def _jumps(evaluate: Callable[[Trace], Array], trace: Trace, name: str) -> Array:
    """What a difference quotient across the window has beyond the derivative: its jumps."""
    middle = getattr(trace, name)
    half = WINDOW * middle

    def at(length: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda one: evaluate(trace._replace(**{name: one})), (length,), (half,))

    (low, first), (_, second), (high, third) = (at(middle + side * half) for side in (-1, 0, 1))
    jump = high - low - (first + 4 * second + third) / 3
    real = jnp.abs(jump) > 64 * jnp.finfo(jump.dtype).eps * (jnp.abs(high) + jnp.abs(low))
    return lax.stop_gradient(jnp.where(real, jump / (2 * half), 0))


def _baseline(values: Array, customers: Array) -> Array:
    """The other cycles' mean, weighted as their scores' variances are. It leaves no bias."""
    others = customers.sum(-1, keepdims=True) - customers
    return (jnp.sum(values * customers, -1, keepdims=True) - values * customers) / jnp.maximum(
        others, 1
    )
