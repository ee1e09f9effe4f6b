"""Laws that are solved numerically, as atoms and a tabulated density."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.forward import forward_mode
from ..numerics.measure import Measure
from ..numerics.precision import attainable, epsilon, same_place
from ..numerics.rejection import table_draws
from ..numerics.series import Moments, factorials, product
from ..numerics.special import log_add, safe_log
from ..numerics.table import Table
from ..numerics.transform import table_transform
from .extension import Guide, Head, Tail
from .formula import Curve, Formula, diverges_where, following, log_sf_from, variance_from
from .input import Input


def failure_guard(error: Array, tolerance: Array) -> Array:
    """1, or NaN for a result so far off that it must not pass for a number."""
    return jnp.where(error <= jnp.minimum(100 * attainable(tolerance), 0.02), 1.0, jnp.nan)


class Numerical(Formula):
    """A law that is solved to a tolerance, and whose moments come from a power series."""

    moments_at_once: ClassVar[int] = 4
    tolerance: Array = eqx.field(kw_only=True)

    @abc.abstractmethod
    def series(self, highest: int) -> tuple[Array, Array]:
        """E X^r / r! of the length, less any fixed shift, and the estimated relative error."""

    @property
    def allowed_error(self) -> Array:
        return attainable(self.tolerance)

    @property
    def sets_at_once(self) -> int:
        return 32 if jax.default_backend() == "cpu" else 512

    def moments(self, highest: int) -> Array:
        def shifted(law: Numerical) -> Array:
            moments = law.shifted(law._series(highest)) * factorials(highest + 1)
            return jnp.where(jnp.isinf(moments), jnp.inf, moments)

        return forward_mode(shifted, self)

    def variance(self) -> Array:
        return forward_mode(lambda law: variance_from(law._series(2) * factorials(3)), self)

    def shifted(self, series: Array) -> Array:
        """The series of the whole length, from that less its shift."""
        return series

    def _series(self, highest: int) -> Array:
        series, error = self.series(highest)
        return series * failure_guard(error, self.tolerance)


class Tabulated(Numerical):
    """A fixed `shift` plus a length that the subclass works out."""

    @abc.abstractmethod
    def measure(self) -> tuple[Measure, tuple[Guide, ...]]:
        """The law of the length beyond the shift, and what governs its tail if that is heavy."""

    @property
    def moments_solve(self) -> bool:
        return True

    @property
    def shift(self) -> Array:
        return jnp.zeros(())

    def head_guide(self) -> tuple[Input | None, int]:
        """The law and number of the lengths that make up the very shortest periods."""
        return None, 1

    def highest(self) -> Array:
        """The upper end of the support."""
        return jnp.full((), jnp.inf)

    def solve(self) -> Curve:
        return forward_mode(Tabulated._solve, self)

    def shifted(self, series: Array) -> Array:
        return product(series, Moments(series.size - 1).fixed(self.shift))

    def _solve(self) -> Curve:
        ends = self.knots()[0], self.highest()
        return TabulatedCurve.of(
            *self.measure(), self.tolerance, self.shift, ends, self.head_guide()
        )


class TabulatedCurve(Curve):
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
    smoothed: Array  # from where on a ripple was dropped, and its period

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
        # What found no room: atoms like the lightest that were kept, or the table's far end.
        dropped = jnp.minimum(1000 * self.masses.min(), self.base_error + epsilon())
        dropped *= self.masses.size >= 32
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
