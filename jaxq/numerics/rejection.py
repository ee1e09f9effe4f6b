"""Rejection sampling under a piecewise-constant envelope: one "ceiling" for each cell."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .stream import Draws, draw_many, seed_from


def draw_under(
    point: Callable[[Array, Array], tuple[Array, Array]], ceilings: Array, key: Array, count: int
) -> Array:
    """Draw `count` values by rejection sampling, under one ceiling for each cell.

    `point(cell, share)` returns the place that lies the fraction `share` across a cell, and the
    density there with respect to `share`.
    """
    sums = jnp.cumsum(ceilings)

    def propose(draws: Draws) -> tuple[Array, Array]:
        cell = jnp.searchsorted(
            sums[:-1], draws.uniform() * sums[-1], "right", method="scan_unrolled"
        )
        place, height = point(cell, draws.uniform())
        return place, ~(draws.uniform() * ceilings[cell] > height)

    return draw_many(propose, seed_from(key), count)
