"""Find extreme values that stand apart from all the others, without any model.

A spacing is the difference between neighbouring sorted values. In an exponential tail, k times the
k-th spacing from the end is exponential, with the same mean for every k (Rényi). So a scaled
spacing far above the mean of the next ones marks the values beyond it as outliers. For a power law
the same holds of the logarithms. The `count_` functions take a row for each record, and return how
many of its most extreme values stand apart.
"""

import numpy as np

from .rows import Rows

HANDFUL = 5  # the most distinct values that stand apart. More are a population of their own.
# Wild lengths, counted with their repeats, are at most MAX_SHARE of a record (or HANDFUL, if that
# is more), and never more than MAX_COPIES.
MAX_SHARE, MAX_COPIES = 0.1, 1000
NEIGHBOURS, MIN_NEIGHBOURS = 10, 4  # a spacing is compared with this many next ones
# A spacing is wide from this many times its neighbours' mean. By chance, 4 in 10,000 are.
APART = 12
APART_AT_EDGE = 24  # the same factor at a law's sharp lower edge; by chance, 5 in a million are
# Stray cycles make up at most `STRAY_SHARE` of all, have at most `THIN` times the others' density,
# and mostly lie below `FAR_BELOW` times the length at which the others set in.
STRAY_SHARE, THIN, FAR_BELOW = 0.01, 0.05, 0.8
WILD = 10  # a wild length is at least so many times the next, and would make a fit slow
ABSURD = 1e4  # a length so many times the next is wild, whatever the others
END_SHARE = 0.7  # the share of a record's lengths, from one end, that may be compared


def count_wild(rows: Rows) -> np.ndarray:
    """Count the longest lengths that no tail, however heavy, would explain."""
    most = np.clip(MAX_SHARE * rows.whole_count, HANDFUL, MAX_COPIES)
    logs = np.log(_from_end(rows, -1, int(most.max())))
    # The spacings in a short record are so wide that they would excuse anything.
    is_absurd = (logs[:, 0] - logs[:, 1] > np.log(ABSURD)) & ~np.isnan(logs[:, MIN_NEIGHBOURS + 1])
    return np.maximum(_count_apart(logs, most, least=np.log(WILD)), is_absurd)


def count_long(rows: Rows) -> np.ndarray:
    """Count the longest lengths that an exponential tail would not explain."""
    return _count_apart(_from_end(rows, -1, HANDFUL), HANDFUL)


def count_short(rows: Rows, has_edge: bool) -> np.ndarray:
    """Count the shortest lengths that lie far below the others.

    If the law `has_edge`, its density begins with a jump, and the spacings there are all alike.
    """
    usual = rows.at_rank(np.full(len(rows.whole), HANDFUL))
    step = np.fmin(
        rows.at_rank(rows.shorter_than(usual + 2 * rows.jitter + 1e-300)) - usual, rows.mean
    )
    # Rounding makes lengths of 0, but then there are also some of one step.
    ends = np.maximum(_from_end(rows, 1, HANDFUL), step[:, None] / 2)
    return _count_apart(
        -np.log(ends),
        HANDFUL,
        is_tail=not has_edge,
        apart=APART_AT_EDGE if has_edge else APART,
        step=np.log1p(step / np.maximum(usual, step / 2))[:, None],
    )


def count_below_edge(cycles: Rows) -> np.ndarray:
    """Count a counter's stray cycles: a thin scatter, well below where the others set in.

    Each count is scored by the likelihood of an even density up to the next cycle, and an
    exponential one from there on.
    """
    count, most = (
        cycles.whole_count[:, None],
        int(min(STRAY_SHARE * cycles.whole.shape[1], MAX_COPIES)) + 1,
    )
    lowest, strays = cycles.lowest(most + 1), np.arange(1, most + 1)
    edges, wait = lowest[:, 1:], (cycles.mean - cycles.quantile(STRAY_SHARE))[:, None]
    spacings = count * edges / wait  # of the other cycles, that would fit below the edge
    gains = spacings * (1 - lowest[:, :1] / edges) - strays * (np.log(spacings / strays) + 1)
    # Jitter also thins out the shortest cycles, but only near the edge.
    is_far = lowest[:, (strays - 1) // 2] < FAR_BELOW * edges
    gains = np.where(
        is_far & (strays < THIN * spacings) & (strays <= STRAY_SHARE * count), gains, 0
    )
    return np.where(
        np.nan_to_num(gains).max(1) > APART_AT_EDGE / 2, np.nan_to_num(gains).argmax(1) + 1, 0
    )


def _from_end(rows: Rows, direction: int, most: int) -> np.ndarray:
    """Return each record's lengths from its shortest (1) or longest (-1) on, up to `END_SHARE`.

    From the longest on, lengths of 0 are left out. NaN pads.
    """
    count, places = rows.whole_count[:, None], np.arange(most + NEIGHBOURS + 1)
    ends = rows.at_rank(places + 0 * count if direction > 0 else count - 1 - places)
    return np.where((places <= END_SHARE * count) & ((ends > 0) | (direction > 0)), ends, np.nan)


def _count_apart(
    ends: np.ndarray,
    most: np.ndarray | int,
    least: float = 0.0,
    is_tail: bool = True,
    apart: float = APART,
    step: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Count the values before the last wide spacing in each row of `ends`, which decreases.

    A spacing is wide if it exceeds both `least` and `apart` times the mean of the next ones. With
    `is_tail`, spacings are first multiplied by their rank for that comparison. The count is at most
    `most`. Values that seem equal may differ by up to a `step`.
    """
    spacings, ranks = -np.diff(ends), np.arange(1, ends.shape[1] - NEIGHBOURS)
    scaled = spacings * np.arange(1, ends.shape[1]) if is_tail else spacings
    sums, counts = (
        (running := np.cumsum(part, 1))[:, NEIGHBOURS:] - running[:, :-NEIGHBOURS]
        for part in (np.nan_to_num(scaled), ~np.isnan(scaled))
    )
    spacings, scaled = spacings[:, :-NEIGHBOURS], scaled[:, :-NEIGHBOURS]
    sums = np.maximum(sums, step)
    is_wide = (scaled * counts > apart * sums) & (spacings > least) & (counts >= MIN_NEIGHBOURS)
    # Among lengths that are all equal, as on an atom or a coarse step, any spacing seems wide.
    is_wide &= (sums > 1e-6 * scaled) | (spacings > np.log(WILD)) & (least > 0)
    is_wide &= (ranks <= np.reshape(most, (-1, 1))) & (np.cumsum(spacings > 0, 1) <= HANDFUL)
    return np.max(is_wide * ranks, 1)


def far_values(values: np.ndarray) -> np.ndarray:
    """Flag a covariate's few extreme values, if their distance from the rest exceeds its range."""
    distinct, counts = np.unique(values, return_counts=True)
    flags, trimmed = np.zeros(values.size, bool), min(HANDFUL, (distinct.size - 2) // 4)
    # A few levels, as of a dose, may be spaced in any way.
    reach = 1 if distinct.size > 4 * HANDFUL else 10
    for sign in (1, -1):
        falling, copies = sign * distinct[::-sign], counts[::-sign].cumsum()
        for count in range(1, min(HANDFUL + 1, distinct.size - 1 - trimmed)):
            gap, rest = falling[count - 1] - falling[count], falling[count] - falling[-1 - trimmed]
            if gap > reach * rest and copies[count - 1] <= values.size / 4:
                flags |= sign * values > falling[count]
    return flags
