"""Where a tabulated function is not smooth and on what scale it changes, for `marching`."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .precision import attainable, epsilon, same_place

MIN_EXPONENT = 0.05  # a stronger singularity t^a gets the same first panel as this one

# A panel always ends at a knot where the derivative of this order, or a lower one, jumps.
# Differentiating with respect to a knot's place lowers its order by one, so this leaves a margin.
ROUGH = 5.0


class Grid(eqx.Module):
    """The knots (points of non-smoothness), scales and tolerance shared by one law's tables."""

    knots: Array  # inf if unused
    orders: Array  # the order of the lowest derivative that jumps at each knot
    # The exponent a of the singularity at 0. Convolution copies it to each knot, as a term (t −
    # knot)^(order + a). It is inf if there is none.
    power: Array
    scale: Array  # the shortest typical length
    patience: Array  # the longest stretch of zeros after which a function may be nonzero again
    tolerance: ArrayLike
    capacity: int = eqx.field(static=True, default=256)  # the most panels in a table

    @property
    def panel_tolerance(self) -> Array:
        return attainable(self.tolerance) / 10

    def next_knot(
        self, t: Array, suspect: ArrayLike = 0.0, any_order: ArrayLike = False
    ) -> tuple[Array, Array]:
        """Return the next knot beyond t at which a panel must end, and its order.

        Only knots of an order up to `ROUGH` count, unless `any_order` is set: smoother ones are
        many, and mostly harmless. `suspect` is the width of a trial panel from t that has just
        missed the tolerance. Among the knots of the lowest order within that width, the one nearest
        its middle counts too. Where knots coincide, the lowest order is returned.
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
        """Return the width of the first panel after a singular knot, or inf for no limit.

        The width is set in advance, because at a whole-number power the function looks smooth and
        only its derivative with respect to the power is singular.
        """
        exponent = jnp.maximum(order + self.power, MIN_EXPONENT)
        share = 256 * jnp.maximum(self.panel_tolerance ** (1 / exponent), 1e-2 * epsilon())
        return lax.stop_gradient(jnp.where(share < 1, share * self.scale, jnp.inf))
