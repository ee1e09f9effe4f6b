"""The periods of a non-paralysable counter (see docs/background/counters.md)."""

import jax.numpy as jnp
from jax import Array

from ..numerics.series import factorials, product
from .elementary import Exponential, Fixed
from .formula import ClosedForm
from .input import Input
from .numerical import Shifted


def moments_with_idle(busy: Array, rate: Array) -> Array:
    """Return the raw moments of X plus an exponential idle time, from those of X."""
    scale = factorials(busy.size)
    return product(busy / scale, Exponential(rate).moments(busy.size - 1) / scale) * scale


class FixedCycle(ClosedForm):
    """The law of a fixed dead time plus the exponential wait for the next arrival."""

    rate: Array
    duration: Array

    @property
    def idle(self) -> Exponential:
        return Exponential(self.rate)

    def log_sf(self, t: Array) -> Array:
        return jnp.where(t < self.duration, 0, self.idle.log_sf(t - self.duration))

    def log_density(self, t: Array) -> Array:
        return jnp.where(t < self.duration, -jnp.inf, self.idle.log_density(t - self.duration))

    def knots(self) -> Array:
        return self.duration[None]

    def moments(self, highest: int) -> Array:
        return moments_with_idle(Fixed(self.duration).moments(highest), self.rate)

    def variance(self) -> Array:
        return self.rate**-2

    def laplace(self, s: Array) -> Array:
        return Fixed(self.duration).laplace(s) * self.idle.laplace(s)

    def quantiles(self, levels: Array) -> Array:
        return self.duration + self.idle.quantiles(levels)


class DeadTime(Shifted):
    """The service law itself, as a law whose cdf, quantiles and transform a solver computes."""

    service: Input

    @property
    def has_atoms(self) -> bool:
        return bool(self.service.atoms_count)

    @property
    def has_density(self) -> bool:
        return self.service.has_density

    def knots(self) -> Array:
        service = self.service
        return jnp.stack([service.bounds()[0], *service.breaks(), *service.atoms().place])

    def highest(self) -> Array:
        return self.service.bounds()[1]

    def head_guide(self) -> tuple[Input | None, int]:
        return self.service if self.service.has_density else None, 1

    def series(self, highest: int) -> Array:
        return self._moments(highest) / factorials(highest + 1)

    def _moments(self, highest: int) -> Array:
        return self.service.moments(highest)


class CounterCycle(DeadTime):
    """The law of a random dead time plus the exponential wait for the next arrival."""

    rate: Array

    @property
    def has_atoms(self) -> bool:
        return False

    @property
    def has_density(self) -> bool:
        return True

    def highest(self) -> Array:
        return jnp.full((), jnp.inf)

    def _moments(self, highest: int) -> Array:
        return moments_with_idle(self.service.moments(highest), self.rate)
