"""Where sums of services and a warm-up are not smooth."""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.grid import SMOOTH_ENOUGH, knot_sums
from ..input import Input


def service_knots(service: Input, warmup: Input | None, atom_costs: Array) -> tuple[Array, Array]:
    """The places, and the order of the first derivative that jumps at each."""
    atoms, breaks = service.atoms(), service.breaks()
    each = [1.0] * len(breaks) + list(atom_costs)
    terms = 40 if atoms.size else SMOOTH_ENOUGH
    sums, costs = knot_sums([*breaks, *atoms.place], each, terms, 128 if atoms.size else 0)
    origins = jnp.array([0.0, *([*warmup.breaks(), *warmup.atoms().place] if warmup else [])])
    knots, orders = (origins[:, None] + sums).ravel(), jnp.tile(costs - 1, origins.size)
    # Nearly equal services make a row of bumps.
    bumps = lax.stop_gradient(jnp.outer(jnp.array(service.landmarks()), jnp.arange(1, 65)))
    return jnp.append(knots, bumps), jnp.append(orders, jnp.full(bumps.size, 99.0))
