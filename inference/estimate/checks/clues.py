"""Signs in the lengths that they were not measured as the fit assumes.

The signs are numbers, for one record or many. `results/symptoms.py` turns them into sentences.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from ...data.column import Column
from ...data.request import Request
from ...data.rows import Rows
from ...data.ticks import are_many
from ...data.timeline import of_all_kinds, record_numbers
from ..prepared import PreparedFit

# There are too many tiny gaps if their count exceeds TINY_RATIO × expected + TINY_SDS × √expected +
# TINY_MARGIN.
TINY_RATIO, TINY_SDS, TINY_MARGIN = 2.5, 5, 2
MAX_TINY_SHARE = 0.2  # a tiny gap is shorter than this share of the mean gap
NEARLY_ALL = 0.98  # the lowest limit that holds this share of the largest excess is reported
# Rounding makes 0 of a third of the lengths up to one step. Runs of samples are never 0, so there
# only a wrong row can be, and at most this share is allowed.
MAX_ZERO_SHARE = 0.04
# A counter's edge counts as blurred if, of the first `EDGE_SPACINGS` spacings, any number in
# `FIRST_SPACINGS` is too wide at the level `BLUR_LEVEL`. That befalls about 0.7% of sharp edges.
EDGE_SPACINGS, FIRST_SPACINGS, BLUR_LEVEL = 80, np.array([2, 5, 12]), 0.002
MIN_RECORDS = 5  # for the test of short records
CORRELATION_SDS = 3  # that test's correlation must lie so many standard errors below 0


class Clues(NamedTuple):
    """The signs of a mismeasurement. Each field is 0 where there is no such sign."""

    tiny_gaps: Any = 0.0  # how many more tiny gaps there are than Poisson arrivals make
    tiny_limit: Any = 0.0  # the length below which those gaps lie
    short_gaps: Any = 0  # the number of gaps that are shorter than `min_idle`
    pixel: Any = 0.0  # the step, if the lengths look like runs of samples
    lacks_empty_periods: Any = False
    # If the long periods of many short records seem to be missing: the share that is lost.
    short_records: Any = 0.0
    edge_blur: Any = 0.0  # how far a counter's shortest cycles straggle below the others

    def has_any(self) -> Any:
        """Tell whether there is any sign, in one record or in each of many."""
        return np.any(self._replace(tiny_limit=self.tiny_gaps), 0)


def clues_of(fit: PreparedFit) -> Clues:
    """Look for the signs in the data of one fit."""
    request, raw = fit.request, {}
    if request.is_binned:
        return Clues()
    for kind in request.periods._kinds:
        series = request.periods._series(kind)
        raw[kind] = Rows.of(kind, series.lengths[None], series.censored[None])
    arrays = find_clues(request, fit.measurement.noisy, raw, fit.measurement.columns)
    clues = Clues._make(np.ravel(field)[0].item() for field in arrays)
    return clues._replace(short_records=_has_short_records(request) and _lost_share(request))


def find_clues(
    request: Request, noisy: bool, raw: Mapping[str, Rows], used: Mapping[str, Column | Rows]
) -> Clues:
    """Look for the signs in each record. `raw` has all lengths, and `used` those in the fit."""
    clues, idle = Clues(pixel=_pixel(request, raw, used)), raw.get("idle")
    step = used["idle"].step if "idle" in used else 0.0
    if idle and (least := request.thresholds.get("idle")):
        if "idle" in used and not (noisy or request.false_gaps > least):
            clues = clues._replace(short_gaps=idle.shorter_than(least * (1 - 1e-9) - step / 2))
    elif idle and request.model.has_renewals:
        excess, limit = _tiny_gaps(idle, step)
        clues = clues._replace(tiny_gaps=excess, tiny_limit=limit)
    if "busy" in raw and request.model.has_empty_periods and "busy" not in request.thresholds:
        clues = clues._replace(lacks_empty_periods=raw["busy"].shortest > 0)
    if "cycle" in raw and not noisy and _has_sharp_dead_time(request):
        clues = clues._replace(edge_blur=_edge_blur(raw["cycle"], used["cycle"].step))
    return clues


def _has_sharp_dead_time(request: Request) -> bool:
    """Tell whether the dead time is read from the shortest cycles, whose density must be flat."""
    edge, model = request.edge, request.model
    is_plain = model.has_renewals and not (model.options or request.thresholds)
    return bool(edge and edge.name not in request.fixed and is_plain)


def _edge_blur(cycles: Rows, step: float) -> np.ndarray:
    """Return how much wider each record's shortest cycles are spread than a sharp edge allows.

    At a sharp edge the spacings of the sorted cycles are exponential with one mean, once each is
    multiplied by the number of longer cycles (Rényi). An F test compares the first few with the
    next. The result is 0 unless it is significant, and where a clock's `step` hides the spacings.
    """
    left = cycles.count[:, None] - np.arange(1, EDGE_SPACINGS + 1)
    sums = np.cumsum(np.diff(cycles.lowest(EDGE_SPACINGS + 1)) * left, 1)
    firsts, others = sums[:, FIRST_SPACINGS - 1], EDGE_SPACINGS - FIRST_SPACINGS
    usual = (sums[:, -1:] - firsts) / others
    p_values = fdtrc(2 * FIRST_SPACINGS, 2 * others, firsts / FIRST_SPACINGS / usual)
    excess = (firsts - FIRST_SPACINGS * usual) / left[:, :1]
    is_blurred = (p_values < BLUR_LEVEL) & (step * left[:, :1] < usual)
    return np.where(is_blurred, excess, 0).max(1)


def _tiny_gaps(idle: Rows, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each record's excess of very short gaps, and the length below which they lie."""
    mean = idle.mean[:, None]
    limits = mean * np.geomspace(1e-5, 0.1, 17)
    limits = step * (np.floor(limits / step) + 1.5) if step else limits
    first = step / 2 * (idle.shortest[:, None] > 0)
    within = idle.shorter_than(limits)
    # Compare with the gaps that are just a little longer, which a varying rate would heap up too.
    beyond = idle.shorter_than(4 * limits) - within
    expected = (beyond + 1) * (limits - first) / (3 * limits)
    too_many = (within > TINY_RATIO * expected + TINY_SDS * np.sqrt(expected) + TINY_MARGIN) & (
        limits < MAX_TINY_SHARE * mean
    )
    excess = np.where(too_many, within - expected, 0)
    best = np.arange(len(excess)), np.argmax(excess >= NEARLY_ALL * excess.max(1, keepdims=True), 1)
    return excess[best], limits[best]


def _pixel(request: Request, raw: Mapping[str, Rows], used: Mapping[str, Column | Rows]) -> Any:
    """Return the rounding step if the lengths look like runs of samples, and else 0.

    Noise that the user did not ask for is no excuse, since such runs feign it.
    """
    if request.ticks.step or request.step is not None or request.sampled is not None:
        return 0.0
    rounded = [
        column
        for column in used.values()
        if column.step and column.edges is None and not column.discrete
    ]
    if request.thresholds or request.noisy or request.is_recorded or not rounded:
        return 0.0
    step = rounded[-1].step
    lacks_zeros = np.all([_lacks_zeros(raw[column.kind], step) for column in rounded], 0)
    short = sum(column.shorter_than(1.25 * step) for column in rounded)
    return step * (
        lacks_zeros & are_many(short, np.maximum(rounded[0].whole_count, rounded[-1].whole_count))
    )


def _lacks_zeros(lengths: Rows, step: float) -> np.ndarray:
    """Flag each record that has far fewer lengths of 0 than rounding would give."""
    zeros, up_to_one = lengths.shorter_than(step * np.array([[0.25, 1.25]])).T
    return zeros <= MAX_ZERO_SHARE * up_to_one


def _lost_share(request: Request) -> float:
    """Return the share of periods lost at the records' ends, at half a period for each."""
    return (
        np.unique(record_numbers(request.periods)).size / 2 / max(request.periods.counts.values())
    )


def _has_short_records(request: Request) -> bool:
    """Tell whether the records seem to be short windows that lost their cut periods.

    In such windows, the records with more periods have shorter ones.
    """
    periods = request.periods
    if request.window or not (periods._is_grouped or periods.recording.records):
        return False
    records, size = record_numbers(periods), max(periods.counts.values())
    counts = np.bincount(records)
    number = np.count_nonzero(counts)
    # Each record loses about half a period. That bias matters only if there are at least √(number
    # of periods) records.
    if (
        number < max(MIN_RECORDS, math.sqrt(size))
        or of_all_kinds(periods, "_censored").sum() > number / 2
    ):
        return False
    # Skip records of one or two periods, whose mean mixes busy and idle periods differently.
    totals, counts = np.bincount(records, of_all_kinds(periods))[counts > 2], counts[counts > 2]
    means = totals / counts
    if counts.size < MIN_RECORDS or not (counts.std() and means.std()):
        return False
    return bool(
        np.corrcoef(np.log(counts), np.log(means))[0, 1] * math.sqrt(counts.size)
        <= -CORRELATION_SDS
    )
