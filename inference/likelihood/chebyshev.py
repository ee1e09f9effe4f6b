"""Chebyshev interpolation over a box of parameters, so that many records share a few solves.

A law is solved at the box's Chebyshev points, and is a polynomial in between. A record's
log-likelihood is a weighted sum of log-probabilities, so it is such a polynomial too. Trends,
parameters that vary between records, and cohorts all use these functions.
"""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Records are split along an axis only if their centres spread over this share of the box.
LEAST_SPREAD = 0.2


class Box(NamedTuple):
    """Ranges of coordinates along a last axis. There may be a first axis of boxes."""

    middle: Any
    half: Any  # half of the width

    @classmethod
    def between(cls, low: Any, high: Any) -> "Box":
        return cls((low + high) / 2, (high - low) / 2)

    def nodes(self, size: int) -> Any:
        """Return the grid of `size` Chebyshev points along each axis, with a row for each point."""
        axes = [np.cos(_angles(size))] * np.shape(self.middle)[-1]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        return self.middle[..., None, :] + self.half[..., None, :] * grid

    def place(self, x: Any) -> Any:
        """Map coordinates so that the box is [-1, 1] along each axis."""
        return (x - self.middle) / self.half


def to_series(values: Any, size: int, dimensions: int, xp: ModuleType = jnp) -> Any:
    """Turn values at a box's nodes, along a last axis, into Chebyshev coefficients."""
    transform = 2 / size * np.cos(np.outer(_angles(size), np.arange(size)))
    transform[:, 0] /= 2
    grid = values.reshape(*values.shape[:-1], *[size] * dimensions)
    for _ in range(dimensions):
        grid = xp.tensordot(grid, transform, ([values.ndim - 1], [0]))
    return grid.reshape(values.shape)


def basis(z: Any, size: int, xp: ModuleType = jnp) -> Any:
    """Return the first `size` Chebyshev polynomials at each `z`, along a new last axis."""
    columns = [xp.ones_like(z), z]
    # Build each polynomial from two of half its degree, which keeps the dependency chains short.
    while len(columns) < size:
        low, odd = divmod(len(columns), 2)
        columns.append(2 * columns[low] * columns[low + odd] - columns[odd])
    return xp.stack(columns, -1)


def grid_basis(z: Any, size: int, xp: ModuleType = jnp) -> Any:
    """Return the tensor-product basis at points `z` of a box, in the coefficients' order."""
    factors = xp.moveaxis(basis(z, size, xp), -2, 0)
    return functools.reduce(
        lambda left, right: (left[..., None] * right[..., None, :]).reshape(*z.shape[:-1], -1),
        factors,
    )


def series_at(coefficients: Array, z: Array, size: int) -> Array:
    """Evaluate one polynomial at points of the shape (points, dimensions)."""
    return contracted(coefficients, basis(z, size)[:, :, None]).reshape(len(z))


def derivatives_at(coefficients: Array, z: Array, size: int, order: int) -> list[Array]:
    """Return one polynomial's value, gradient and, if `order` is 2, Hessian at the points `z`."""
    slope = np.vstack([np.polynomial.chebyshev.chebder(np.eye(size)), np.zeros(size)])
    rows = basis(z, size) @ np.hstack([np.eye(size), slope, slope @ slope][: order + 1])
    derivatives = contracted(coefficients, rows.reshape(*z.shape, order + 1, size))
    strides = (order + 1) ** np.arange(z.shape[-1])[::-1]
    return [
        derivatives[:, index] for index in (0, strides, strides[:, None] + strides)[: order + 1]
    ]


def last_terms(coefficients: Array, z: Array, size: int) -> Array:
    """Estimate a polynomial's error along each axis through a point, from its last coefficients."""
    ends = jnp.broadcast_to(np.eye(size)[-2:], (z.size, 2, size))
    rows = jnp.concatenate([basis(z, size)[:, None], ends], 1)
    magnitudes, strides = (
        jnp.abs(contracted(coefficients, rows[None])[0]),
        3 ** np.arange(z.size)[::-1],
    )
    # Add a tenth of the second-last coefficient, in case the last is near 0 by chance.
    return magnitudes[2 * strides] + magnitudes[strides] / 10


def contracted(coefficients: Array, rows: Array) -> Array:
    """Sum coefficients against `rows` of the shape (points, dimensions, choices, size).

    `coefficients` is a flattened tensor with `size` entries along each dimension. Along each
    dimension it is contracted with one of `choices` vectors, such as the basis or its derivative.
    The result has all combinations, in the shape (points, choices ** dimensions).
    """
    points, dimensions, _, size = rows.shape
    if dimensions == 1:
        return jnp.sum(rows[:, 0] * coefficients, -1)
    partial_sums = rows[:, 0] @ coefficients.reshape(size, -1)
    for axis in range(1, dimensions):
        partial_sums = partial_sums.reshape(points, -1, size, size ** (dimensions - 1 - axis))
        partial_sums = jnp.einsum("pask,pcs->pack", partial_sums, rows[:, axis])
    return partial_sums.reshape(points, -1)


def cover(low: np.ndarray, high: np.ndarray, widest: Any) -> Sequence[tuple[Box, np.ndarray]]:
    """Cover the records' ranges with boxes. Return each box with its records' indices.

    `low` and `high` have a row for each record, and so may `widest`, the greatest width allowed. A
    box is halved until it is narrow enough, or until halving gains little.
    """
    widest, centres = np.broadcast_to(widest, low.shape), (low + high) / 2
    boxes, groups = [], [np.arange(len(low))]
    while groups:
        group = groups.pop()
        box, group_centres = Box.between(low[group].min(0), high[group].max(0)), centres[group]
        can_split = np.ptp(group_centres, axis=0) > LEAST_SPREAD * 2 * box.half
        excess = 2 * box.half / widest[group].min(0) * can_split
        if excess.max() <= 1:
            boxes.append((box, group))
        else:
            along = group_centres[:, excess.argmax()]
            lower = along < (along.min() + along.max()) / 2
            groups += [group[~lower], group[lower]]
    return boxes


def _angles(size: int) -> np.ndarray:
    return np.pi * (np.arange(size) + 0.5) / size
