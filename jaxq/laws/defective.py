"""Defective laws: lengths that are infinite with some probability, as in an overloaded queue."""

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.special import log_add
from .formula import Curve, log_sf_from


class Defective(Curve):
    """A length that follows `finite` with the probability e^log_ends, and is otherwise infinite."""

    finite: Curve  # the law given that it is finite
    log_ends: Array
    log_never: Array

    def log_endless(self) -> Array:
        return self.log_never

    def log_sf(self, t: Array) -> Array:
        return log_sf_from(self.cdf(t), self._log_above(t))

    def cdf(self, t: Array) -> Array:
        return jnp.exp(self.log_ends) * self.finite.cdf(t)

    def log_density(self, t: Array) -> Array:
        return self.log_ends + self.finite.log_density(t)

    def log_mass(self, t: Array) -> Array:
        return self.log_ends + self.finite.log_mass(t)

    def laplace(self, s: Array) -> Array:
        return jnp.exp(self.log_ends) * self.finite.laplace(s)

    def transforms(self, s: Array) -> Array:
        return jnp.exp(self.log_ends) * self.finite.transforms(s)

    def error(self, t: Array) -> Array:
        share = jnp.exp(self.log_ends + self.finite.log_sf(t) - self._log_above(t))
        overall = self.finite.error(jnp.zeros_like(t))
        return jnp.maximum(overall, jnp.nan_to_num(share, nan=1) * self.finite.error(t))

    def density_error(self, t: Array) -> Array:
        return self.finite.density_error(t)

    def quantiles(self, levels: Array) -> Array:
        shares = levels * jnp.exp(-self.log_ends)
        return jnp.where(
            shares >= 1, jnp.inf, self.finite.quantiles(jnp.where(shares >= 1, 0, shares))
        )

    def draw(self, key: Array, count: int) -> Array:
        kind_key, length_key = jax.random.split(key)
        ends = jax.random.exponential(kind_key, (count,)) >= -self.log_ends
        return jnp.where(ends, self.finite.draw(length_key, count), jnp.inf)

    def _log_above(self, t: Array) -> Array:
        return log_add(self.log_never, self.log_ends + self.finite.log_sf(t))
