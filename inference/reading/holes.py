"""Stretches in which nobody watched, told from gaps by their length."""

import numpy as np

MIN_GAPS = 50
# Poisson arrivals leave a gap of so many means once in 10^17.
MEANS = 40
JUMP = 4


def find_holes(gaps: np.ndarray, records: np.ndarray) -> np.ndarray:
    """The few gaps that stand far apart from all the others. NaN is no gap.

    A heavy tail or a changing rate gives long gaps too, but with every length in between.
    """
    known = gaps[~np.isnan(gaps)]
    holes = np.zeros(gaps.size, bool)
    if known.size < MIN_GAPS or known.max() < MEANS * np.median(known):
        return holes
    ranked = np.sort(known)
    sizes = np.arange(1, ranked.size)
    means = np.cumsum(ranked)[:-1] / sizes
    light_tail = np.cumsum(ranked**2)[:-1] / sizes < 5 * means**2  # a CV below 2
    apart = (ranked[1:] > JUMP * ranked[:-1]) & (ranked[1:] > MEANS * means) & light_tail
    apart &= sizes >= 0.9 * ranked.size
    if not apart.any():
        return holes
    usual = gaps <= ranked[apart.argmax()]
    # A record with a much lower rate has no usual gaps.
    enough = np.bincount(records, usual) >= 3 * np.bincount(records, gaps > ranked[apart.argmax()])
    return (gaps > ranked[apart.argmax()]) & enough[records]


def find_nights(gaps: np.ndarray, new_day: np.ndarray) -> np.ndarray:
    """The gaps that pass into another day, if they are too long for a log that runs all night."""
    known = ~np.isnan(gaps)
    nights, others = known & new_day, known & ~new_day
    # A given instant lies in a gap of twice the mean, on average.
    closed = (
        nights.any() and others.sum() >= 5 and np.median(gaps[nights]) > 10 * gaps[others].mean()
    )
    return nights & closed
