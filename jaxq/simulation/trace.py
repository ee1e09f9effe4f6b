"""What a simulation returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Trace(NamedTuple):
    """Simulated cycles. Each field has shape `batch_shape + (periods,)`."""

    busy: Array
    idle: Array  # the idle period that follows each busy one
    customers: Array
    complete: Array  # False where the work limit cut the cycle off: its values are lower bounds


class Spells(NamedTuple):
    """Stretches of time, in order along the last axis, and then NaN."""

    start: Array
    length: Array
    complete: Array  # False for the padding, and where a later arrival might have prolonged one


class Customers(NamedTuple):
    """One run from an empty start. Each field has shape `batch_shape + (customers,)`."""

    arrival: Array
    wait: Array
    service: Array

    @property
    def start(self) -> Array:
        return self.arrival + self.wait

    @property
    def departure(self) -> Array:
        return self.start + self.service

    def present(self, times: ArrayLike) -> Array:
        """How many wait or are served at each of a vector of times, along a last axis.

        After the last arrival it is NaN, because the run says nothing of those who come later.
        """
        times = jnp.asarray(times, float)

        def count(arrival: Array, departure: Array) -> Array:
            came, left = (
                jnp.searchsorted(one, times.ravel(), "right")
                for one in (arrival, jnp.sort(departure))
            )
            return jnp.where(times.ravel() <= arrival[-1], came - left, jnp.nan)

        counts = jnp.vectorize(count, signature="(n),(n)->(m)")(self.arrival, self.departure)
        return counts.reshape(self.arrival.shape[:-1] + times.shape)

    def spells(self, at_least: int = 1) -> Spells:
        """The periods with at least so many present at once: Glaz's periods of that order."""
        if at_least < 1:
            raise ValueError(f"at_least must be 1 or more, got {at_least}")

        def find(arrival: Array, departure: Array) -> tuple[Array, ...]:
            # Enough are present from the (k + n)-th arrival to the (k + 1)-th departure.
            opens = jnp.append(arrival, jnp.full(at_least, jnp.inf))[at_least - 1 :]
            closes = jnp.sort(departure)
            joined = opens[1:] <= closes
            size, real = arrival.size, opens[:-1] <= closes
            firsts = jnp.nonzero(
                real & ~jnp.append(False, joined[:-1]), size=size, fill_value=size
            )[0]
            lasts = jnp.nonzero(real & ~joined, size=size, fill_value=size)[0]
            start, end = (
                one.at[index].get(mode="fill")
                for one, index in ((opens[:-1], firsts), (closes, lasts))
            )
            return start, end - start, end < arrival[-1]

        return Spells(
            *jnp.vectorize(find, signature="(n),(n)->(n),(n),(n)")(self.arrival, self.departure)
        )
