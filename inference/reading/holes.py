"""Finds holes in a record: stretches in which nobody watched, told from gaps by their length."""

import numpy as np

MIN_GAPS = 50  # fewer gaps are not searched for holes
# Poisson arrivals leave a gap of so many means once in 10^17.
MEANS = 40
JUMP = 4  # the shortest hole is over this many times the longest ordinary gap
MAX_SECOND_MOMENT = 5  # in squared means: the ordinary gaps must have a CV below 2
MIN_ORDINARY_SHARE = 0.9  # at least this share of all gaps must be ordinary
ORDINARY_PER_HOLE = 3  # a record needs this many ordinary gaps for each of its holes
MIN_DAYTIME_GAPS = 5  # fewer gaps within days give no mean to compare the nights with
NIGHT_MEANS = 10  # nights are holes if their median exceeds this many mean daytime gaps


def find_holes(gaps: np.ndarray, records: np.ndarray) -> np.ndarray:
    """Flag the few gaps that are far longer than all the others. NaN is no gap.

    A heavy tail or a changing rate gives long gaps too, but with every length in between.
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
    # A record with a much lower rate has no usual gaps.
    far = gaps > ranked[apart.argmax()]
    enough = np.bincount(records, usual) >= ORDINARY_PER_HOLE * np.bincount(records, far)
    return far & enough[records]


def find_nights(gaps: np.ndarray, new_day: np.ndarray) -> np.ndarray:
    """Flag the gaps that pass into another day, if they are too long for an all-night log."""
    known = ~np.isnan(gaps)
    nights, daytime = known & new_day, known & ~new_day
    # A given instant lies in a gap of twice the mean, on average.
    closed = (
        nights.any()
        and daytime.sum() >= MIN_DAYTIME_GAPS
        and np.median(gaps[nights]) > NIGHT_MEANS * gaps[daytime].mean()
    )
    return nights & closed
