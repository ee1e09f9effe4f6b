"""Finds holes in a record: stretches in which nobody watched, told from gaps by their length."""

import numpy as np

MIN_GAPS = 50  # fewer gaps are not searched for holes
# A hole must exceed this many mean gaps. With Poisson arrivals, fewer than one gap in 10^17 does.
MEANS = 40
JUMP = 4  # the shortest hole is over this many times the longest ordinary gap
# The ordinary gaps' mean square over their squared mean must be below this, which is a CV below 2.
MAX_SECOND_MOMENT = 5
MIN_ORDINARY_SHARE = 0.9  # at least this share of all gaps must be ordinary
ORDINARY_PER_HOLE = 3  # a record needs this many ordinary gaps for each of its holes
MIN_DAYTIME_GAPS = 5  # fewer gaps within days give no mean to compare the nights with
NIGHT_MEANS = 10  # nights are holes if their median exceeds this many mean daytime gaps


def find_holes(gaps: np.ndarray, records: np.ndarray) -> np.ndarray:
    """Flag the few gaps that are far longer than all the others. NaN entries are ignored.

    `records` holds each gap's record number. A hole must be set apart by a jump in the sorted
    lengths, since a heavy tail or a changing rate also gives long gaps, but with no such jump.
    """
    known = gaps[~np.isnan(gaps)]
    holes = np.zeros(gaps.size, bool)
    if known.size < MIN_GAPS or known.max() < MEANS * np.median(known):
        return holes
    ranked = np.sort(known)
    sizes = np.arange(1, ranked.size)
    means = np.cumsum(ranked)[:-1] / sizes
    light_tail = np.cumsum(ranked**2)[:-1] / sizes < MAX_SECOND_MOMENT * means**2
    apart = (ranked[1:] > JUMP * ranked[:-1]) & (ranked[1:] > MEANS * means) & light_tail
    apart &= sizes >= MIN_ORDINARY_SHARE * ranked.size
    if not apart.any():
        return holes
    usual = gaps <= ranked[apart.argmax()]
    # In a record with a much lower rate, most gaps are long, and these are not holes.
    far = gaps > ranked[apart.argmax()]
    enough = np.bincount(records, usual) >= ORDINARY_PER_HOLE * np.bincount(records, far)
    return far & enough[records]


def find_nights(gaps: np.ndarray, new_day: np.ndarray) -> np.ndarray:
    """Flag the overnight gaps, if they are so long that recording must have stopped at night.

    `new_day` marks the gaps that end on another date than they begin.
    """
    known = ~np.isnan(gaps)
    nights, daytime = known & new_day, known & ~new_day
    # Even with no pause, the gap that contains midnight averages twice the mean gap (the inspection
    # paradox), so the limit lies well above that.
    closed = (
        nights.any()
        and daytime.sum() >= MIN_DAYTIME_GAPS
        and np.median(gaps[nights]) > NIGHT_MEANS * gaps[daytime].mean()
    )
    return nights & closed
