"""Divide a trend's time axis into cells of constant rate, and add up the time spent in each.

A periodic trend has the same cells in each of its cycles. Consecutive cycles form a block, within
which the cells of equal phase are merged (folded) into one slot. So neither memory nor time grows
with the number of cycles. Without folding, each cell is a slot.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..models.trends import periodic_basis, spline_basis
from .request import Request
from .timeline import Timeline

SPLINE_SIZES = np.array([16, 24, 40, 64, 96])
PHASES = 144
MAX_SLOTS = 3e6
EMPTY_LEVEL = 1e-6  # a slot that is covered less often than this holds only rounding error


@dataclass(frozen=True)
class Clock:
    """Cells of equal width, and the terms of the trends as functions of the time."""

    low: float
    high: float
    width: float
    middle: float
    periods: dict[str, float]  # each periodic trend's period, by the name of its coefficients
    has_slope: bool
    spline: int  # the number of basis functions of a smooth trend, or 0
    bins: int  # the parts of the range with a rate of their own; 1 if all trends are periodic
    # The cycles in a block, and the cells in a cycle. Both are 1 if nothing is folded.
    cycles: int = 1
    cells: int = 1

    @classmethod
    def of(cls, request: Request, line: Timeline) -> "Clock":
        """Choose the cells and the terms for a request's trends over this timeline."""
        low, high, kinds = (
            line.start.min(),
            line.end.max(),
            [trend.kind for trend in request.trends],
        )
        lengths = [
            trend.period_in(request.periods.unit) for trend in request.trends if trend.period
        ]
        names = [
            f"rate_periodic_{index}" if index > 1 else "rate_periodic"
            for index in range(1, len(lengths) + 1)
        ]
        # The prior sets the smoothness. The knots need only be enough not to limit it.
        wanted = 1.2 * line.length.size**0.36
        if (events := request.periods.recording.events) is not None:
            wanted = min(2 * events.sum() ** 0.36, events.size / 4)
        spline = int(SPLINE_SIZES[np.abs(np.log(SPLINE_SIZES / wanted)).argmin()])
        bins = 6 * spline if "smooth" in kinds else 512 if "function" in kinds else 128
        bins = 1 if set(kinds) == {"periodic"} else bins
        width = min((high - low) / bins, *(length / PHASES for length in lengths), math.inf)
        cycles, cells = _fold(lengths, high - low, bins, width)
        width = max(lengths) / cells if cycles > 1 else width
        if line.length.sum() / width / cycles > MAX_SLOTS:
            raise request.error(
                f"the period of --trend, {min(lengths):g}, is too short for this record, unless "
                "all periods divide the longest one"
            )
        return cls(
            float(low),
            float(high),
            width,
            float(np.average(line.start + line.length / 2, weights=line.length)),
            {f"{name}_coefficients": period for name, period in zip(names, lengths, strict=True)},
            "linear" in kinds or "smooth" in kinds,
            spline if "smooth" in kinds else 0,
            bins,
            cycles,
            cells,
        )

    def slot(self, times: np.ndarray) -> np.ndarray:
        """Return the slot that holds each time."""
        block, _, phase, _ = self._place(times)
        return block * self.cells + phase

    def centre(self, slots: np.ndarray) -> np.ndarray:
        """Return the time that stands for each slot."""
        block, phase = np.divmod(slots, self.cells)
        count = int((self.high - self.low) / (self.width * self.cells))
        last = np.clip(count - 1 - block * self.cycles, 0, self.cycles - 1)
        cycle = block * self.cycles + (last // 2 if self.bins > 1 else 0)
        return self.low + (cycle * self.cells + phase + 0.5) * self.width

    def keys(self, slots: np.ndarray) -> list[np.ndarray]:
        """Return arrays of keys for the slots. Slots whose keys are all equal share a rate."""
        x = self.centre(slots) - self.low
        phases = [np.floor(x / period % 1 * PHASES) for period in self.periods.values()]
        return [np.floor(x / (self.high - self.low) * self.bins).clip(0, self.bins - 1), *phases]

    def bases(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return each trend's basis functions at these times, by the name of its parameter."""
        x = times - self.low
        bases = {name: periodic_basis(x / period % 1) for name, period in self.periods.items()}
        if self.has_slope:
            bases["rate_slope"] = times - self.middle
        if self.spline:
            bases["rate_smooth_coefficients"] = spline_basis(
                x / (self.high - self.low), self.spline
            )
        return bases

    def time_by_slot(
        self, classes: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (class, slot, total time) for each slot that the intervals of each class cover."""
        stride = (int(self._place(np.array(self.high))[0]) + 2) * self.cells + 1
        steps = [
            _summed(classes * stride + slots, sign * heights)
            for sign, times in ((1, ends), (-1, starts))
            for slots, heights in self._steps(times)
        ]
        keys, heights = _summed(*map(np.concatenate, zip(*steps, strict=True)))
        levels, widths = np.cumsum(heights)[:-1], np.diff(keys)
        widths[levels < EMPTY_LEVEL] = 0
        firsts = np.repeat(keys[:-1] - widths.cumsum() + widths, widths)
        classes, slots = np.divmod(firsts + np.arange(firsts.size), stride)
        return classes, slots, self.width * np.repeat(levels, widths)

    def integrals(
        self, slots: np.ndarray, values: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        """Integrate over each interval a function with these `values` in the sorted `slots`."""
        before = np.append(0, np.cumsum(values)) * self.width
        return sum(
            (
                sign * heights * before[slots.searchsorted(places)]
                for sign, times in ((-1, ends), (1, starts))
                for places, heights in self._steps(times)
            ),
            np.zeros(starts.size),
        )

    def _steps(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Describe how much of each slot lies before each time, as a step function of the slot.

        Each pair holds, for every time, the slot at which that function jumps and the jump's height
        in cells. The function is given up to a term that is the same for all times.
        """
        block, cycle, phase, part = self._place(times)
        first = block * self.cells
        if self.cycles > 1:
            yield first, cycle + 1.0 - self.cycles
            yield first + self.cells, -1.0 * cycle
        yield first + phase, part - 1
        yield first + phase + 1, -part

    def _place(self, times: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each time's block, cycle in the block, cell in the cycle, and place in it.

        The last is the fraction of that cell which lies before the time.
        """
        x = np.clip(times - self.low, 0, (self.high - self.low) * (1 - 1e-14)) / self.width
        cycle, phase = np.divmod(cell := x.astype(np.int64), self.cells)
        return *np.divmod(cycle, self.cycles), phase, x - cell


def _fold(periods: list[float], span: float, bins: int, width: float) -> tuple[int, int]:
    """Return the cycles in a block and the cells in a cycle, or 1 and 1 if nothing folds."""
    turns = max(periods, default=1) / np.array(periods)
    if not periods or np.abs(turns - np.round(turns)).max() > 1e-12 * turns.max():
        return 1, 1
    cycles = span / max(periods)
    cycles = math.ceil(cycles) if bins == 1 else int(cycles / bins)
    return (cycles, math.ceil(max(periods) / width - 1e-6)) if cycles > 1 else (1, 1)


def _summed(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys in order, and the sum of the values for each."""
    if keys.max(initial=0) < 4 * keys.size:  # then counting is quicker than sorting
        distinct = np.flatnonzero(np.bincount(keys))
        return distinct, np.bincount(keys, values)[distinct]
    distinct, index = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(index, values)
