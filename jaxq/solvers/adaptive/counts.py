"""Laws of counts whose smooth tail is held as a table."""

import jax.numpy as jnp
from jax import Array, lax

from ...laws.counts import CountCurve, SmoothCounts
from ...laws.guides import Guide
from ...numerics.grid import Grid
from ...numerics.special import safe_log
from ...numerics.table import Table
from ...numerics.transform import table_transform
from .asymptotes import Tail
from .draws import table_draws


def tail_grid(spacing: Array, tolerance: Array) -> Grid:
    """Return the `Grid` for a count's smooth tail. Its few panels allow a tight tolerance."""
    scale, no_power = 4 * spacing, jnp.full((), jnp.inf)
    return Grid(jnp.zeros(1), jnp.zeros(1), no_power, scale, scale, tolerance / 30, capacity=128)


class TabulatedCounts(SmoothCounts):
    """The smooth tail of a law of counts: a table, continued by an asymptote."""

    table: Table
    tail: Tail

    def log_height(self, y: Array) -> Array:
        return jnp.where(y >= self.tail.start, self.tail.log_density(y), self.table.log_value(y))

    def log_beyond(self, y: Array) -> Array:
        return jnp.where(y >= self.tail.start, self.tail.log_sf(y), safe_log(self.table.above(y)))

    def error(self, y: Array) -> Array:
        return self.tail.error(y)

    def transform(self, s: Array) -> tuple[Array, Array]:
        far, diverges = self.tail.transform(s)
        near = table_transform(self.table, jnp.where(diverges, 0, s), self.tail.start)
        return near + far, diverges

    def draw(self, key: Array, count: int) -> Array:
        return table_draws(self.table, key, count)


def count_curve(
    masses: Array, first: Array, spacing: Array, table: Table, guides: tuple[Guide, ...]
) -> CountCurve:
    """Join the listed masses to a table of the later ones, which is in units of masses[first].

    The `guides` take the count itself as their argument, and are shifted here to the table's
    origin.
    """
    log_unit, origin = lax.stop_gradient(safe_log(masses[first])), first - spacing / 2
    guides = tuple(
        Guide(law, factor - log_unit, offset + stretch * origin, stretch)
        for law, factor, offset, stretch in guides
    )
    smooth = TabulatedCounts(table, Tail.of(table, guides))
    return CountCurve.of(masses, first, spacing, log_unit, smooth)
