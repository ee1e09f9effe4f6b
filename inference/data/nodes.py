"""Common lengths at which a law is solved once, and from which many records interpolate it."""

from typing import NamedTuple

import numpy as np

BUCKETS = 2**14  # the size of a look-up table that saves a binary search for each length
SAMPLE = 20_000  # lengths that decide where nodes lie


class Nodes(NamedTuple):
    """Increasing lengths. A length between them is read by quadratic interpolation.

    The first node stands apart, for an atom: every length up to `split` takes its value.
    """

    values: np.ndarray
    split: float
    start: float = 0.0  # where the law begins; nodes lie ever closer towards it
    jump: float = 0.0  # where the density jumps; nothing is interpolated across it

    @classmethod
    def of(
        cls,
        first: float,
        split: float,
        lengths: np.ndarray,
        ends: tuple[float, float],
        count: int,
        lattice: tuple[float, float] | None = None,
        start: float = 0.0,
    ) -> "Nodes":
        """Choose at most `count` nodes: the `first`, and others between two `ends`.

        Half of them follow the distribution of `lengths`, and half are even in the logarithm of
        their distance from `start`. With a `lattice` (a point and a step), they are rounded to it.
        """
        sample = np.sort(np.log(lengths[:: 1 + lengths.size // SAMPLE].clip(*ends) - start))
        logs = np.linspace(np.log(ends[0] - start), np.log(ends[1] - start), BUCKETS)
        measure = sample.searchsorted(logs) / max(sample.size, 1) + np.linspace(0, 1, BUCKETS)
        values = start + np.exp(
            np.interp(np.linspace(measure[0], measure[-1], count - 1), measure, logs)
        )
        if lattice:
            origin, step = lattice
            cells = np.round((values - origin) / step)
            # Where nodes would share a point, they move up; and those beyond the end drop out.
            ranks = np.arange(cells.size)
            moved = np.maximum.accumulate(cells - ranks) + ranks
            last = max(cells[-1], cells[0] + 2)
            values = origin + step * np.append(moved[:-1][moved[:-1] < last], last)
        return cls(np.append(first, values), split, start)

    def stencils(self, lengths: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the first of three nodes for each length, and the weights of those three."""
        nodes = self.values[1:] - self.start
        inside = np.clip(lengths - self.start, nodes[0], nodes[-1])
        low, width = np.log(nodes[0]), np.log(nodes[-1] / nodes[0]) / BUCKETS
        # Each bucket takes the three nodes around the one that is nearest.
        firsts = np.ceil((np.log((nodes[1:-2] + nodes[2:-1]) / 2) - low) / width - 0.5)
        of_bucket = np.bincount(firsts.astype(int), minlength=BUCKETS + 1).cumsum()
        left = of_bucket[((np.log(inside) - low) / width).astype(int)]
        if 3 <= (after := self.values[1:].searchsorted(self.jump)) <= nodes.size - 3:
            left = np.where(
                lengths < self.jump, np.minimum(left, after - 3), np.maximum(left, after)
            )
        a, b, c = nodes[:-2], nodes[1:-1], nodes[2:]
        from_a, from_b = inside - a[left], inside - b[left]
        last = from_a * from_b * (1 / ((c - a) * (c - b)))[left]
        middle = (from_a - last * (c - a)[left]) * (1 / (b - a))[left]
        left += 1
        if (apart := lengths <= self.split).any():
            left[apart], middle[apart], last[apart] = 0, 0, 0
        return left, [1 - middle - last, middle, last]

    def weights(
        self, lengths: np.ndarray, size: int, counts: np.ndarray | None = None
    ) -> np.ndarray:
        """Return each record's total interpolation weight on each node, of shape (records, size).

        `lengths` has a row for each record, padded with inf. `counts` multiplies their weights.
        """
        left, parts = self.stencils(lengths)
        # Padding goes to columns beyond the last, which are cut off.
        index = np.where(np.isfinite(lengths), left, size)
        index += (size + 3) * np.arange(len(lengths))[:, None]
        total = np.zeros(len(lengths) * (size + 3) + 2)
        for offset, part in enumerate(parts):
            part = part if counts is None else part * counts
            total[offset:][: total.size - 2] += np.bincount(
                index.ravel(), part.ravel(), total.size - 2
            )
        return total[:-2].reshape(len(lengths), -1)[:, :size]

    def read(self, table: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Interpolate a table (records, rows, nodes) at each record's own lengths."""
        left, parts = self.stencils(lengths)
        rows = table.shape[2] * np.arange(table[..., 0].size).reshape(*table.shape[:2], 1)
        index, flat = rows + left[:, None], table.ravel()
        return sum(flat[index + offset] * part[:, None] for offset, part in enumerate(parts))  # type: ignore[return-value]
