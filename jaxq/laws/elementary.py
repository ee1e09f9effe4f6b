"""The exponential, geometric and one-point laws."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.atoms import Atoms
from ..numerics.series import factorials, powers, renewal_sequence, running_products
from ..numerics.special import is_positive, log1mexp
from ..numerics.stream import Draws
from .formula import ClosedForm, diverges_where
from .input import Input, Proposal


class Exponential(ClosedForm, Input):
    needs: ClassVar[str] = "a positive rate"
    rate: Array

    def valid(self) -> Array:
        return is_positive(self.rate)

    def propose(self, draws: Draws) -> Proposal:
        return draws.exponential() * (1 / self.rate), True

    def landmarks(self) -> list[Array]:
        return [1 / self.rate]

    @property
    def has_transform(self) -> bool:
        return True

    def log_transform(self, s: Array) -> tuple[Array, Array]:
        return jnp.where(s.real > -self.rate, -jnp.log1p(s / self.rate), jnp.nan), 1 / (
            self.rate + s
        )

    def log_sf(self, t: Array) -> Array:
        return -self.rate * t

    def log_density(self, t: Array) -> Array:
        return jnp.log(self.rate) - self.rate * t

    def moments(self, highest: int) -> Array:
        return running_products(np.arange(1, highest + 1) / self.rate)

    def laplace(self, s: Array) -> Array:
        return diverges_where(s.real <= -self.rate, self.rate / (self.rate + s))

    def quantiles(self, levels: Array) -> Array:
        return -jnp.log1p(-levels) / self.rate


class Fixed(ClosedForm, Input):
    """The law with all its mass at one value."""

    needs: ClassVar[str] = "a finite value ≥ 0"
    value: Array

    @property
    def has_density(self) -> bool:
        return False

    @property
    def has_atoms(self) -> bool:
        return True

    def valid(self) -> Array:
        return (self.value >= 0) & (self.value < jnp.inf)

    def propose(self, draws: Draws) -> Proposal:
        return self.value, True

    def atoms(self) -> Atoms:
        return Atoms(self.value[None], jnp.ones(1))

    def bounds(self) -> tuple[Array, Array]:
        return self.value, self.value

    @property
    def has_transform(self) -> bool:
        return True

    def log_transform(self, s: Array) -> tuple[Array, Array]:
        return -s * self.value, self.value

    def log_sf(self, t: Array) -> Array:
        return jnp.where(t < self.value, 0.0, -jnp.inf)

    def log_mass(self, t: Array) -> Array:
        return jnp.where(t == self.value, 0.0, -jnp.inf)

    def knots(self) -> Array:
        return self.value[None]

    def moments(self, highest: int) -> Array:
        return powers(self.value, highest)

    def laplace(self, s: Array) -> Array:
        return jnp.exp(-s * self.value)

    def quantiles(self, levels: Array) -> Array:
        return jnp.broadcast_to(self.value, levels.shape)


class Geometric(ClosedForm):
    """The law of `first` plus the number of failures before the first success."""

    discrete: ClassVar[bool] = True
    log_success: Array
    first: Array

    @property
    def log_failure(self) -> Array:
        return log1mexp(self.log_success)

    def log_sf(self, t: Array) -> Array:
        return _repeat(jnp.floor(t) - self.first + 1, self.log_failure)

    def log_mass(self, t: Array) -> Array:
        possible = (t >= self.first) & (t == jnp.floor(t))
        failures = jax.lax.stop_gradient(t) - self.first
        return jnp.where(possible, self.log_success + _repeat(failures, self.log_failure), -jnp.inf)

    def knots(self) -> Array:
        return self.first[None]

    def moments(self, highest: int) -> Array:
        scale = factorials(highest + 1)
        odds = jnp.expm1(-self.log_success)
        return renewal_sequence(Fixed(self.first).moments(highest) / scale, odds / scale) * scale

    def variance(self) -> Array:
        return jnp.exp(self.log_failure - 2 * self.log_success)

    def laplace(self, s: Array) -> Array:
        transform = jnp.exp(self.log_success - s * self.first) / -jnp.expm1(self.log_failure - s)
        return diverges_where(s.real <= self.log_failure, transform)

    def draw(self, key: Array, count: int) -> Array:
        return self.first + jnp.floor(jax.random.exponential(key, (count,)) / -self.log_failure)


def _repeat(times: Array, log_probability: Array) -> Array:
    """Return times × log_probability, which is 0 for times ≤ 0 even if the probability is 0."""
    return times * jnp.where(times > 0, log_probability, 0)
