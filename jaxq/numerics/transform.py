"""The Laplace transform of a table, however fast the exponential oscillates."""

import jax.numpy as jnp
from jax import Array, lax
from scipy.special import roots_laguerre

from .panel import NODES
from .table import Table

# Where s t changes by more than about this across a panel, the integral follows a contour in the
# complex plane, on which e^(−st) does not oscillate.
FAST = 24.0


def table_transform(table: Table, s: Array, top: Array) -> Array:
    """Return ∫ e^(−st) u(t) dt up to `top`, for the table's function u and one complex s."""
    panels = table.panels
    last = jnp.where(table.used, panels.locate(top), -1)
    # Growth without oscillation is bounded by the function's own decay, and needs no contour.
    speed = jnp.where(s.real < -jnp.abs(s.imag), 0, jnp.abs(s))
    extent = jnp.minimum(panels.span, 1)
    distance = (FAST + 4 * jnp.abs(panels.growth) * extent / panels.span) / (speed * extent)
    turn = lax.stop_gradient(
        jnp.maximum(2 * jnp.log(distance / panels.reach) / panels.span - 1, -1)
    )
    fast = turn < last
    turn = jnp.where(fast, turn, last)

    t, weights = table.rule(turn)
    slow_part = jnp.sum(weights * jnp.exp(-s * jnp.where(weights != 0, t, 0)))

    # The oscillating part is the difference of two Gauss–Laguerre integrals. They run from its two
    # ends along the complex ray t + x / s, x ≥ 0, on which e^(−st) falls as e^(−x).
    depths, ray_weights = (part[:, None, None] for part in roots_laguerre(NODES))
    ends = jnp.where(fast, panels.place(jnp.stack([turn, last])), panels.start)
    reach = jnp.where(fast, 1 / jnp.where(fast, s, 1), 0)
    z = 2 * jnp.log((ends - panels.anchor + depths * reach) / panels.reach) / panels.span - 1
    rays = (
        reach * jnp.exp(-s * jnp.where(fast, ends, 0)) * jnp.sum(ray_weights * panels.value(z), 0)
    )
    return slow_part + jnp.sum(rays[0] - rays[1])
