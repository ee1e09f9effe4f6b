"""Counts per bin: check them, and sort the bins into groups that share one law.

A bin is held as a "cycle" of its own width. `Recording.events` has its count, and `Recording.live`
any live time.
"""

from typing import NamedTuple

import numpy as np

from ..models.counters import RealCounter
from ..models.trends import HARMONICS, periodic_basis
from .clock import Clock
from .design import Design, Live, averaged, classes_of, covariate_columns
from .extremes import HANDFUL
from .request import Request
from .timeline import group_numbers, timeline_of

# From this mean count on, a bin's law is taken to be normal. Below it, the exact law is used.
LARGE_COUNT = 50
MAX_COUNT = 160  # the exact law's table ends here; higher counts have no chance anyway
# Bins whose widths are within WIDTH_RATIO share a variance. Bins with small counts are sorted by
# width into at most WIDTH_CLASSES classes, each with one exact law.
WIDTH_RATIO, WIDTH_CLASSES = 1.1, 48
# A trend's rate counts as constant within each of STRETCHES parts of the record, and each of PHASES
# parts of a periodic trend's cycle. The second numbers apply if several such divisions are
# combined. They are finer than for periods, since any change of the rate within a part would pass
# for scatter.
STRETCHES, PHASES = (2048, 256), (512, 96)
WILD_SDS = 7.0  # a count is suspect if it lies so many sd from its neighbours


class BinGroups(NamedTuple):
    """Groups of bins that share one record, one rate and nearly one width."""

    of_bin: np.ndarray  # each bin's group; `row` to `width_class` have a value for each group
    row: np.ndarray  # the group's row of the `Design`, which decides its rate
    record: np.ndarray
    size: np.ndarray
    width: np.ndarray  # the mean of the bins' widths
    total: np.ndarray  # of the counts
    width_class: np.ndarray  # an index into `class_widths`; -1 where counts are large
    class_widths: np.ndarray

    def summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_bin, values, self.size.size)

    def highest_count(self, counts: np.ndarray) -> int:
        """Return the size of the exact law's table, rounded up to avoid recompiling."""
        small = counts[self.width_class[self.of_bin] >= 0]
        return int(min(32 * (1 + (small.max(initial=0) + 1) // 32), MAX_COUNT))


def counts_of(request: Request) -> np.ndarray:
    counts = request.periods.recording.events
    assert counts is not None
    return counts


def check_bins(request: Request, least: int) -> None:
    """Refuse bins that are too few, and options that make no sense for them."""
    model, counts, live = request.model, counts_of(request), request.periods.recording.live
    is_known = live is not None or request.fixed.keys() >= set(model.parameters) - {"rate"}
    if counts.size < (least := 1 if is_known else least):
        raise request.error(
            f"too few bins: {counts.size}, and their scatter needs at least {least}; give the dead "
            "time with --fix duration=..., or a live time with --live"
        )
    if not counts.any():
        raise request.error("every bin is empty")
    unsuited = {
        "--noise": request.noisy,
        "--window": request.window,
        "--sampled": request.sampled,
        "a least or greatest length": request.thresholds or request.max_cycle,
        "a service law G": model.has_free_service,
        f"the method {request.method}": request.method in ("moments", "simulation"),
        f"{model.name}, which has no formula,": not model.laws,
    }
    for what, is_given in unsuited.items():
        if is_given:
            raise request.error(f"{what} does not apply to counts per bin")
    has_faults = isinstance(model, RealCounter) and not model.extends
    if live is not None and (has_faults or not model.has_renewals):
        raise request.error(
            "a live time gives the rate only for Poisson events, with no afterpulses or recovery"
        )


def bin_groups(request: Request, design: Design | None) -> BinGroups:
    """Group the bins by their row of the design, their record and their width."""
    widths, counts = request.periods.cycle, counts_of(request)
    rows = design.row_of_period if design else np.zeros(widths.size, int)
    records = group_numbers(request.periods) if request.vary else np.zeros(widths.size, int)
    coarse = np.round(np.log(widths.max() / widths) / np.log(WIDTH_RATIO))
    rough = classes_of([rows, records, coarse])[1]
    is_small = (averaged(counts, rough) < LARGE_COUNT)[rough]
    # Even steps in the root of the width add the same small share to every class's variance.
    fine = np.ceil(WIDTH_CLASSES * np.sqrt(widths / widths[is_small].max(initial=1e-300)) - 1e-9)
    width_class = np.full(widths.size, -1)
    width_class[is_small] = np.unique(fine[is_small], return_inverse=True)[1]
    first, of_bin = classes_of([rough, width_class + 1])
    return BinGroups(
        of_bin,
        rows[first],
        records[first],
        np.bincount(of_bin).astype(float),
        averaged(widths, of_bin),
        np.bincount(of_bin, counts),
        width_class[first],
        averaged(widths[is_small], width_class[is_small]) if is_small.any() else widths[:0],
    )


def bin_design(request: Request) -> Design:
    """Return the `Design` of a varying rate. Each bin of counts takes the rate at its middle."""
    periods, clock = request.periods, None
    widths, starts = periods.cycle, bin_starts(request)
    middles, keys, turns = starts + widths / 2, [np.zeros(widths.size)], {}
    if request.trends and (line := timeline_of(periods)):
        clock = Clock.of(request, line)
        turns = {name: (middles - clock.low) / period % 1 for name, period in clock.periods.items()}
        are_several = len(turns) + (clock.bins > 1) > 1
        keys += [np.floor(phase * PHASES[are_several]) for phase in turns.values()]
        if clock.bins > 1:
            shares = (middles - clock.low) / (clock.high - clock.low)
            keys[0] = np.floor(shares * STRETCHES[are_several])
    stretch = classes_of(keys)[1]
    times = averaged(middles, stretch)
    bases = clock.bases(times) if clock else {}
    for name, phase in turns.items():
        assert clock
        # A wide bin averages over a part of each harmonic.
        damping = np.sinc(np.arange(1, HARMONICS + 1) * np.median(widths) / clock.periods[name])
        bases[name] = periodic_basis(averaged(phase, stretch)) * np.tile(damping, 2)
    columns, means = covariate_columns(request)
    records = group_numbers(periods) if request.vary else np.zeros(widths.size, int)
    head, row = classes_of([stretch, records, _settings(request)])
    exposure, no_slots = np.bincount(row, widths), np.zeros(0, int)
    return Design(
        clock,
        no_slots,
        no_slots,
        times,
        np.bincount(stretch, widths) / widths.sum(),
        bases,
        stretch[head],
        {name: averaged(values, row) for name, values in columns.items()},
        records[head],
        exposure,
        row,
        row,
        Live(np.arange(widths.size), starts, widths, exposure, counts_of(request)),
        means,
        (starts, starts + widths),
    )


def bin_starts(request: Request) -> np.ndarray:
    """Return where each bin begins. Without a clock, a record's bins follow each other."""
    starts = np.zeros(request.periods.cycle.size)
    if line := timeline_of(request.periods):
        starts[line.source] = line.start
    return starts


def neighbours_of(request: Request) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of each pair of bins that touch, and differ in no covariate."""
    if not (line := timeline_of(request.periods)):
        return np.zeros(0, int), np.zeros(0, int)
    settings = _settings(request)[line.source]
    touch = line.follows[1:] & (settings[1:] == settings[:-1])
    return line.source[:-1][touch], line.source[1:][touch]


def wild_bins(request: Request) -> np.ndarray:
    """Return the indices of the few bins whose counts lie far from those beside them."""
    periods, counts = request.periods, counts_of(request)
    if counts.size < 4 * HANDFUL or not (line := timeline_of(periods)):
        return np.zeros(0, int)
    times = periods.cycle if periods.recording.live is None else periods.recording.live
    counts, times = counts[line.source], times[line.source].clip(1e-300)
    rates = np.maximum(counts / times, 1e-300)
    from scipy.ndimage import median_filter  # slow to import

    # A bin is compared with the nearer of the two sides, so that a step is no outlier.
    sides = [median_filter(rates, 5, mode="mirror", origin=side) for side in (-2, 2)]
    sides = [np.roll(sides[0], -1), np.roll(sides[1], 1)]
    misses = [
        2 * np.abs(np.sqrt(counts + 0.4) - np.sqrt(side_rates * times + 0.4))
        for side_rates in sides
    ]
    usual = max(1.0, float(np.quantile(misses[0], 0.9)) / 1.8)
    is_wild = np.minimum(*misses) > WILD_SDS * usual
    is_alone = line.firsts & line.lasts
    wild = np.sort(line.source[is_wild & ~is_alone])
    return wild if wild.size <= HANDFUL and not periods.covariates else wild[:0]


def _settings(request: Request) -> np.ndarray:
    """Number the combinations of the covariates' values."""
    columns = covariate_columns(request)[0].values()
    levels = [np.unique(values, return_inverse=True)[1] for values in columns]
    return classes_of([np.zeros(request.periods.cycle.size), *levels])[1]
