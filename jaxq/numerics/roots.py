"""Root finding, differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def implicit_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """Return a known root of `residual`, with derivatives from the implicit function theorem."""
    return lax.custom_root(
        residual,
        lax.stop_gradient(root),
        lambda _, known: known,
        lambda linear, value: value / linear(jnp.ones_like(value)),
    )


def newton(residual: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """Find the root of a monotone, convex or concave function, by `steps` Newton steps."""

    def step(_: int, x: Array) -> Array:
        value, slope = jax.jvp(residual, (x,), (jnp.ones_like(x),))
        return lax.stop_gradient(x - value / slope)

    return implicit_root(residual, lax.fori_loop(0, steps, step, lax.stop_gradient(start)))


def first_true(holds: Callable[[Array], Array]) -> Array:
    """Return the smallest float t ≥ 0 at which a monotone condition holds, or inf.

    The search bisects the float's bit pattern, so it needs no bracket and lands exactly on a jump.
    """
    infinity = jnp.asarray(jnp.inf, float)
    bits = jnp.finfo(infinity.dtype).bits
    integer = jnp.dtype(f"int{bits}")

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low) // 2
        reached = holds(lax.bitcast_convert_type(middle, infinity.dtype))
        return jnp.where(reached, low, jnp.minimum(middle + 1, high)), jnp.where(
            reached, middle, high
        )

    bounds = jnp.zeros((), integer), lax.bitcast_convert_type(infinity, integer)
    return lax.bitcast_convert_type(lax.fori_loop(0, bits, halve, bounds)[1], infinity.dtype)
