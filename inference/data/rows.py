"""The lengths of many records side by side, so that one array operation serves them all."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .column import bin_ends, edges_between, floor_below
from .resolution import JITTER


@dataclass(frozen=True)
class Rows:
    """One kind of length, with a row for each record. It is to a cohort what `Column` is to a fit.

    Each row is sorted, and padded with inf. Whatever is a number in a `Column` is an array with
    one value for each record here.
    """

    kind: str
    whole: np.ndarray
    cut: np.ndarray  # the censored lengths
    step: float = 0.0
    # Each record's likelihood is conditional on a length above this; -inf where it is not.
    floor: Any = -np.inf
    discrete: bool = False  # whether the values between those of the lattice are impossible
    edges = None  # no row is a histogram

    @classmethod
    def of(cls, kind: str, lengths: np.ndarray, censored: np.ndarray, step: float = 0.0) -> "Rows":
        """Sort lengths that are padded with NaN."""
        whole = np.fmin(lengths, np.inf)  # NaN becomes inf
        cut = np.zeros((len(whole), 0))
        if most := censored.sum(1).max():
            cut = np.sort(np.where(censored, whole, np.inf), 1)[:, :most]
            whole[censored] = np.inf
        whole.sort(1)
        return cls(kind, whole, cut, step)

    def take(self, records: np.ndarray) -> "Rows":
        floor = self.floor[records] if np.ndim(self.floor) else self.floor
        return replace(self, whole=self.whole[records], cut=self.cut[records], floor=floor)

    @cached_property
    def whole_count(self) -> np.ndarray:
        return self.shorter_than(np.inf)

    @cached_property
    def count(self) -> np.ndarray:
        return self.whole_count + np.isfinite(self.cut).sum(1)

    @cached_property
    def total(self) -> Any:
        return sum(np.where(part < np.inf, part, 0).sum(1) for part in (self.whole, self.cut))

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.whole_count

    @property
    def least(self) -> np.ndarray:
        return np.maximum(self.floor, 0.0)

    @property
    def shortest(self) -> np.ndarray:
        return self.whole[:, 0]

    @cached_property
    def longest_whole(self) -> np.ndarray:
        return self.at_rank(self.whole_count - 1)

    @cached_property
    def jitter(self) -> np.ndarray:
        """For each record, the difference up to which two lengths count as equal."""
        return JITTER * self.at_rank(self.whole_count // 2)

    @cached_property
    def rises(self) -> np.ndarray:
        """Whether each whole length is followed by a larger one, and so ends a run of ties."""
        return np.diff(self.whole, axis=1, append=np.inf) > self.jitter[:, None]

    def at_rank(self, ranks: np.ndarray) -> np.ndarray:
        """Return the whole lengths at ranks from 0, which have a first axis of records."""
        return _along_rows(self.whole, ranks)

    def lowest(self, count: int) -> np.ndarray:
        """Return the `count` shortest whole lengths of each record, padded with inf."""
        missing = max(count - self.whole.shape[1], 0)
        return np.pad(self.whole[:, :count], [(0, 0), (0, missing)], constant_values=np.inf)

    def shorter_than(self, limits: Any) -> np.ndarray:
        """Count each record's whole lengths below limits of shape (), (records,), (records, k)."""
        limits = np.broadcast_to(limits, (len(self.whole), *np.shape(limits)[1:]))
        width, counts = self.whole.shape[1], np.zeros(limits.shape, int)
        for power in range(width.bit_length() - 1, -1, -1):  # a binary search in all rows at once
            trial = counts + (1 << power)
            counts = np.where((trial <= width) & (self.at_rank(trial - 1) < limits), trial, counts)
        return counts

    def quantile(self, level: float, positive: bool = False) -> np.ndarray:
        """Return a quantile of the whole lengths, or of the `positive` ones."""
        zeros = self.shorter_than(1e-300) if positive else 0
        rank = np.ceil(level * (self.whole_count - zeros) * (1 - 1e-12)).astype(int) - 1
        return self.at_rank(zeros + rank)

    def excess_over(self, limit: np.ndarray) -> tuple[Any, np.ndarray]:
        """Return the total by which lengths exceed a limit, and how many whole ones do."""
        total = sum(
            np.where(part < np.inf, part - limit[:, None], 0).clip(0).sum(1)
            for part in (self.whole, self.cut)
        )
        return total, self.whole_count - self.shorter_than(np.nextafter(limit, np.inf))

    def above(self, least: Any) -> "Rows":
        """Keep only the lengths of at least `least`, and make the likelihood conditional on it."""
        raised = np.broadcast_to(least > self.floor, len(self.whole))
        if not raised.any():
            return self
        lost = self.shorter_than(np.where(raised, least, -np.inf))
        whole, width = self.whole, self.whole.shape[1]
        if lost.any():
            ranks = lost[:, None] + np.arange(width)
            whole = np.where(ranks < width, self.at_rank(ranks), np.inf)
        floor = np.where(raised, floor_below(whole[:, 0], least, self.step), self.floor)
        cut = np.sort(np.where(self.cut > floor[:, None], self.cut, np.inf), 1)
        return replace(self, whole=whole, cut=cut, floor=floor)

    def bins(self, usual: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
        """Choose bins as `Column.bins` does.

        Returns the inner edges, and the number of whole lengths below each. A record that has
        fewer edges than others repeats its last one.
        """
        width, total = self.whole.shape[1], self.whole_count
        ends = np.where(self.rises, np.arange(1, width + 1), width + 1)
        ends = np.minimum.accumulate(ends[:, ::-1], 1)[:, ::-1].copy()
        below = bin_ends(
            total, usual, least, lambda count: _along_rows(ends, np.ceil(count).astype(int) - 1)
        ).astype(int)
        inner = edges_between(self.at_rank(below - 1), self.at_rank(below), self.step)
        return np.where(below > 0, inner, self.lowest_edge[:, None]), below

    @property
    def lowest_edge(self) -> np.ndarray:
        return np.maximum(self.floor, -self.mean)


def _along_rows(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Index each row by its own columns, which are clipped to the table."""
    width = table.shape[1]
    firsts = width * np.arange(len(table)).reshape(-1, *[1] * (np.ndim(columns) - 1))
    return table.ravel()[firsts + np.minimum(np.maximum(columns, 0), width - 1)]
