"""Where a solution is not smooth, and on what scale it changes."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .precision import attainable, epsilon, same_place

# Panels always end on a break in this derivative or a lower one. Each derivative by a knot's place
# makes the break one order rougher.
ROUGH = 5.0


class Grid(eqx.Module):
    """What the marching needs to know of all the functions that make up one law."""

    knots: Array  # inf if unused
    orders: Array  # of the first derivative that jumps there
    power: Array  # a in t^a, the singular term that 0 hands on to every knot; inf if none
    scale: Array  # the shortest typical length
    patience: Array  # the longest stretch over which a function may vanish and yet return
    tolerance: ArrayLike
    capacity: int = eqx.field(static=True, default=256)  # of a table, in panels

    @property
    def panel_tolerance(self) -> Array:
        return attainable(self.tolerance) / 10

    def next_knot(
        self, t: Array, suspect: ArrayLike = 0.0, any_order: ArrayLike = False
    ) -> tuple[Array, Array]:
        """The next rough knot beyond t, and its order; of knots that coincide, the roughest.

        Mild knots are many, and mostly do no harm. Of the roughest within the `suspect` distance,
        over which a panel has failed, the middle one counts as rough.
        """
        places = lax.stop_gradient(self.knots)
        ahead = places > t * (1 + same_place())
        blamed = jnp.where(ahead & (places < t + suspect), self.orders, jnp.inf).min()
        suspects = ahead & (self.orders == blamed) & (places < t + suspect)
        off_centre = jnp.where(suspects, jnp.abs(places - t - suspect / 2), jnp.inf)
        counts = any_order | (self.orders <= ROUGH) | (suspects & (off_centre == off_centre.min()))
        places = jnp.where(ahead & counts, places, jnp.inf)
        near = places <= places.min() * (1 + same_place())
        index = jnp.argmin(jnp.where(near, self.orders, jnp.inf))
        return jnp.where(places[index] < jnp.inf, self.knots[index], jnp.inf), self.orders[index]

    def first_width(self, order: Array | float) -> Array:
        """How short a panel must be to start on a singular term.

        Set beforehand, because at a whole power only the derivative by the power is singular.
        """
        exponent = jnp.maximum(order + self.power, 0.05)
        share = 256 * jnp.maximum(self.panel_tolerance ** (1 / exponent), 1e-2 * epsilon())
        return lax.stop_gradient(jnp.where(share < 1, share * self.scale, jnp.inf))
