"""The M/G/∞ busy period and cycle (see docs/background/infinite-servers.md)."""

import jax.numpy as jnp
from jax import Array

from ..numerics.series import factorials, powers, product, renewal_sequence
from .input import Input
from .numerical import Shifted


class MGInfBusy(Shifted):
    rate: Array
    service: Input

    @property
    def has_atoms(self) -> bool:
        return bool(self.service.atoms_count)

    def knots(self) -> Array:
        marks = [*self.service.breaks(), *self.service.atoms().place]
        return jnp.stack([self.service.bounds()[0], *marks, *(2 * mark for mark in marks)])

    def head_guide(self) -> tuple[Input, int]:
        return self.service, 1

    def series_from(self, moments: Array) -> Array:
        """Return E X^r / r! of this period X, for r = 0 … moments.size.

        `moments[j]` is e^ρ ∫ t^j λ k(t) dt, where λ is the rate, ρ the load, and k(t) is
        P(service > t) times the chance of being empty at t after an empty start.
        """
        load = self.rate * self.service.moments(1)[1]
        terms = moments.at[0].set(jnp.expm1(load)) / factorials(moments.size)
        return jnp.append(1, renewal_sequence(terms / self.rate, terms))


class MGInfCycle(MGInfBusy):
    @property
    def has_atoms(self) -> bool:
        return False

    def series_from(self, moments: Array) -> Array:
        return product(super().series_from(moments), powers(1 / self.rate, moments.size))
