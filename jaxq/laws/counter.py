"""The periods of a non-paralysable counter (see docs/background/counters.md)."""

import jax.numpy as jnp
from jax import Array

from ..numerics.grid import knot_sums
from ..numerics.measure import Measure, Measures
from ..numerics.series import factorials, product
from .elementary import Exponential, Fixed
from .extension import Guide
from .formula import ClosedForm
from .input import Input
from .tabulated import Tabulated
from .windows import grid_for, whole


def moments_with_idle(busy: Array, rate: Array) -> Array:
    """The moments of a length plus an exponential one, from those of the first."""
    scale = factorials(busy.size)
    return product(busy / scale, Exponential(rate).moments(busy.size - 1) / scale) * scale


class FixedCycle(ClosedForm):
    """A fixed dead time, and then the wait for an arrival."""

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


class DeadTime(Tabulated):
    """An input's own law, with the probabilities, quantiles and transform that it lacks."""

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

    def measure(self) -> tuple[Measure, tuple[Guide, ...]]:
        guide = Guide(self.service, jnp.zeros(()), jnp.zeros(()))
        return whole(self.service, self.tolerance / 5), (guide,) * self.service.may_be_heavy

    def series(self, highest: int) -> tuple[Array, Array]:
        return self._moments(highest) / factorials(highest + 1), jnp.zeros(())

    def _moments(self, highest: int) -> Array:
        return self.service.moments(highest)


class CounterCycle(DeadTime):
    """A random dead time, and then the wait for an arrival."""

    rate: Array

    @property
    def has_atoms(self) -> bool:
        return False

    @property
    def has_density(self) -> bool:
        return True

    def highest(self) -> Array:
        return jnp.full((), jnp.inf)

    def measure(self) -> tuple[Measure, tuple[Guide, ...]]:
        (dead, guides), idle = super().measure(), Exponential(self.rate)
        breaks, atoms = self.service.breaks(), self.service.atoms()
        knots, costs = knot_sums(
            [*breaks, *atoms.place], [2.0] * len(breaks) + [1.0] * atoms.size, 1
        )
        grid = grid_for([self.service, idle], knots, costs - 1, self.tolerance / 5)
        return Measures(grid, 1).add(dead, whole(idle, self.tolerance / 100)), guides

    def _moments(self, highest: int) -> Array:
        return moments_with_idle(self.service.moments(highest), self.rate)
