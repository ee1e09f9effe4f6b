"""Where a solution is not smooth, and on what scale it changes."""

import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .precision import attainable, epsilon, same_place

# A break in a higher derivative than this is left to the step control.
SMOOTH_ENOUGH = 7
MOST_KNOTS = 2500


class Grid(eqx.Module):
    """What the marching needs to know of all the functions that make up one law."""

    knots: Array  # the roughest first; inf if unused
    orders: Array  # of the first derivative that jumps there
    power: Array  # a in t^a, the singular term that 0 hands on to every knot; inf if none
    scale: Array  # the shortest typical length
    patience: Array  # the longest stretch over which a function may vanish and yet return
    tolerance: ArrayLike

    @property
    def panel_tolerance(self) -> Array:
        return attainable(self.tolerance) / 10

    def next_knot(self, t: Array) -> tuple[Array, Array]:
        """The next knot beyond t, and its order. Of knots that coincide, the roughest."""
        ahead = jnp.where(self.knots > t * (1 + same_place()), self.knots, jnp.inf)
        near = lax.stop_gradient(ahead) <= lax.stop_gradient(ahead).min() * (1 + same_place())
        index = jnp.argmin(jnp.where(near, self.orders, jnp.inf))
        return ahead[index], self.orders[index]

    def first_width(self, order: Array | float) -> Array:
        """How short a panel must be to start on a singular term.

        Set beforehand, because at a whole power only the derivative by the power is singular.
        """
        exponent = jnp.maximum(order + self.power, 0.05)
        share = 256 * jnp.maximum(self.panel_tolerance ** (1 / exponent), 1e-2 * epsilon())
        return lax.stop_gradient(jnp.where(share < 1, share * self.scale, jnp.inf))


def knot_sums(
    lengths: Sequence[Array], costs: Sequence[Array | float], most_terms: int, budget: float
) -> tuple[Array, Array]:
    """All sums of the lengths, repeats allowed, that stay within the budget; and their costs.

    A length's cost is the number of derivatives that each use of it smooths away.
    """
    if not lengths:
        return jnp.zeros(1), jnp.zeros(1)
    while math.comb(most_terms + len(lengths), len(lengths)) > MOST_KNOTS:
        most_terms -= 1
    picks = itertools.combinations_with_replacement(range(len(lengths) + 1), most_terms)
    uses = np.array([np.bincount(pick, minlength=len(lengths) + 1)[1:] for pick in picks], float)
    length, cost = jnp.stack(lengths), lax.stop_gradient(jnp.stack(list(map(jnp.asarray, costs))))
    usable = (length > 0) & (length < jnp.inf) & (cost <= budget)
    total = jnp.sum(uses * jnp.where(usable, cost, 2 * budget), 1)
    sums = jnp.sum(uses * jnp.where(usable, length, 0), 1)
    return jnp.where(total <= budget, sums, jnp.inf), total
