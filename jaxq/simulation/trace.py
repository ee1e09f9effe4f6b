"""The results of a simulation: independent cycles, or one run of customers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..numerics.precision import epsilon, is_double, same_place

KINDS = float, float, int, bool  # the dtypes of a trace's fields


class Trace(NamedTuple):
    """Independent cycles, from `Queue.simulate`. Each field has shape `batch_shape + (periods,)`.

    Attributes:
        busy: The length of each busy period.
        idle: The length of the idle period that follows it.
        customers: The number served in the busy period.
        complete: False where the cycle was cut off at `max_customers`. Its values are then lower
            bounds.
    """

    busy: Array
    idle: Array
    customers: Array
    complete: Array


class Spells(NamedTuple):
    """Stretches of time, from `Customers.spells`: in order along the last axis, and then NaN.

    Attributes:
        start: The time at which each begins.
        length: How long it lasts.
        complete: False for the padding, and where a later arrival might have prolonged the spell.
    """

    start: Array
    length: Array
    complete: Array


class Customers(NamedTuple):
    """One run from an empty start, from `Queue.simulate_customers`.

    Each field has shape `batch_shape + (customers,)`.

    Attributes:
        arrival: The time at which each customer comes, in rising order.
        wait: The time from arrival to the start of service.
        service: The length of the service.

    Examples:
        >>> import jax.numpy as jnp, jaxq
        >>> run = jaxq.Customers(jnp.array([0.0, 1.0, 5.0]), jnp.zeros(3), jnp.full(3, 2.0))
        >>> run.present([0.5, 1.5, 4.0]).tolist()
        [1.0, 2.0, 0.0]
        >>> crowded = run.spells(at_least=2)
        >>> crowded.length[crowded.complete].tolist()
        [1.0]
    """

    arrival: Array
    wait: Array
    service: Array

    @property
    def start(self) -> Array:
        """The time at which each service begins."""
        return self.arrival + self.wait

    @property
    def departure(self) -> Array:
        """The time at which each customer leaves."""
        return self.start + self.service

    def present(self, times: ArrayLike) -> Array:
        """Count the customers who wait or are served at the given times.

        A customer is counted at the moment of arrival, but not at that of departure.

        Args:
            times: The times to look at, the same for every parameter set.

        Returns:
            Counts as floats, of shape `batch_shape + times.shape`. After the last arrival they are
            NaN, because the run says nothing of those who come later.
        """
        times = jnp.asarray(times, float)

        def count(arrival: Array, departure: Array) -> Array:
            came, left = (
                jnp.searchsorted(events, self._after(times.ravel()), "right")
                for events in (arrival, jnp.sort(departure))
            )
            return jnp.where(times.ravel() <= self._after(arrival[-1]), came - left, jnp.nan)

        counts = jnp.vectorize(count, signature="(n),(n)->(m)")(self.arrival, self.departure)
        return counts.reshape(self.arrival.shape[:-1] + times.shape)

    def spells(self, at_least: int = 1) -> Spells:
        """Find the periods with at least so many present at once: Glaz's periods of that order.

        A customer who comes just as another leaves continues a spell, but does not begin one.

        Args:
            at_least: The number that must be present.

        Returns:
            `Spells` whose fields have this run's shape, padded with NaN.

        Raises:
            ValueError: If `at_least` is below 1.
        """
        if at_least < 1:
            raise ValueError(f"at_least must be 1 or more, got {at_least}")

        def find(arrival: Array, departure: Array) -> tuple[Array, ...]:
            # With n = `at_least`, n or more are present from the (k + n)-th arrival to the
            # (k + 1)-th departure, for k = 0, 1, …
            opens = jnp.append(arrival, jnp.full(at_least, jnp.inf))[at_least - 1 :]
            closes = jnp.sort(departure)
            joined, real = opens[1:] <= self._after(closes), opens[:-1] <= self._after(closes)
            start = _kept(opens[:-1], real & ~jnp.append(False, joined[:-1]))
            end = _kept(closes, real & ~joined)
            if at_least > 1:
                start, end = (_kept(times, end > self._after(start)) for times in (start, end))
            return start, end - start, self._after(end) < arrival[-1]

        return Spells(
            *jnp.vectorize(find, signature="(n),(n)->(n),(n),(n)")(self.arrival, self.departure)
        )

    def _after(self, time: Array) -> Array:
        """Return the latest time that differs from this one by rounding alone."""
        # In float32 this margin would close real gaps in a long run, so there it is used only if
        # the laws allow ties.
        matters = is_double() or isinstance(self, TiedCustomers)
        return time * (1 + jnp.sign(time) * same_place()) if matters else time


class TiedCustomers(Customers):
    """A run from laws with atoms, in which one customer can come just as another leaves."""

    __slots__ = ()


def arrival_times(gaps: Array) -> Array:
    """Return the gaps' running sums, each rounded only once, so that ties show in a long run."""
    # Multiples of this power of 2 add up exactly, and what is left of the gaps is tiny.
    unit = jnp.ldexp(epsilon(), jnp.frexp(gaps.sum())[1])
    coarse = jnp.floor(gaps / unit) * unit
    return lax.cummax(jnp.cumsum(coarse) + jnp.cumsum(jnp.where(coarse < gaps, gaps - coarse, 0)))


def _kept(values: Array, where: Array) -> Array:
    """Return the values at which `where` holds, in order and padded with NaN."""
    (index,) = jnp.nonzero(where, size=values.size, fill_value=values.size)
    return values.at[index].get(mode="fill")
