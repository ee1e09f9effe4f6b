"""Cells of measured length, as they are made and as a compiled function takes them."""

from typing import Any, NamedTuple

import numpy as np


class Cells(NamedTuple):
    """Intervals (low, high] of measured length, and how often each was seen.

    Where `low == high` it is that one length. `high` may be inf. All are conditional on a
    measurement above the `floor`, if there is one. The weights may have a first axis of records.
    """

    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray
    floor: float | None = None

    def where(self, kept: np.ndarray) -> "Cells":
        return Cells(self.low[kept], self.high[kept], self.weight[..., kept], self.floor)


class Capacity(NamedTuple):
    """How many cells go into one compiled call. With no room for points they count as intervals."""

    points: int
    intervals: int
    # A small size that is worth its own compilation.
    few: int = 1

    def is_point(self, cells: Cells) -> np.ndarray:
        return (cells.low == cells.high) & bool(self.points)

    def size_for(self, count: int, usual: int) -> int:
        if count <= self.few:
            return count if count < 2 else self.few
        return usual << (-(-count // usual) - 1).bit_length()


class PaddedCells(NamedTuple):
    """Cells in one of a few sizes. Padding repeats a cell, with the weight 0.

    Points are apart from intervals, since they are much quicker to compile and to compute.
    """

    points: Any
    low: Any
    high: Any
    weight: Any  # of the points, then of the intervals
    floored: Any  # whether the last interval is the condition

    @classmethod
    def of(cls, cells: Cells, capacity: Capacity) -> "PaddedCells":
        is_point = capacity.is_point(cells)
        points, spans = cells.where(is_point), cells.where(~is_point)
        count, floored = spans.low.size, cells.floor is not None
        size = capacity.size_for(points.low.size, capacity.points)
        room = capacity.size_for(count + floored, capacity.intervals)
        weight = np.zeros((*cells.weight.shape[:-1], size + room))
        weight[..., : points.low.size], weight[..., size : size + count] = points[2], spans[2]
        low, high = (
            _padded(ends, room, last if floored else None)
            for ends, last in ((spans.low, cells.floor), (spans.high, np.inf))
        )
        return cls(_padded(points.low, size, None), low, high, weight, floored)

    def filled(self, capacity: Capacity) -> "PaddedCells":
        """With at least as many points and intervals as the capacity, so that one compilation
        serves any cells. The new intervals go first."""
        more = max(capacity.intervals - self.low.size, 0)
        some = self.low[0] if self.low.size else self.points[0]
        points = np.append(self.points, np.full(max(capacity.points - self.points.size, 0), some))
        between = np.zeros(points.size - self.points.size + more)
        return PaddedCells(
            points,
            np.append(np.full(more, some), self.low),
            np.append(np.full(more, np.inf), self.high),
            np.insert(self.weight, self.points.size, between),
            self.floored,
        )


def _padded(values: np.ndarray, size: int, filler: float | None) -> np.ndarray:
    padded = np.empty(size)
    padded[: values.size], padded[values.size :] = values, values[:1] if filler is None else filler
    return padded
