"""The law of a compound Poisson process at one time."""

import jax.numpy as jnp
from jax import Array

from ...numerics.forward import forward_mode
from ...numerics.series import composition, factorials, powers
from ..input import Input
from ..numerical import SeriesRule, Shifted


class CompoundSum(Shifted):
    count: Array  # the mean number of jumps
    jumps: Input

    @property
    def has_atoms(self) -> bool:
        return True

    @property
    def has_density(self) -> bool:
        return self.jumps.has_density

    def knots(self) -> Array:
        return jnp.array([0.0, *self.jumps.breaks(), *self.jumps.atoms().place])

    def head_guide(self) -> tuple[Input, int]:
        return self.jumps, 1

    def series(self, highest: int) -> Array:
        scale = factorials(highest + 1)
        return composition(powers(self.count, highest) / scale, self.jumps.moments(highest) / scale)

    def variance(self, rule: SeriesRule) -> Array:
        return forward_mode(lambda law: law.count * law.jumps.moments(2)[2], self)
