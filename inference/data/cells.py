"""Cells of measured length (points or intervals), and their padded form for compiled code."""

from typing import Any, NamedTuple

import numpy as np

PROBES = 32  # lengths in each block at which the solver's error is asked for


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


class PaddedCells(NamedTuple):
    """Cells padded to one of a few array sizes, to limit compiling. Padding has the weight 0.

    Points are apart from intervals, since they are much quicker to compile and to compute.
    """

    points: Any
    low: Any
    high: Any
    weight: Any  # of the points, then of the intervals
    floored: Any  # whether the last interval is (floor, inf), on which all are conditional
    probes: Any  # the lower ends of `PROBES` cells, at even quantiles of the weight

    @classmethod
    def of(cls, cells: Cells, capacity: Capacity) -> "PaddedCells":
        """Pad the cells, doubling the capacity until they fit. A part with no cells stays empty."""
        points, spans = _blocks(cells, capacity)
        size = _doubled(capacity.points, points.size)
        floors = int(cells.floor is not None)
        room = _doubled(capacity.intervals, spans.size + floors) if spans.size else floors
        return cls._padded(cells, points, spans, size, room)

    @classmethod
    def blocks(cls, cells: Cells, capacity: Capacity) -> list[tuple[np.ndarray, "PaddedCells"]]:
        """Split into blocks of one size, which compile once. Return (cell indices, block) pairs."""
        (points, spans), size, room = _blocks(cells, capacity), *capacity
        # The floor takes the place of one interval.
        count = max(-(-points.size // max(size, 1)), -(-spans.size // (room - 1)))
        parts = [
            (points[k * size :][:size], spans[k * (room - 1) :][: room - 1]) for k in range(count)
        ]
        return [(np.concatenate(part), cls._padded(cells, *part, size, room)) for part in parts]

    @classmethod
    def _padded(
        cls, cells: Cells, points: np.ndarray, spans: np.ndarray, size: int, room: int
    ) -> "PaddedCells":
        index = np.full(size + room, points[0] if points.size else spans[0])
        weight = np.zeros((*cells.weight.shape[:-1], size + room))
        for start, chosen in ((0, points), (size, spans)):
            index[start : start + chosen.size] = chosen
            weight[..., start : start + chosen.size] = cells.weight[..., chosen]
        low, high = cells.low[index], cells.high[index[size:]]
        high[spans.size :] = np.inf
        if cells.floor is not None:
            low[-1] = cells.floor
        sums = weight.reshape(-1, size + room).sum(0).cumsum()
        probes = low[sums[:-1].searchsorted(sums[-1] * (np.arange(PROBES) + 0.5) / PROBES)]
        return cls(low[:size], low[size:], high, weight, cells.floor is not None, probes)

    def unpadded(self) -> Cells:
        low, high = (np.append(self.points, ends) for ends in (self.low, self.high))
        return Cells(low, high, self.weight, low[-1] if self.floored else None).where(
            self.weight > 0
        )


def _blocks(cells: Cells, capacity: Capacity) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the cells that count as points, and of those that are intervals."""
    is_point = (cells.low == cells.high) & bool(capacity.points)
    return is_point.nonzero()[0], (~is_point).nonzero()[0]


def _doubled(usual: int, count: int) -> int:
    """Double `usual` until it holds `count`. Return 0 for a count of 0."""
    return count and usual << (-(-count // usual) - 1).bit_length()
