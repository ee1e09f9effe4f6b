"""The point masses of a law, in arrays of fixed size, and their sums and convolutions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .precision import negligible, same_place

MAX_DOUBLINGS = 16  # `repeated` sums at most 2^16 convolution powers


class Atoms(NamedTuple):
    """Point masses, as two vectors of one size, which may be 0. An unused slot has no mass."""

    place: Array
    mass: Array

    @classmethod
    def none(cls) -> "Atoms":
        return cls(jnp.zeros(0), jnp.zeros(0))

    @property
    def size(self) -> int:
        return self.place.size

    @property
    def end(self) -> Array:
        return jnp.max(jnp.where(self.mass > 0, self.place, 0), initial=0)

    def scaled(self, factor: Array) -> "Atoms":
        return Atoms(self.place, factor * self.mass)

    def joined(self, other: "Atoms") -> "Atoms":
        """Return the atoms of both sets, without merging those that coincide."""
        return Atoms(jnp.append(self.place, other.place), jnp.append(self.mass, other.mass))

    def plus(self, other: "Atoms") -> "Atoms":
        """Return the convolution: the atoms of a sum of two independent lengths."""
        places = self.place[:, None] + other.place
        return Atoms(places.ravel(), jnp.outer(self.mass, other.mass).ravel())

    def merged(self, slots: int) -> "Atoms":
        """Merge coinciding atoms, and return exactly `slots`: the heaviest, sorted by place."""
        padding = jnp.zeros(max(slots - self.size, 0))
        place, mass = self.joined(Atoms(padding, padding))
        if place.size == 1:
            return Atoms(place, mass)
        order = jnp.argsort(lax.stop_gradient(place))
        place, mass = place[order], mass[order]
        group = jnp.cumsum(jnp.diff(place, prepend=place[0]) > same_place() * place)
        total = jax.ops.segment_sum(mass, group, place.size)
        # A merged atom's place gets the mass-weighted mean of its members' derivatives.
        lowest = jax.ops.segment_min(lax.stop_gradient(place), group, place.size)
        motion = jax.ops.segment_sum(mass * (place - lax.stop_gradient(place)), group, place.size)
        place = jnp.where(jnp.isfinite(lowest), lowest, lowest[group[-1]])
        place += jnp.where(total > 0, motion / total, 0)
        kept = jnp.sort(lax.top_k(lax.stop_gradient(total), slots)[1])
        return Atoms(place[kept], total[kept])

    def repeated(self, slots: int, end: Array | float) -> "Atoms":
        """Sum all convolution powers from the zeroth, on [0, end], by repeated squaring."""

        def kept(atoms: Atoms) -> Atoms:
            return atoms.scaled(atoms.place <= end * (1 + 4 * same_place())).merged(slots)

        def unfinished(carry: tuple[int, tuple[Atoms, Atoms]]) -> Array:
            doublings, (_, power) = carry
            return (doublings < MAX_DOUBLINGS) & (power.mass.sum() > negligible())

        def double(both: tuple[Atoms, Atoms]) -> tuple[Atoms, Atoms]:
            total, power = both
            return kept(total.joined(total.plus(power))), kept(power.plus(power))

        start = Atoms(jnp.zeros(1), jnp.ones(1)).merged(slots), self.merged(slots)
        return lax.while_loop(
            unfinished, lambda state: (state[0] + 1, double(state[1])), (0, start)
        )[1][0]
