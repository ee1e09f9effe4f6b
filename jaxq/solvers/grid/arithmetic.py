"""Arithmetic on independent lengths, each held as its Laplace transform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Transforms(NamedTuple):
    """It mirrors `Measures` and `Moments`, so that a law is written once for all three."""

    shape: tuple[int, ...]

    def zero(self) -> Array:
        return jnp.ones(self.shape, complex)

    def full(self, transform: Array) -> Array:
        return transform * self.zero()

    def mix(self, first: Array, second: Array, chance: Array) -> Array:
        return chance * first + (1 - chance) * second

    def or_zero(self, law: Array, log_chance: Array) -> Array:
        return jnp.exp(log_chance) * law - jnp.expm1(log_chance)

    def add(self, first: Array, second: Array) -> Array:
        return first * second

    def renew(self, first: Array, step: Array, log_stop: Array) -> Array:
        return jnp.exp(log_stop) * first * reciprocal(1 + jnp.expm1(log_stop) * step)


@jax.custom_jvp
def reciprocal(value: Array) -> Array:
    """Of a complex number. Its derivative needs no second division, which is slow."""
    return 1 / value


@reciprocal.defjvp
def _reciprocal_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(*primals)
    return inverse, -(inverse * inverse) * tangents[0]
