"""The fixed matrices that carry a density from Gauss panels to the cells of nested grids.

A panel is an interval in log x with its own Gauss quadrature nodes. B-splines spread each node's
mass over nearby cells and keep its first moments, so a spike narrower than a cell does no harm. All
lengths are for a grid whose FFT period is 1.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...numerics.quadrature import unit_rule

RATIO = 8  # the ratio of one grid's length to the next finer one's
NODES = 8  # the Gauss nodes in a panel
SPREAD = 6  # the cells over which a mass is spread
READ = 9 / 16  # results are read from a grid only up to this share of its FFT period
# Widths in log x of the panels below the finest grid and beyond the coarsest, from there outwards.
OUTER = (0.25, 0.25, 0.5, 0.5, 0.5, 1, 1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 8, 8, 10, 12, 16, *[20] * 7)


class Band(NamedTuple):
    """A banded matrix in blocks of columns. Each keeps only the `rows` that may be nonzero."""

    rows: np.ndarray
    blocks: np.ndarray
    columns: int

    @classmethod
    def of(cls, matrix: np.ndarray, width: int = 64) -> "Band":
        """Cut a banded matrix into blocks of `width` columns."""
        padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % width)))
        blocks = padded.reshape(len(matrix), -1, width).swapaxes(0, 1)
        used = blocks.any(2)
        depth = used.sum(1).max()
        rows = np.minimum(used.argmax(1), len(matrix) - depth)[:, None] + np.arange(depth)
        return cls(rows, np.take_along_axis(blocks, rows[..., None], 1), matrix.shape[1])


class Deposit(NamedTuple):
    """The matrices that spread the masses at quadrature nodes over the grids' cells.

    A grid's cells begin `SPREAD` cells before 0. Each field is named source_to_target:

    - `own`: the nodes of a grid's own panels.
    - `head`: the nodes of the panels below the finest grid.
    - `cells`: all of a grid's cells.
    - `below`: its first cells, which receive the next finer grid's `own` masses, or the `head`.
    - `far`: its very first cells, which receive the masses at all still shorter lengths.
    """

    own_to_cells: Band
    own_to_below: np.ndarray
    below_to_far: np.ndarray
    far_to_far: np.ndarray  # stacked matrices that coarsen `far` cells by 0, 1, 2, … more grids
    head_to_below: np.ndarray


def panel_edges(panels: int, double: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges in log x of the panels below a grid, on it, and beyond it.

    The largest length at which a grid's results are read is an edge. Its panels go a little
    further, because cutting the density off at their end causes Gibbs oscillations. `double` means
    float64.
    """
    on_grid = np.log(READ) + np.log(RATIO) * (np.arange(-panels, 1) / panels + 1 / 12)
    outer = np.cumsum([0, *OUTER])
    return (
        on_grid[0] - outer[outer < (230 if double else 36)][::-1],
        on_grid,
        on_grid[-1] + outer[outer < 25],
    )


def log_nodes(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of Gauss panels in log x, each of shape (panels, NODES)."""
    (points, weights), widths = unit_rule(NODES), np.diff(edges)[:, None]
    places = np.exp(edges[:-1, None] + widths * points)
    return places, places * widths * weights


def lagrange(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the matrix that interpolates from values at the nodes to values at the points."""
    return np.linalg.solve(np.vander(2 * nodes - 1).T, np.vander(2 * points - 1, nodes.size).T)


def spline(x: np.ndarray) -> np.ndarray:
    """Evaluate the centred B-spline that is `SPREAD` cells wide."""
    terms = (
        (-1) ** k * math.comb(SPREAD, k) * np.maximum(SPREAD / 2 - k - np.abs(x), 0) ** (SPREAD - 1)
        for k in range(SPREAD // 2)
    )
    return sum(terms, np.zeros(x.shape)) / math.factorial(SPREAD - 1)


@functools.cache
def deposit(cells: int, panels: int, count: int, double: bool) -> Deposit:
    """Build the matrices for `count` grids with so many cells and panels each."""
    head, on_grid, _ = panel_edges(panels, double)
    size = int(np.exp(on_grid[-1]) * cells) + 2 * SPREAD
    below = size // RATIO + 2 * SPREAD
    placed, coarsening = _onto_cells(on_grid, cells, size), _coarsening(size, below)
    far = below // RATIO + 2 * SPREAD
    onwards = [np.linalg.matrix_power(coarsening[:far, :far], steps) for steps in range(count)]
    first = _onto_cells(head, cells, below)
    return Deposit(
        Band.of(placed), placed @ coarsening, coarsening[:below, :far], np.vstack(onwards), first
    )


def _onto_cells(edges: np.ndarray, cells: int, size: int) -> np.ndarray:
    """Return the matrix from the panels' nodes to `size` cells.

    The density is interpolated between a panel's nodes, and that polynomial is spread. Point masses
    at the nodes alone would make the cells' values oscillate where nodes are many cells apart.
    """
    nodes, weights = unit_rule(NODES)
    matrix = np.zeros((edges.size - 1, NODES, size))
    for rows, low, high in zip(matrix, edges[:-1], edges[1:], strict=True):
        whole = np.arange(np.ceil(np.exp(low) * cells), np.exp(high) * cells)
        pieces = np.unique([*np.linspace(low, high, 9), *np.log(whole / cells)])
        places, masses = (part.ravel() for part in log_nodes(pieces))
        shares = lagrange(nodes, (np.log(places) - low) / (high - low)) / weights[:, None]
        reached = (cells * places[:, None]).astype(int) + np.arange(SPREAD) + SPREAD // 2 + 1
        spread = spline(reached - SPREAD - cells * places[:, None])
        for row, share in zip(rows, shares * (masses / places / (high - low)), strict=True):
            row[:] = np.bincount(reached.ravel(), (share[:, None] * spread).ravel(), size)
    # Make each node's shares sum to 1, so that the total mass is kept to rounding error.
    return (matrix / matrix.sum(-1, keepdims=True)).reshape(-1, size)


def _coarsening(size: int, below: int) -> np.ndarray:
    """Return the matrix from a grid's cells to the next coarser grid's.

    The matrix is exact, because a wide B-spline is a sum of narrow ones.
    """
    taps = functools.reduce(np.convolve, [np.ones(RATIO)] * SPREAD) / RATIO ** (SPREAD - 1)
    lag = np.arange(size)[:, None] - SPREAD - RATIO * (np.arange(below) - SPREAD) + taps.size // 2
    inside = (lag >= 0) & (lag < taps.size)
    return np.where(inside, taps[np.where(inside, lag, 0)], 0)
