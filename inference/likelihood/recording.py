"""What an instrument records of a row of simulated cycles."""

from typing import NamedTuple

import numpy as np


class Cycles(NamedTuple):
    busy: np.ndarray
    idle: np.ndarray
    customers: np.ndarray


def seen(
    cycles: Cycles, min_idle: float | None, min_busy: float | None, merge_idle: bool
) -> Cycles:
    """Without the periods that are too short. Unless `merge_idle`, all idle periods stay."""
    busy, idle, customers = cycles
    if min_idle is not None:
        ends = np.flatnonzero(idle >= min_idle)
        if not ends.size:
            return Cycles(busy[:0], idle[:0], customers[:0])
        starts, stop = np.append(0, ends[:-1] + 1), ends[-1] + 1
        bridged = busy + np.where(idle < min_idle, idle, 0)
        busy, customers = (np.add.reduceat(one[:stop], starts) for one in (bridged, customers))
        idle = idle[ends]
    if min_busy is not None:
        kept = np.flatnonzero(busy >= min_busy)
        if merge_idle and kept.size:
            idle = np.add.reduceat(idle + np.where(busy < min_busy, busy, 0), kept)[:-1]
            kept = kept[:-1]
        busy, customers = busy[kept], customers[kept]
    return Cycles(busy, idle, customers)
