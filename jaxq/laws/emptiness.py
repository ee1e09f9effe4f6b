"""The chance that a queue with Poisson arrivals is empty at time t, and its renewal function."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..numerics.special import exprel
from .ferreira import FerreiraService


class Emptiness(eqx.Module):
    """The chance of being empty, and the mean number of busy periods, as functions of time.

    It describes one parameter set, with the arrival rate λ. Each method takes a vector of times.
    """

    @abc.abstractmethod
    def from_empty(self, t: Array) -> Array:
        """Return p₀₀(t), the probability of being empty at t after an empty start."""

    @abc.abstractmethod
    def from_busy(self, t: Array) -> Array:
        """Return the probability of being empty at t, if a busy period begins at 0."""

    @abc.abstractmethod
    def periods_begun(self, t: Array) -> Array:
        """Return the mean number of busy periods begun in [0, t]: p₀₀(t) + λ ∫₀^t p₀₀."""

    def error(self, t: Array) -> Array:
        """Estimate the relative error of `from_empty`."""
        return jnp.zeros_like(t)

    def busy_error(self, t: Array) -> Array:
        """Estimate the relative error of `from_busy`."""
        return self.error(t)


class FixedEmptiness(Emptiness):
    """The closed forms for M/D/∞."""

    rate: Array
    duration: Array

    def from_empty(self, t: Array) -> Array:
        return jnp.exp(-self.rate * jnp.where(t < self.duration, t, self.duration))

    def from_busy(self, t: Array) -> Array:
        return jnp.where(t < self.duration, 0, self.from_empty(t))

    def periods_begun(self, t: Array) -> Array:
        return 1 + self.rate * self.from_busy(t) * (t - self.duration)


class FerreiraEmptiness(Emptiness):
    """The closed forms for M/G/∞ with a service law of Ferreira's family."""

    service: FerreiraService

    def from_empty(self, t: Array) -> Array:
        law = self.service
        return jnp.exp(-law.load) - jnp.expm1(-law.load) * jnp.exp(-law.kappa * t)

    def from_busy(self, t: Array) -> Array:
        return self.service.cdf(t) * self.from_empty(t)

    def periods_begun(self, t: Array) -> Array:
        law = self.service
        mean_chance = jnp.exp(-law.load) - jnp.expm1(-law.load) * exprel(-law.kappa * t)
        return self.from_empty(t) + law.rate * t * mean_chance
