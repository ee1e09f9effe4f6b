"""The asymptotes of heavy tails, which a solver follows beyond the range that it resolves."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..numerics.quadrature import log_integral_outwards
from .input import Input


class Survival(eqx.Module):
    """A law's survival function far out in its tail, presented to `Guide` as a density."""

    law: Input

    def log_density(self, x: Array) -> Array:
        return jnp.vectorize(lambda x: log_integral_outwards(self.law.log_density, x, 1))(x)


class Guide(NamedTuple):
    """The tail asymptote factor · g(ax + b) of a period's density, g being an input's density.

    Far out, a long period is caused by a single long input length (the single big jump principle).
    """

    law: Input | Survival
    log_factor: Array
    offset: Array  # b
    stretch: Array | float = 1.0  # a

    def log_density(self, x: Array) -> Array:
        return self.log_factor + self.law.log_density(self.stretch * x + self.offset)

    def log_sf(self, x: Array) -> Array:
        beyond = log_integral_outwards(self.law.log_density, self.stretch * x + self.offset, 1)
        return self.log_factor + beyond - jnp.log(self.stretch)
