"""Random draws from a tabulated density, by rejection."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics.panel import Panel
from ...numerics.rejection import draw_under
from ...numerics.table import Table

CELLS = 32  # the cells into which each panel is cut; the envelope is constant on each
ENVELOPE_MARGIN = 1.05  # the envelope's height over the highest of 5 values probed in its cell


def table_draws(table: Table, key: Array, count: int) -> Array:
    """Draw `count` lengths from the table's density, under a piecewise-constant envelope."""
    rows = lax.stop_gradient(table.rows)

    def point(cell: Array, share: Array) -> tuple[Array, Array]:
        panel, z = Panel.unpack(rows[cell // CELLS]), 2 * (cell % CELLS + share) / CELLS - 1
        return panel.place(z), panel.per_z(z)

    # Between probes this close, a polynomial of a panel's degree cannot rise by 5%.
    z = np.linspace(-1, 1, CELLS + 1)[:-1, None] + np.linspace(0, 2 / CELLS, 5)
    heights = jax.vmap(lambda row: Panel.unpack(row).per_z(jnp.asarray(z)).max(1))(rows)
    return draw_under(point, ENVELOPE_MARGIN * jnp.maximum(heights, 0).ravel(), key, count)
