"""The density of a difference of two tabulated lengths, at a few points."""

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.panel import NODES, Panel
from ...numerics.quadrature import unit_rule
from ...numerics.table import Table, panel_index
from .convolution import DISTANCE_FOLDS, FACTOR_FOLDS


def correlate_at(x: Array, first: Table, second: Table) -> tuple[Array, Array]:
    """Return ∫ first(x + y) second(y) dy, and the error that the tables' own errors explain."""
    x = x[:, None]
    start = jnp.where(first.start - x > second.start, first.start - x, second.start)
    points, weights = unit_rule(NODES)

    def active(walk: tuple[Array, ...]) -> Array:
        y, in_first, in_second, *_ = walk
        inside = (y < second.end) & (y < first.end - x)
        return inside & (in_first < first.length) & (in_second < second.length)

    def step(walk: tuple[Array, ...]) -> tuple[Array, ...]:
        (y, in_first, in_second, value, blur), on = walk, active(walk)
        u, r = (
            Panel.unpack(table.rows.at[index].get(mode="clip"))
            for table, index in ((first, in_first), (second, in_second))
        )
        u = u._replace(start=u.start - x, end=u.end - x)
        to_u, to_r = y - u.anchor, y - r.anchor
        limit = jnp.minimum(_reach(u) * to_u, _reach(r) * to_r)
        limit = lax.stop_gradient(jnp.where(y + limit > y, y + limit, jnp.inf))
        leaves_u = u.end < jnp.minimum(r.end, limit)
        leaves_r = ~leaves_u & ~(limit < r.end)
        high = jnp.where(leaves_u, u.end, jnp.where(leaves_r, r.end, limit))
        # A rule in the logarithm of the distance to the nearer anchor suits both.
        near = jnp.where(to_u < to_r, to_u, to_r)
        folds = jnp.log1p((high - y) / near)
        offsets = near * jnp.expm1(folds * points)
        z_u, z_r = (
            2 * jnp.log1p((y - panel.start + offsets) / panel.reach) / panel.span - 1
            for panel in (u, r)
        )
        sizes = weights * folds * (near + offsets) * u.envelope(z_u) * r.envelope(z_r)
        added = jnp.where(on, sizes * u.polynomial(z_u) * r.polynomial(z_r), 0)
        missed = jnp.where(on & (u.miss > 0) & (r.miss > 0), sizes * (u.miss + r.miss), 0)
        return (
            high,
            in_first + leaves_u,
            in_second + leaves_r,
            value + added,
            blur + lax.stop_gradient(missed),
        )

    indices = (
        panel_index(first.rows, first.length, start + x),
        panel_index(second.rows, second.length, start),
    )
    zeros = jnp.zeros((x.size, NODES))
    begun: tuple[Array, ...] = (start, *indices, zeros, zeros)
    *_, value, blur = lax.while_loop(lambda walk: active(walk).any(), step, begun)
    return value.sum(1), blur.sum(1)


def _reach(panel: Panel) -> Array:
    """Return how far one Gauss rule may go, as a multiple of the distance to the anchor."""
    return jnp.expm1(
        jnp.minimum(FACTOR_FOLDS * panel.span / jnp.abs(2 * panel.growth), DISTANCE_FOLDS)
    )
