"""A law that the grids have solved: atoms, and a table of the density."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.formula import Curve, diverges_where, following, log_sf_from
from ...numerics.atoms import Atoms
from ...numerics.precision import epsilon, same_place
from ...numerics.special import log_add, safe_log
from .table import Sums, Table

CELLS = 64  # the cells into which a panel is cut for random draws
MIN_RISE = 1e-4  # a floor on the log-density's change across a cell, which a draw divides by
HEAVY_RATIO = 1.5  # a tail is heavy if doubling x multiplies its log-density by less than this


class GridCurve(Curve):
    """The law of shift + unit · X. The table holds X's density; the atoms are already rescaled."""

    table: Table | None
    atoms: Atoms
    lowest: Array
    shift: Array = eqx.field(default_factory=lambda: jnp.zeros(()))
    unit: Array = eqx.field(default_factory=lambda: jnp.ones(()))
    log_never: Array = eqx.field(default_factory=lambda: jnp.full((), -jnp.inf))
    # The table's cumulative integrals. They are None until needed, so that a log-density alone
    # compiles quickly.
    sums: Sums | None = None

    def log_endless(self) -> Array:
        return self.log_never

    def log_density(self, t: Array) -> Array:
        if self.table is None:
            return super().log_density(t)
        value = self.table.log_value(self._scaled(t)) - jnp.log(self.unit)
        return jnp.where(t >= self.lowest, value, -jnp.inf)

    def log_mass(self, t: Array) -> Array:
        if not self.atoms.size:
            return super().log_mass(t)
        on = jnp.abs(t - self.atoms.place) <= self._slack(t)
        if self.atoms.size == 1:
            return jnp.where(on[0], safe_log(self.atoms.mass[0]), -jnp.inf)
        return safe_log(jnp.sum(on * self.atoms.mass))

    def cdf(self, t: Array) -> Array:
        below, log_above = self._sides(t)
        return jnp.where(below < 0.5, below, -jnp.expm1(log_above))

    def log_sf(self, t: Array) -> Array:
        return log_sf_from(*self._sides(t))

    def error(self, t: Array) -> Array:
        below, log_above = self._sides(t)
        missing = jnp.abs(below + jnp.exp(log_above) - 1) + 100 * epsilon()
        if self.table is None:
            return missing / jnp.maximum(jnp.exp(log_above), missing / 2 * (missing > 1e-9) + 1e-3)
        sums, index = self._sums(), self.table.index(self._scaled(t))
        left = sums.below_error[index + 1] - safe_log(below)
        right = sums.above_error[index] - log_above
        # The panel's own error counts only as far as its mass lies on this side.
        panel_error = self.table.error(self._scaled(t))
        left = jnp.fmin(
            jnp.exp(left), panel_error + jnp.exp(sums.below_error[index] - safe_log(below))
        )
        right = jnp.fmin(
            jnp.exp(right), panel_error + jnp.exp(sums.above_error[index + 1] - log_above)
        )
        spread = jnp.where(t > self.lowest, jnp.where(below < 0.5, left, right), 0)
        return _inf_if_nan(missing + spread)

    def density_error(self, t: Array) -> Array:
        if self.table is None:
            return self.error(t)
        exact = (self.log_mass(t) > -jnp.inf) | (t < self.lowest)
        return _inf_if_nan(self.error(t) + jnp.where(exact, 0, self.table.error(self._scaled(t))))

    def laplace(self, s: Array) -> Array:
        diverges = (s.real < 0) & (-s.real * self.unit >= self._decay())
        full = jnp.where(diverges, 0, s + 0j)
        places = jnp.where(self.atoms.mass > 0, self.atoms.place, 0)
        transform = jnp.sum(self.atoms.mass * jnp.exp(-full * places))
        if self.table is not None:
            transform += jnp.exp(-full * self.shift) * self.table.transform(full * self.unit)
        return diverges_where(diverges, transform if jnp.iscomplexobj(s) else transform.real)

    def transforms(self, s: Array) -> Array:
        return lax.map(self.laplace, s)

    def stops(self) -> Array:
        return jnp.append(
            self.lowest, jnp.where(self.atoms.mass > 0, self.atoms.place, self.lowest)
        )

    def quantiles(self, levels: Array) -> Array:
        return Curve.quantiles(self.summed(), levels)

    def draw(self, key: Array, count: int) -> Array:
        if self.table is None:
            return super().draw(key, count)
        kind_key, length_key = jax.random.split(key)
        rows, atoms, log_never = lax.stop_gradient((self.table.rows, self.atoms, self.log_never))
        cuts = np.linspace(-1, 1, CELLS + 1)
        heights = jax.vmap(lambda row: row.log_height(np.linspace(-1, 1, 2 * CELLS + 1)))(rows)
        left, middle, right = heights[:, :-1:2], heights[:, 1::2], heights[:, 2::2]
        cells = (jnp.exp(left) + 4 * jnp.exp(middle) + jnp.exp(right)) * rows.half[:, None]
        sums = jnp.cumsum(jnp.hstack([cells.ravel() / (3 * CELLS), atoms.mass, jnp.exp(log_never)]))
        level = jax.random.uniform(kind_key, (count,)) * sums[-1]
        chosen = jnp.searchsorted(sums[:-1], level, "right")
        spread, (panel, cell) = chosen < cells.size, jnp.divmod(chosen % cells.size, CELLS)
        # Within so narrow a cell the density is exponential.
        rise = jnp.clip((right - left)[panel, cell], -30, 30)
        rise = jnp.where(jnp.abs(rise) < MIN_RISE, MIN_RISE, rise)
        share = jnp.log1p(jax.random.uniform(length_key, (count,)) * jnp.expm1(rise)) / rise
        z = jnp.asarray(cuts)[cell] + share * 2 / CELLS
        x = rows.base[panel] + jnp.exp(rows.centre[panel] + rows.half[panel] * z)
        lengths = following(self.summed(), self.shift + self.unit * x, spread)
        others = jnp.append(self.atoms.place, jnp.inf)[jnp.maximum(chosen - cells.size, 0)]
        return jnp.where(spread, lengths, others)

    def summed(self) -> "GridCurve":
        """Return a copy that holds the table's sums, so that they are computed only once."""
        return self if self.table is None else dataclasses.replace(self, sums=self._sums())

    def _scaled(self, t: Array) -> Array:
        return (t - self.shift) / self.unit

    def _slack(self, t: Array) -> Array:
        # A lone atom is at a parameter's exact value; sums of lengths carry rounding errors.
        return same_place() * t * (self.atoms.size > 1)

    def _sums(self) -> Sums:
        assert self.table is not None
        return self.table.sums() if self.sums is None else self.sums

    def _sides(self, t: Array) -> tuple[Array, Array]:
        """Return P(X ≤ t) and log P(X > t)."""
        reached = self.atoms.place <= t + self._slack(t)
        below = jnp.sum(reached * self.atoms.mass)
        log_above = log_add(safe_log(jnp.sum(~reached * self.atoms.mass)), self.log_never)
        if self.table is None:
            return below, log_above
        left, right = self.table.integrals(self._scaled(t), self._sums())
        return below + jnp.where(t > self.lowest, left, 0), log_add(log_above, right)

    def _decay(self) -> Array:
        """Return the exponential decay rate at the table's far end, or 0 for a heavy tail."""
        if self.table is None:
            return jnp.full((), jnp.inf)
        table = lax.stop_gradient(self.table)
        x = table.edges[-2]
        decay = -table.log_value(x) / x
        return jnp.where(table.log_value(x) > HEAVY_RATIO * table.log_value(x / 2), 0, decay)


def _inf_if_nan(error: Array) -> Array:
    return jnp.nan_to_num(error, nan=jnp.inf, posinf=jnp.inf)
