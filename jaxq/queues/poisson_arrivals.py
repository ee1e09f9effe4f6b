"""What the queues with Poisson arrivals share."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..laws.emptiness import Emptiness
from ..laws.law import warn_beyond
from ..numerics.batching import map_solved
from ..numerics.tracing import is_concrete
from .queue import Queue


class PoissonArrivals(Queue):
    """A queue with Poisson arrivals, for which transient probabilities can be computed."""

    rate: eqx.AbstractVar[Array]

    def empty_probability(self, t: ArrayLike, start: str = "empty") -> Array:
        """Return the probability that nobody is present at time t.

        Args:
            t: Times, which broadcast against `batch_shape`.
            start: At time 0 the system is "empty", or it is "busy": a busy period has just begun.

        Returns:
            The chance at each time, and NaN before 0.

        Raises:
            ValueError: If `start` is neither "empty" nor "busy".
            NotImplementedError: If the queue has no formula for it.
        """
        if start not in ("empty", "busy"):
            raise ValueError(f"start must be 'empty' or 'busy', got {start!r}")
        return self._over_time(f"from_{start}", t)

    def renewal_function(self, t: ArrayLike) -> Array:
        """Return the mean number of busy periods begun in [0, t], counting one that begins at 0.

        Args:
            t: Times, which broadcast against `batch_shape`.

        Returns:
            The mean at each time, and NaN before 0.

        Raises:
            NotImplementedError: If the queue has no formula for it.
        """
        return self._over_time("periods_begun", t)

    @abc.abstractmethod
    def _emptiness(self) -> Any:
        """Return a closed-form `Emptiness`, or a formula whose `emptiness()` computes one."""

    def _over_time(self, quantity: str, t: ArrayLike) -> Array:
        source, t, valid = self._emptiness(), jnp.asarray(t, float), self._valid()
        guard = jnp.where(valid, 1.0, jnp.nan)
        checked = not isinstance(source, Emptiness) and is_concrete((source, t, guard))
        values, *errors = _evaluate(source, t, quantity, checked)
        if checked:
            warn_beyond(np.max(source.allowed_error), errors[0] * guard, t, stacklevel=5)
        return values * guard


@functools.partial(jax.jit, static_argnums=(2, 3))
def _evaluate(source: Any, t: Array, quantity: str, with_error: bool) -> list[Array]:
    """Return [values], or [values, errors] if `with_error`, of the named `Emptiness` method."""
    names = [quantity, "busy_error" if quantity == "from_busy" else "error"][: 1 + with_error]
    closed, largest = isinstance(source, Emptiness), jnp.finfo(t.dtype).max ** 0.5
    values, *errors = map_solved(
        lambda member: member if closed else member.emptiness(),
        lambda emptiness, row: [getattr(emptiness, name)(row) for name in names],
        source,
        jnp.where(t > largest, largest, jnp.where(t >= 0, t, 0)),
        None if closed else source.sets_at_once,
    )
    if quantity == "periods_begun":
        values = jnp.where(t > largest, jnp.inf, values)
    return [jnp.where(t >= 0, values, jnp.nan), *errors]
