"""The fixed matrices that carry a density from Gauss panels to the cells of nested grids.

Splines spread each mass with its first moments kept, so a spike narrower than a cell does no harm.
All lengths are for a grid whose period is 1.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...numerics.quadrature import unit_rule

RATIO = 8  # of one grid's length to the next finer one's
NODES = 8  # of a panel
SPREAD = 6  # the cells over which a mass is spread
READ = 9 / 16  # the share of a period on which results are read
# Widths in log x of the panels below the finest grid and beyond the coarsest, from there outwards.
OUTER = (0.25, 0.25, 0.5, 0.5, 0.5, 1, 1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 8, 8, 10, 12, 16, *[20] * 7)


class Band(NamedTuple):
    """A matrix in blocks of columns, each with only the rows that reach it."""

    rows: np.ndarray
    blocks: np.ndarray
    columns: int

    @classmethod
    def of(cls, matrix: np.ndarray, width: int = 64) -> "Band":
        padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % width)))
        blocks = padded.reshape(len(matrix), -1, width).swapaxes(0, 1)
        used = blocks.any(2)
        depth = used.sum(1).max()
        rows = np.minimum(used.argmax(1), len(matrix) - depth)[:, None] + np.arange(depth)
        return cls(rows, np.take_along_axis(blocks, rows[..., None], 1), matrix.shape[1])


class Deposit(NamedTuple):
    """The cells begin `SPREAD` before 0.

    Those `below` hold what the next finer grid has seen, and the `far` ones what all others have.
    """

    own_to_cells: Band
    own_to_below: np.ndarray
    below_to_far: np.ndarray
    far_to_far: np.ndarray  # from the next finer grid, the one before that, and so on
    head_to_below: np.ndarray


def panel_edges(panels: int, double: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In log x: below a grid's own panels, of those, and beyond. The last length read is an edge.

    They reach a little beyond it, because the cut there rings.
    """
    own = np.log(READ) + np.log(RATIO) * (np.arange(-panels, 1) / panels + 1 / 12)
    outer = np.cumsum([0, *OUTER])
    return own[0] - outer[outer < (230 if double else 36)][::-1], own, own[-1] + outer[outer < 25]


def log_nodes(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places and weights of Gauss panels in log x, a row for each."""
    (points, weights), widths = unit_rule(NODES), np.diff(edges)[:, None]
    places = np.exp(edges[:-1, None] + widths * points)
    return places, places * widths * weights


def lagrange(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The matrix that takes values at the nodes to those of their polynomial at the points."""
    return np.linalg.solve(np.vander(2 * nodes - 1).T, np.vander(2 * points - 1, nodes.size).T)


def spline(x: np.ndarray) -> np.ndarray:
    """The centred B-spline that is `SPREAD` cells wide."""
    terms = (
        (-1) ** k * math.comb(SPREAD, k) * np.maximum(SPREAD / 2 - k - np.abs(x), 0) ** (SPREAD - 1)
        for k in range(SPREAD // 2)
    )
    return sum(terms, np.zeros(x.shape)) / math.factorial(SPREAD - 1)


@functools.cache
def deposit(cells: int, panels: int, count: int, double: bool) -> Deposit:
    head, own, _ = panel_edges(panels, double)
    size = int(np.exp(own[-1]) * cells) + 2 * SPREAD
    below = size // RATIO + 2 * SPREAD
    placed, coarsening = _onto_cells(own, cells, size), _coarsening(size, below)
    far = below // RATIO + 2 * SPREAD
    onwards = [np.linalg.matrix_power(coarsening[:far, :far], steps) for steps in range(count)]
    first = _onto_cells(head, cells, below)
    return Deposit(
        Band.of(placed), placed @ coarsening, coarsening[:below, :far], np.vstack(onwards), first
    )


def _onto_cells(edges: np.ndarray, cells: int, size: int) -> np.ndarray:
    """Each panel's whole polynomial is spread: its nodes alone would leave a ripple."""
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
    # The transform at 0 must be the mass to the last digit.
    return (matrix / matrix.sum(-1, keepdims=True)).reshape(-1, size)


def _coarsening(size: int, below: int) -> np.ndarray:
    """From one grid's cells to the next one's. A wide spline is exactly a sum of narrow ones."""
    taps = functools.reduce(np.convolve, [np.ones(RATIO)] * SPREAD) / RATIO ** (SPREAD - 1)
    lag = np.arange(size)[:, None] - SPREAD - RATIO * (np.arange(below) - SPREAD) + taps.size // 2
    inside = (lag >= 0) & (lag < taps.size)
    return np.where(inside, taps[np.where(inside, lag, 0)], 0)
