"""What the infinite-server queues with Poisson arrivals share."""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..laws.emptiness import Emptiness
from ..numerics.batching import Shape, map_points
from .queue import Queue


class PoissonArrivals(Queue):
    rate: eqx.AbstractVar[Array]

    def empty_probability(self, t: ArrayLike, start: str = "empty") -> Array:
        """The chance that nobody is present at time t ≥ 0.

        At time 0 the system is "empty", or it is "busy": a busy period has just begun.
        """
        if start not in ("empty", "busy"):
            raise ValueError(f"start must be 'empty' or 'busy', got {start!r}")
        return self._over_time(f"from_{start}", t)

    def renewal_function(self, t: ArrayLike) -> Array:
        """The mean number of busy periods begun in [0, t], the one that begins at 0 included."""
        return self._over_time("periods_begun", t)

    @abc.abstractmethod
    def _emptiness(self) -> Emptiness:
        """With the whole batch's axes first in every array."""

    def _over_time(self, quantity: str, t: ArrayLike) -> Array:
        values = _evaluate(self._emptiness(), self.batch_shape, jnp.asarray(t, float), quantity)
        return values * jnp.where(self._valid(), 1.0, jnp.nan)


@functools.partial(jax.jit, static_argnums=(1, 3))
def _evaluate(emptiness: Emptiness, batch: Shape, t: Array, quantity: str) -> Array:
    largest = jnp.finfo(t.dtype).max ** 0.5
    finite = jnp.where(t > largest, largest, jnp.where(t >= 0, t, 0))
    values = map_points(getattr(type(emptiness), quantity), emptiness, batch, finite)
    if quantity == "periods_begun":
        values = jnp.where(t > largest, jnp.inf, values)
    return jnp.where(t >= 0, values, jnp.nan)
