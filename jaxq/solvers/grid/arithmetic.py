"""Arithmetic on independent lengths, each held as its Laplace transform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Transforms(NamedTuple):
    """The operations of `Measures` and `Moments` on transforms, so that a law is written once."""

    shape: tuple[int, ...]

    def zero(self) -> Array:
        return jnp.ones(self.shape, complex)

    def full(self, transform: Array) -> Array:
        """Broadcast a transform to the common shape."""
        return transform * self.zero()

    def mix(self, first: Array, second: Array, chance: Array) -> Array:
        return chance * first + (1 - chance) * second

    def or_zero(self, law: Array, log_chance: Array) -> Array:
        return jnp.exp(log_chance) * law - jnp.expm1(log_chance)

    def add(self, first: Array, second: Array) -> Array:
        return first * second

    def renew(self, first: Array, step: Array, log_stop: Array) -> Array:
        """Return the transform of `first` plus a geometric number of copies of `step`."""
        return jnp.exp(log_stop) * first * reciprocal(1 + jnp.expm1(log_stop) * step)


@jax.custom_jvp
def reciprocal(value: Array) -> Array:
    """Return 1 / value, with a derivative that avoids a second, slow, complex division."""
    return 1 / value


@reciprocal.defjvp
def _reciprocal_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(*primals)
    return inverse, -(inverse * inverse) * tangents[0]
