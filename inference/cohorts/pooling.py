"""Decide which records can be pooled to estimate the parameters that they share."""

import numpy as np

from ..common.errors import InputError
from ..data.applying import LENGTH_RANGE
from ..data.records import ALONE, Records
from ..data.request import Request
from .survey import survey

# A record needs this many lengths to show its rounding step reliably.
MIN_LENGTHS = 20
SAME_STEP = 1.3  # steps within this ratio count as those of one instrument


def poolable(common: Request, records: Records) -> np.ndarray:
    """Flag the records that can be pooled: all but those with a length too large to compute with.

    Raises: InputError: If the records are rounded differently, since the pool has one step.
    """
    kept = np.ones(len(records), bool)
    for kind, series in records.series.items():
        wild = np.flatnonzero(series.lengths >= LENGTH_RANGE[1])
        kept[records.offsets[kind].searchsorted(wild, "right") - 1] = False
    if common.step is None and common.sampled is None:
        _check_steps(common, records, kept)
    return kept


def _check_steps(common: Request, records: Records, kept: np.ndarray) -> None:
    """Refuse records that were rounded to clearly different steps."""
    steps = np.full(len(records), np.nan)
    is_long = kept & (records.widths(np.arange(len(records))) >= MIN_LENGTHS)
    for family in np.setdiff1d(records.families[is_long], ALONE):
        index = np.flatnonzero(is_long & (records.families == family))
        surveyed = survey(common, records, index)
        steps[index] = np.where(surveyed.is_fine, 0, surveyed.steps.max(1))
    if not (known := np.flatnonzero(~np.isnan(steps))).size:
        return
    # A short record's lengths may all be multiples of twice the step by chance, so the 5% and 95%
    # quantiles of the steps are compared, and not the extremes.
    finest, coarsest = np.quantile(steps[known], [0.05, 0.95], method="nearest")
    if coarsest > SAME_STEP * finest:
        coarse, fine = (records.labels[np.argmax(steps == step)] for step in (coarsest, finest))
        finer = f"to {finest:g}" if finest else "not at all"
        raise InputError(
            f"--share needs one instrument, but the record {coarse!r} is rounded to {coarsest:g} "
            f"and {fine!r} {finer}; fit them apart, or round all alike"
        )
