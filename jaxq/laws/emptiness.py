"""When a queue with Poisson arrivals is empty, as functions of a vector of times."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..numerics.special import exprel
from .ferreira import FerreiraService


class Emptiness(eqx.Module):
    @abc.abstractmethod
    def from_empty(self, t: Array) -> Array:
        """p₀₀(t)."""

    @abc.abstractmethod
    def from_busy(self, t: Array) -> Array:
        """The same chance, if a busy period begins at 0."""

    @abc.abstractmethod
    def periods_begun(self, t: Array) -> Array:
        """p₀₀(t) + λ ∫₀^t p₀₀."""

    def error(self, t: Array) -> Array:
        """An estimate of the relative error of p₀₀(t)."""
        return jnp.zeros_like(t)

    def busy_error(self, t: Array) -> Array:
        """That of `from_busy`."""
        return self.error(t)


class FixedEmptiness(Emptiness):
    rate: Array
    duration: Array

    def from_empty(self, t: Array) -> Array:
        return jnp.exp(-self.rate * jnp.where(t < self.duration, t, self.duration))

    def from_busy(self, t: Array) -> Array:
        return jnp.where(t < self.duration, 0, self.from_empty(t))

    def periods_begun(self, t: Array) -> Array:
        return 1 + self.rate * self.from_busy(t) * (t - self.duration)


class FerreiraEmptiness(Emptiness):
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
