"""Draws from a density, by rejection under a ceiling that is constant on each of many cells."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .panel import Panel
from .stream import Draws, draw_many, seed_from
from .table import Table

CELLS = 32  # of a panel


def draw_under(
    point: Callable[[Array, Array], tuple[Array, Array]], ceilings: Array, key: Array, count: int
) -> Array:
    """`point(cell, share)` is the place so far across a cell, and the density there by share."""
    sums = jnp.cumsum(ceilings)

    def propose(draws: Draws) -> tuple[Array, Array]:
        cell = jnp.searchsorted(
            sums[:-1], draws.uniform() * sums[-1], "right", method="scan_unrolled"
        )
        place, height = point(cell, draws.uniform())
        return place, ~(draws.uniform() * ceilings[cell] > height)

    return draw_many(propose, seed_from(key), count)


def table_draws(table: Table, key: Array, count: int) -> Array:
    rows = lax.stop_gradient(table.rows)

    def point(cell: Array, share: Array) -> tuple[Array, Array]:
        panel, z = Panel.unpack(rows[cell // CELLS]), 2 * (cell % CELLS + share) / CELLS - 1
        return panel.place(z), panel.per_z(z)

    # Between probes this close, a polynomial of a panel's degree cannot rise by 5%.
    z = np.linspace(-1, 1, CELLS + 1)[:-1, None] + np.linspace(0, 2 / CELLS, 5)
    heights = jax.vmap(lambda row: Panel.unpack(row).per_z(jnp.asarray(z)).max(1))(rows)
    return draw_under(point, 1.05 * jnp.maximum(heights, 0).ravel(), key, count)
