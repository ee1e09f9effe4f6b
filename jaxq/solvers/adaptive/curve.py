"""A solved law of lengths, as atoms and a tabulated density."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...laws.formula import Curve, diverges_where, following, log_sf_from
from ...laws.guides import Guide
from ...laws.input import Input
from ...laws.numerical import Shifted, failure_guard
from ...numerics.forward import forward_mode
from ...numerics.measure import Measure
from ...numerics.precision import epsilon, same_place
from ...numerics.special import log_add, safe_log
from ...numerics.table import Table
from ...numerics.transform import table_transform
from .asymptotes import Head, Tail
from .draws import table_draws

Period = TypeVar("Period", bound=Shifted)
# The law of a period less its fixed `shift`, and the asymptotes (guides) of any heavy tail.
Tabulation = tuple[Measure, tuple[Guide, ...]]
MANY_ATOMS = 32  # a law with at least so many slots for atoms may have dropped some


def tabulated_curve(measure: Callable[[Period], Tabulation], law: Period) -> Curve:
    """Solve a law, given the function that tabulates its length beyond the shift."""

    def solve(law: Period) -> Curve:
        ends = law.knots()[0], law.highest()
        return TabulatedCurve.of(*measure(law), law.tolerance, law.shift, ends, law.head_guide())

    return forward_mode(solve, law)


class TabulatedCurve(Curve):
    """The law of `shift` plus a length given by atoms, a table and the table's two asymptotes."""

    shift: Array
    ends: Array  # of the support
    places: Array  # of the atoms, in order
    masses: Array
    table: Table
    head: Head
    tail: Tail
    base_error: Array
    unfinished: Array  # a bound on the mass beyond a table that ran out of panels
    failed: Array  # NaN if the solve failed, else 1
    # (t, period): beyond t, the law's atoms or oscillations of this period are replaced by a smooth
    # density.
    smoothed: Array

    @classmethod
    def of(
        cls,
        measure: Measure,
        guides: tuple[Guide, ...],
        tolerance: Array,
        shift: Array,
        ends: tuple[Array, Array | float],
        head_guide: tuple[Input | None, int],
    ) -> "TabulatedCurve":
        atoms, table = measure.atoms.merged(max(measure.atoms.size, 1)), measure.table
        error = jnp.nan_to_num(measure.error, nan=jnp.inf)
        return cls(
            shift=shift,
            ends=jnp.stack(ends),
            places=shift + atoms.place,
            masses=atoms.mass,
            table=table,
            head=Head.of(table, ends[0] - shift, *head_guide),
            tail=Tail.of(table, guides),
            base_error=error,
            unfinished=(1 - table.complete) * 5 * table.above(0.8 * table.end),
            failed=failure_guard(error, tolerance),
            smoothed=jnp.array([jnp.inf, 0]),
        )

    @property
    def guard(self) -> Array:
        return lax.stop_gradient(self.failed)

    def log_density(self, t: Array) -> Array:
        x = t - self.shift
        inner = jnp.where(x < self.head.end, self.head.log_density(x), self.table.log_value(x))
        log_density = jnp.where(x >= self.tail.start, self.tail.log_density(x), inner)
        inside = (t >= self.ends[0]) & (t <= self.ends[1])
        return jnp.where(inside, log_density, -jnp.inf) * self.guard

    def log_mass(self, t: Array) -> Array:
        # From the left, because unused slots repeat the last place.
        index = jnp.searchsorted(self.places[:-1], t - self._slack(t), method="scan_unrolled")
        on_atom = jnp.abs(t - self.places[index]) <= self._slack(t)
        return safe_log(jnp.where(on_atom, self.masses[index], 0))

    def cdf(self, t: Array) -> Array:
        below = self._below(t)
        return jnp.where(below < 0.5, below, 1 - jnp.exp(self._log_above(t))) * self.guard

    def log_sf(self, t: Array) -> Array:
        return log_sf_from(self._below(t), self._log_above(t)) * self.guard

    def laplace(self, s: Array) -> Array:
        full = s + 0j
        far, diverges = self.tail.transform(full)
        full = jnp.where(diverges, 0, full)
        atoms = jnp.sum(self.masses * jnp.exp(-full * jnp.where(self.masses > 0, self.places, 0)))
        spread = table_transform(self.table, full, self.tail.start) + far
        transform = (atoms + jnp.exp(-full * self.shift) * spread) * self.guard
        return diverges_where(diverges, transform if jnp.iscomplexobj(s) else transform.real)

    def transforms(self, s: Array) -> Array:
        return lax.map(self.laplace, s)

    def error(self, t: Array) -> Array:
        x = t - self.shift
        # Mass is lost beyond the table's end, and in atoms for which there was no room. The latter
        # is estimated from the lightest atom that was kept.
        dropped = jnp.minimum(1000 * self.masses.min(), self.base_error + epsilon())
        dropped *= self.masses.size >= MANY_ATOMS
        dropped += self.unfinished
        dropped += jnp.where(t >= self.smoothed[0], self.smoothed[1] * self.table.value(x), 0)
        lost = jnp.where(dropped > 0, dropped / jnp.exp(self._log_above(t)), 0)
        return self.base_error + jnp.minimum(self.tail.error(x) + lost, 1)

    def density_error(self, t: Array) -> Array:
        x = t - self.shift
        local = jnp.where(x < self.head.end, self.head.error(x), self.table.relative_error(x))
        exact = (x >= self.tail.start) | (self.log_mass(t) > -jnp.inf) | (t <= self.ends[0])
        local, exact = jnp.where(t < self.smoothed[0], local, 1), exact & (t < self.smoothed[0])
        return jnp.maximum(self.error(t), jnp.where(exact, 0, jnp.minimum(local, 1)))

    def stops(self) -> Array:
        return jnp.append(self.ends[0], self.places)

    def quantiles(self, levels: Array) -> Array:
        return super().quantiles(levels) * self.guard

    def draw(self, key: Array, count: int) -> Array:
        kind_key, length_key = jax.random.split(key)
        sums = jnp.cumsum(self.masses)
        level = jax.random.uniform(kind_key, (count,)) * (sums[-1] + self.table.mass)
        spread = level >= sums[-1]
        lengths = following(self, self.shift + table_draws(self.table, length_key, count), spread)
        atoms = self.places[jnp.searchsorted(sums[:-1], level, "right")]
        return jnp.where(spread, lengths, atoms) * self.guard

    def _slack(self, t: Array) -> Array:
        # A lone atom is at a parameter's exact value; sums of lengths carry rounding errors.
        return same_place() * t * (self.places.size > 1)

    def _atoms_reached(self, t: Array) -> Array:
        return jnp.searchsorted(
            self.places, t + self._slack(t), side="right", method="scan_unrolled"
        )

    def _below(self, t: Array) -> Array:
        x = t - self.shift
        atoms = jnp.cumsum(jnp.append(0, self.masses))[self._atoms_reached(t)]
        return atoms + jnp.where(x < self.head.end, self.head.below(x), self.table.below(x))

    def _log_above(self, t: Array) -> Array:
        x = t - self.shift
        atoms = lax.cumsum(jnp.append(self.masses, 0), reverse=True)[self._atoms_reached(t)]
        spread = jnp.where(x >= self.tail.start, self.tail.log_sf(x), safe_log(self.table.above(x)))
        return jnp.where(t >= self.ends[1], -jnp.inf, log_add(safe_log(atoms), spread))
