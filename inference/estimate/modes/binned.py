"""Build the likelihood of counts per bin, and find its mode for a constant rate."""

import math

import numpy as np

from ...data.bins import BinGroups, bin_groups, counts_of, neighbours_of
from ...data.counters import guesses_from_cycles
from ...data.design import Design
from ...data.measurement_models import MeasurementModel
from ...data.request import Request, Setup
from ...data.resolution import find_step, tally
from ...data.timeline import group_numbers
from ...instruments.row import make_instrument
from ...likelihood.bins import BinProblem, CountProblem, LiveProblem, SmallCounts
from ...likelihood.posterior import Posterior
from ...likelihood.varying import VaryingRate
from ..flexible.varying import padded_rows
from ..prepared import PreparedFit
from .search import Mode, newton_refine
from .starts import modes_of_posterior, secondary_modes_of, space_of

LOST_SHARES = (0.01, 0.9)  # limits of the first guess at the share of time that is dead
FIRST_REACH = 0.25  # half the range around a record's rough log-rate, beyond its counting error
STEP_SAMPLE = 20_000  # live times from which their rounding step is found
MAX_OFF_LATTICE = 0.2  # in steps: a live time further from the lattice rules out rounding
# For a paralysable counter, the first guess at the share of time that is dead is at most this.
MAX_PARALYSABLE_LOSS = 0.6
MAX_SQUARED_SCORE = 25  # caps one pair of neighbours' part in the rough Fano factor


async def fit_bins(request: Request) -> PreparedFit:
    """Fit a constant rate to the bins.

    If the rate varies, such a fit would mislead, so the result stays at a rough start.
    """
    start, *other_starts = _guesses(request)
    measurement = MeasurementModel({}, start, other_starts)
    space = space_of(request, measurement)
    posterior = Posterior(space, bin_problem(request))
    instrument = make_instrument(request.model, Setup(is_recorded=True), None)
    if request.vary or request.rate_varies:
        counts = counts_of(request)
        sds = [
            1 / math.sqrt(counts.sum() if name == "rate" else counts.size) for name in space.names
        ]
        mode = Mode(space.coordinates(start), np.diag(sds))
        return PreparedFit(request, measurement, instrument, posterior, mode)
    local_modes = await modes_of_posterior(request, posterior, measurement)
    mode = await newton_refine(posterior, local_modes[0])
    secondary_modes = secondary_modes_of(space, local_modes)
    return PreparedFit(
        request, measurement, instrument, posterior, mode, secondary_modes=secondary_modes
    ).moved(mode)


def bin_problem(
    request: Request, design: Design | None = None, rate: VaryingRate | None = None
) -> BinProblem:
    """Build the likelihood of the bins: with their live times if known, else of counts alone."""
    groups, counts = bin_groups(request, design), counts_of(request)
    widths, live = request.periods.cycle, request.periods.recording.live
    rows, records = padded_rows(groups.row), padded_rows(groups.record)
    common = (
        rate,
        rows,
        records,
        padded_rows(groups.total, 0),
        request.model,
        int(records.max()) + 1,
    )
    ends = 2.0 - np.bincount(np.concatenate(neighbours_of(request)), minlength=counts.size)
    if live is not None:
        rounding = np.full(live.size, live_time_step(request) ** 2 / 12)
        live, dead, ends, rounding = (
            padded_rows(groups.summed(per_bin), 0)
            for per_bin in (live, widths - live, ends, rounding)
        )
        fits_dead_time = request.has_main and bool(
            set(request.model.busy_only) - request.fixed.keys()
        )
        return LiveProblem(*common, live, dead, ends, rounding, fits_dead_time)
    residuals = counts - widths * (groups.total / groups.size / groups.width)[groups.of_bin]
    extra = np.zeros(groups.size.size)
    if request.bin_variances is not None:
        alone, in_run = request.bin_variances
        extra = 1 / groups.summed(in_run + (alone - in_run) * ends / 2) - 1 / groups.summed(alone)
    return CountProblem(
        *common,
        padded_rows(groups.size, 0),
        padded_rows(groups.width),
        padded_rows(groups.size * (groups.width_class < 0), 0),
        padded_rows(np.sqrt(groups.summed(residuals**2) / groups.size), 0),
        padded_rows(extra, 0),
        _small_counts(groups, counts),
    )


def live_time_step(request: Request) -> float:
    """Return the step to which the live times are rounded, or 0."""
    live = request.periods.recording.live
    assert live is not None
    # Bins that hold only whole dead periods have live times one dead time apart, which can look
    # like rounding. So accept the step only if all sampled live times lie on it.
    step = find_step(tally(sample := live[:STEP_SAMPLE]))
    cells = (sample - sample[0]) / (step or 1)
    return step if np.abs(cells - cells.round()).max() < MAX_OFF_LATTICE else 0.0


def _small_counts(groups: BinGroups, counts: np.ndarray) -> SmallCounts | None:
    """Tally the counts of the groups that use the exact law. Return None if there are none."""
    if not groups.class_widths.size:
        return None
    size, is_small = groups.highest_count(counts), groups.width_class[groups.of_bin] >= 0
    keys = groups.of_bin * size + counts.clip(max=size - 1).astype(int)
    keys, weights = np.unique(keys[is_small], return_counts=True)
    group, count = np.divmod(keys, size)
    # Pad to at least `size` entries, the most that one group can have, so that similar records
    # share a compilation.
    group, cell = (
        np.pad(indices, (0, max(size - keys.size, 0)), "edge")
        for indices in (group, groups.width_class[group] * size + count)
    )
    weights = np.pad(weights.astype(float), (0, group.size - keys.size))
    return SmallCounts(
        groups.class_widths, padded_rows(group), padded_rows(cell), padded_rows(weights, 0), size
    )


def rough_rate_ranges(pooled: PreparedFit) -> np.ndarray:
    """Return where each record's log-rate lies, in the shape (records, low and high)."""
    request, at = pooled.request, pooled.measurement.start
    periods, numbers = request.periods, group_numbers(request.periods)
    counts = np.bincount(numbers, counts_of(request)) + 0.5
    if periods.recording.live is None:
        recorded = counts / np.bincount(numbers, periods.cycle)
        dead = request.model.traffic(at)[1] / at["rate"]
        rates = recorded / (1 - np.minimum(recorded * dead, LOST_SHARES[1]))
    else:
        rates = counts / np.bincount(numbers, periods.recording.live).clip(1e-300)
    return np.log(rates)[:, None] + (FIRST_REACH + 3 / np.sqrt(counts))[:, None] * [-1, 1]


def _guesses(request: Request) -> list[dict[str, float]]:
    """Find starts from the mean count and the share of the time that is dead."""
    model, periods, counts = request.model, request.periods, counts_of(request)
    mean, live = periods.cycle.sum() / counts.sum(), periods.recording.live
    if live is not None:
        idle = max(live.sum() / counts.sum(), 1e-6 * mean)
        guesses = model.guesses(
            {"busy": max(mean - idle, 1e-9 * mean), "idle": idle}, request.fixed
        )
        return guesses[:1] if model.has_closed_form else guesses
    dead = (
        request.fixed.get("duration")
        or request.fixed.get("service_mean")
        or _rough_dead_time(request)
    )
    lost = min(dead / mean, LOST_SHARES[1])
    if model.is_paralysable:  # its dead periods are longer than the dead time
        lost = min(lost * (1 + lost), MAX_PARALYSABLE_LOSS)
    return guesses_from_cycles(request, mean, (1 - lost) * mean, {})


def _rough_dead_time(request: Request) -> float:
    """Guess the dead time from the scatter between neighbouring bins, which a trend leaves alone.

    For the dead time p and the recorded rate m, variance over mean is about 1 − 2mp.
    """
    counts, widths = counts_of(request), request.periods.cycle
    left, right = neighbours_of(request)
    if not (counts[left] + counts[right]).any():
        return LOST_SHARES[0] * widths.sum() / counts.sum()
    both, shares = counts[left] + counts[right], widths[left] / (widths[left] + widths[right])
    ratios = (counts[left] - both * shares) ** 2 / (both * shares * (1 - shares)).clip(1e-300)
    rates = both / (widths[left] + widths[right])
    rate = rates @ rates / rates.sum()
    fano = np.average(ratios.clip(max=MAX_SQUARED_SCORE), weights=rates)
    lost = (1 - fano) / 2 if request.model.is_paralysable else 1 - math.sqrt(fano)
    return float(np.clip(lost, *LOST_SHARES)) / rate
