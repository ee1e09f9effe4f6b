"""The places at which sums of lengths are not smooth, and at which panels should end.

Such a place is a knot. A break is a length at which an input's density jumps or has a kink.
"""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.input import Input

# A sum of more breaks than this gets no knot: the adaptive choice of panel widths copes with it.
SMOOTH_ENOUGH = 12
MOST_KNOTS = 2500


def knot_sums(
    lengths: Sequence[Array], costs: Sequence[Array | float], most_terms: int, most_repeats: int = 0
) -> tuple[Array, Array]:
    """Return the sums of up to `most_terms` lengths, and the total cost of each sum.

    Multiples of a single length go on up to `most_repeats`. A length's cost is how much each use of
    it raises the order of the first derivative that jumps at the sum.
    """
    if not lengths:
        return jnp.zeros(1), jnp.zeros(1)
    while math.comb(most_terms + len(lengths), len(lengths)) > MOST_KNOTS:
        most_terms -= 1
    picks = itertools.combinations_with_replacement(range(len(lengths) + 1), most_terms)
    uses = np.array([np.bincount(pick, minlength=len(lengths) + 1)[1:] for pick in picks], float)
    multiples = np.arange(most_terms + 1, most_repeats + 1)[:, None, None] * np.eye(len(lengths))
    uses = np.vstack([uses, *multiples])
    length, cost = jnp.stack(lengths), lax.stop_gradient(jnp.stack(list(map(jnp.asarray, costs))))
    usable = (length > 0) & (length < jnp.inf) & (cost < jnp.inf)
    total = jnp.sum(uses * jnp.where(usable, cost, 0), 1)
    sums = jnp.sum(uses * jnp.where(usable, length, 0), 1)
    return jnp.where(((uses > 0) & ~usable).any(1), jnp.inf, sums), total


def service_knots(service: Input, warmup: Input | None, atom_costs: Array) -> tuple[Array, Array]:
    """Return the knots of a warm-up plus services, and the first derivative that jumps at each."""
    atoms, breaks = service.atoms(), service.breaks()
    each = [1.0] * len(breaks) + list(atom_costs)
    terms = 40 if atoms.size else SMOOTH_ENOUGH
    sums, costs = knot_sums([*breaks, *atoms.place], each, terms, 128 if atoms.size else 0)
    origins = jnp.array([0.0, *([*warmup.breaks(), *warmup.atoms().place] if warmup else [])])
    knots, orders = (origins[:, None] + sums).ravel(), jnp.tile(costs - 1, origins.size)
    # Nearly equal services make a peak at each multiple of their length. These get knots of a high
    # order, at which a panel ends only if it needs to.
    bumps = lax.stop_gradient(jnp.outer(jnp.array(service.landmarks()), jnp.arange(1, 65)))
    return jnp.append(knots, bumps), jnp.append(orders, jnp.full(bumps.size, 99.0))
