"""An arrival rate that varies with time, simulated by rescaling time."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.batching import Block


class Trend(eqx.Module):
    """A piecewise-linear factor on the arrival rate, which stays constant after the last time."""

    times: Block
    factors: Block

    @property
    def origin(self) -> Array:
        return self.times.value[0]

    def valid(self) -> Array:
        times, factors = self.times.value, self.factors.value
        finite = jnp.isfinite(times) & jnp.isfinite(factors)
        return (finite & (factors >= 0)).all() & (jnp.diff(times) >= 0).all()

    def elapsed(self, steady: Array) -> Array:
        """Return the times since the origin at which the factor's integral reaches `steady`.

        The values of `steady` must rise. A time is inf if the integral never reaches its value.
        """
        times, factors = self.times.value - self.origin, self.factors.value
        widths = jnp.diff(times)
        areas = jnp.cumsum(jnp.append(0, widths * (factors[:-1] + factors[1:]) / 2))
        slopes = jnp.append(jnp.diff(factors) / jnp.where(widths > 0, widths, 1), 0)
        piece = jnp.maximum(jnp.searchsorted(areas, steady) - 1, 0)
        rest, first = steady - areas[piece], factors[piece]
        # The quadratic's root, in the form that also holds for a slope of 0.
        last = jnp.sqrt(jnp.maximum(first**2 + 2 * slopes[piece] * rest, 0))
        within = jnp.where(rest > 0, 2 * rest / jnp.abs(first + last), 0)
        return lax.cummax(jnp.minimum(times[piece] + within, jnp.append(times[1:], jnp.inf)[piece]))
