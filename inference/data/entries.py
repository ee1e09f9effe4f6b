"""Interpolate periods onto a few cells, for a likelihood in which their laws differ."""

from typing import NamedTuple

import numpy as np

from ..periods import LENGTHS
from .cells import Cells
from .column import Column
from .columns import Columns
from .request import Request
from .resolution import Tally, tally

NODES, MORE_NODES = 275, 700  # the most cells of one kind: below `MANY_PERIODS`, and from there on
MANY_PERIODS = 1e5


class Entries(NamedTuple):
    """A sparse map from periods to cells. A length between two cells gives each a share."""

    cells: Cells
    period: np.ndarray  # its index among the periods of all kinds in turn
    cell: np.ndarray
    weight: np.ndarray

    def summed(self, groups: np.ndarray | None = None, count: int = 1) -> Cells:
        """Return the cells with their total weights, of shape (count, cells) with `groups`."""
        size = self.cells.low.size
        index = self.cell if groups is None else groups[self.period] * size + self.cell
        weight = np.bincount(index, self.weight, count * size)
        return self.cells._replace(weight=weight if groups is None else weight.reshape(count, size))


def entries_of(request: Request, columns: Columns, fineness: int = 1) -> dict[str, Entries]:
    """Return each kind's `Entries`, with `fineness` times the usual number of cells."""
    entries = {kind: _of_column(request, column, fineness) for kind, column in columns.items()}
    return entries | window_entries(request, columns)


def window_cells(request: Request, columns: Columns) -> dict[str, Cells]:
    return {kind: entries.summed() for kind, entries in window_entries(request, columns).items()}


def window_entries(request: Request, columns: Columns) -> dict[str, Entries]:
    """Return the extra likelihood terms for windows whose cut periods were dropped.

    "remainder" holds the time from each window's last period to the window's end. "room" holds the
    longest that each window's first period could have been.
    """
    if (truncation := request.truncation) is None:
        return {}
    column, half = columns[truncation.kind], request.ticks.step / 2
    nodes, period, cell, weight = _shared(truncation.remainders - half, truncation.lasts, 60)
    ends = np.full(nodes.size, np.inf)
    entries = {"remainder": Entries(Cells(nodes, ends, ends), period, cell, weight)}
    lengths = request.periods._series(column.kind).lengths[
        truncation.firsts - offset_of(request, column.kind)
    ]
    used = lengths > (-np.inf if column.floor is None else column.floor)
    rooms = np.maximum(truncation.rooms[truncation.firsts] - half, lengths + column.step / 2)
    nodes, period, cell, weight = _shared(rooms[used], truncation.firsts[used], 60)
    low = np.full(nodes.size, -column.mean if column.floor is None else column.floor)
    return entries | {"room": Entries(column.within(low, nodes), period, cell, weight)}


def offset_of(request: Request, kind: str) -> int:
    """Return the index of a kind's first period among those of all kinds."""
    return sum(
        request.periods._series(earlier).lengths.size for earlier in LENGTHS[: LENGTHS.index(kind)]
    )


def _of_column(request: Request, column: Column, fineness: int) -> Entries:
    lengths, cut = request.periods._series(column.kind)[:2]
    lengths = lengths - request.ticks.step / 2 * cut
    kept = lengths > (-np.inf if column.floor is None else column.floor)
    nodes, parts, first = [], [], 0
    for part, rows in ((column.lengths, kept & ~cut), (column.censored, kept & cut)):
        count = fineness * (NODES if part.weights.sum() < MANY_PERIODS else MORE_NODES)
        nodes.append(part.values if column.discrete else nodes_of(part, count))
        if part.values.size:
            periods = offset_of(request, column.kind) + np.flatnonzero(rows)
            period, cell, weight = _between(nodes[-1], part.nearest(lengths[rows]), periods)
            parts.append((period, first + cell, weight))
        first += nodes[-1].size
    whole, censored = (Tally(values, values) for values in nodes)
    return Entries(column.cells(whole, censored), *map(np.concatenate, zip(*parts, strict=True)))


def _shared(values: np.ndarray, periods: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    nodes = nodes_of(tally(values), 2 * count)
    return nodes, *_between(nodes, values, periods)


def nodes_of(lengths: Tally, count: int) -> np.ndarray:
    """Choose up to about `count` of the lengths as nodes, most densely at both ends."""
    size = lengths.values.size
    if size <= count:
        return lengths.values
    ends = np.geomspace(1, size, count // 5).astype(int) - 1
    # The commonest length may be an atom, which must not be mixed with its neighbours.
    atom = lengths.weights.argmax() + np.arange(-1, 2)
    index = np.concatenate(
        [np.linspace(0, size, count // 2).astype(int), ends, size - 1 - ends, atom]
    )
    return lengths.values[np.unique(index.clip(0, size - 1))]


def _between(nodes: np.ndarray, values: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, ...]:
    """Interpolate linearly between nodes. Return the period, cell and weight of each entry."""
    place = np.interp(values, nodes, np.arange(nodes.size))
    left = place.astype(int)
    cell, weight = np.append(left, left + 1), np.append(left + 1 - place, place - left)
    return np.tile(periods, 2)[weight > 0], cell[weight > 0], weight[weight > 0]
