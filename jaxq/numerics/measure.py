"""A law as atoms and a tabulated density."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .atoms import Atoms
from .table import Table


class Measure(eqx.Module):
    """A measure on [0, ∞): point masses plus a tabulated density. Its mass need not be 1."""

    atoms: Atoms
    table: Table
    error: Array  # the estimated error, as a share of the whole mass

    @property
    def mass(self) -> Array:
        return self.atoms.mass.sum() + self.table.mass

    @property
    def density_start(self) -> Array:
        return jnp.where(self.table.length > 0, self.table.start, jnp.inf)

    @property
    def start(self) -> Array:
        places = jnp.where(self.atoms.mass > 0, self.atoms.place, jnp.inf)
        return lesser(self.density_start, jnp.min(places, initial=jnp.inf))

    @property
    def end(self) -> Array:
        return jnp.maximum(self.atoms.end, self.table.end)

    def below(self, t: Array) -> Array:
        """Return the mass on [0, t]."""
        atoms = jnp.sum(self.atoms.mass * (self.atoms.place <= t[..., None]), -1)
        return atoms + self.table.below(t)

    def above(self, t: Array) -> Array:
        """Return the mass on (t, ∞)."""
        atoms = jnp.sum(self.atoms.mass * (self.atoms.place > t[..., None]), -1)
        return atoms + self.table.above(t)

    def mean(self) -> Array:
        tabulated = self.table.panels.integral(times_t=True)
        return tabulated.sum() + self.atoms.place @ self.atoms.mass

    def scaled(self, log_factor: Array) -> "Measure":
        atoms = self.atoms.scaled(jnp.exp(log_factor))
        return Measure(atoms, self.table.scaled(log_factor), self.error)

    def shifted(self, length: Array) -> "Measure":
        atoms = Atoms(self.atoms.place + length, self.atoms.mass)
        return Measure(atoms, self.table.shifted(length), self.error)


def lesser(first: Array, second: Array) -> Array:
    """Return the smaller value. On a tie, `minimum` would mix the two derivatives."""
    return jnp.where(first <= second, first, second)
