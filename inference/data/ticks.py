"""Allow for lengths that are runs of samples: a trace, pixels, or times on a coarse clock."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.wording import counted
from ..periods import Periods
from .outliers import place_of
from .request import Request, Ticks
from .resolution import Tally, find_step, tally
from .timeline import BUSY, IDLE, timeline_of

# About a third as many periods fall between ticks, unseen, as last one tick. If fewer than
# NOTICEABLE · √(number of periods) last one tick, ignoring that moves no estimate by 0.15 sd.
NOTICEABLE = 0.4
CELLS_PER_PERIOD = 12  # grid cells in the shorter of the typical busy and idle periods
LATTICES = (512, 4096)
MAX_LATTICE = 2**16
OFF_TICK = 0.2  # in ticks: a length that is further from a whole number is no run of samples
MIN_TIES = 5  # ticks matter for cycles with no edge once a length occurs so often
# Numbers of ticks in a typical period. A correction of first order in the tick replaces the exact
# law above `FINE` if the exact law's grid would be large, and above `VERY_FINE` whenever the
# duration is fixed.
FINE, VERY_FINE = 8, 40


def with_ticks(request: Request) -> Request:
    """Return the request with its `ticks` if they matter, and with periods that are whole runs."""
    periods, recording, given = request.periods, request.periods.recording, request.sampled
    if periods.summaries or given == 0:
        return request
    if given is None and (request.step is not None or not recording.has_edges):
        return request
    tallies = {kind: _whole(periods, kind) for kind in periods._kinds}
    main = tallies.get("idle") or tallies.get("cycle") or tallies.get("busy")
    step = given or recording.sample_interval or (find_step(main) if main else 0.0)
    if not step:
        return request
    duration = None if periods.cycle.size else recording.event_duration
    # Events join as if they lasted a whole number of ticks.
    held = duration and step * max(math.floor(duration / step + 1e-6), 1)
    extra = held - duration if held and duration else 0.0
    tallies = {
        kind: Tally(tallied.values + (extra if kind == "busy" else -extra), tallied.weights)
        for kind, tallied in tallies.items()
    }
    for kind, tallied in tallies.items():
        misses = np.abs(tallied.values / step - np.round(tallied.values / step)) > OFF_TICK
        if misses.any() and given:
            raise request.error(
                f"a {kind} length of {tallied.values[misses][0]:g} is no whole number of samples "
                f"of {step:g}; give --sampled in the unit of the lengths"
            )
        if misses.any():
            return request
    summed = recording.has_summed_ends and "idle" in tallies and not given
    if summed and (request.model.has_one_server or _has_pile(tallies["idle"], step)):
        return _without_false_gaps(request, tallies["idle"], step)
    if not (given or _matter(request, tallies, step)):
        return request
    if request.method == "moments":
        if given:
            raise request.error("runs of samples spoil the moments; use the method nuts or map")
        return replace(request, cautions=(*request.cautions, _COARSE.format(step)))
    if tallies and not periods.cycle.size:
        request = replace(request, periods=_as_runs(request, step, extra))
    ticks = _lattice(request, step)._replace(duration=held if extra else None)
    if request.edge and request.edge.kind == "lattice" and not (ticks.cells or given):
        return replace(request, periods=periods)
    thresholds = {
        kind: step * (math.ceil(least / step - 1e-6) - 0.5)
        for kind, least in request.thresholds.items()
        if least > step * (1 + 1e-6)
    }
    return replace(request, ticks=ticks, thresholds=thresholds)


_COARSE = (
    "The clock's ticks of {:g} hide short periods, and the moments do not allow for that. "
    "Use the method nuts or map."
)


def hides_periods(tallies: list[Tally], step: float) -> bool:
    """Tell whether so many periods last one tick that others must have fallen between ticks."""
    short = sum(tallied.weights[tallied.values < 1.5 * step].sum() for tallied in tallies)
    return bool(are_many(short, max(tallied.weights.sum() for tallied in tallies)))


def are_many(short: Any, count: Any) -> Any:
    """Tell whether `short` periods of one tick, among `count`, imply that others went unseen."""
    return short > NOTICEABLE * np.sqrt(count) + 1


def _whole(periods: Periods, kind: str) -> Tally:
    """Tally the uncensored lengths of a kind."""
    lengths, censored, _, _ = periods._series(kind)
    return tally(lengths[~censored])


def _matter(request: Request, tallies: dict[str, Tally], step: float) -> bool:
    """Tell whether the ticks must be modelled, and cannot be treated as plain rounding."""
    if "cycle" in tallies:
        return bool(request.edge or tallies["cycle"].weights.max(initial=0) >= MIN_TIES)
    if hides_periods(list(tallies.values()), step):
        return True
    if not (request.edge and request.edge.kind == "atom" and "busy" in tallies):
        return False
    # A duration that is no whole number of ticks shows as two lengths.
    values = tallies["busy"].values
    first, second, *others = tallies["busy"].binned(values[:1] + step * np.arange(-0.5, 6))
    return bool(second > 3 + 5 * np.mean(others) or (first and second > 3 + 5 * max(others)))


def _has_pile(idle: Tally, step: float) -> bool:
    """Tell whether gaps of one tick are far more common than slightly longer ones."""
    first, *others = idle.binned(step * np.arange(0.5, 7))
    return bool(first > 5 + 3 * np.mean(others))


def _without_false_gaps(request: Request, idle: Tally, step: float) -> Request:
    """Close the gaps of one tick, which arise where a start and a length are each rounded."""
    line = timeline_of(request.periods)
    if line is None or not (false := (line.kind == IDLE) & (line.length < 1.5 * step)).any():
        return request
    note = (
        f"Closed {counted(false.sum(), 'gap')} of one tick, {step:g}, as rounding opens such gaps "
        "between jobs that follow on."
    )
    request = replace(request, periods=line.joined(false).as_periods(request.periods, note))
    longer = idle.where(idle.values > 1.5 * step)
    if not longer.values.size or not hides_periods([longer], 2.5 * step):
        return replace(request, false_gaps=1.5 * step)
    least = max(request.thresholds.get("idle", 0), 1.5 * step)
    return replace(request, thresholds=request.thresholds | {"idle": least})


def _as_runs(request: Request, step: float, extra: float) -> Periods:
    """Lengthen each busy period by `extra`, and remove the periods that cover no sample."""
    periods, notes = request.periods, []
    if not extra and all(periods._series(kind).lengths.min() > step / 2 for kind in periods._kinds):
        return periods
    if (line := timeline_of(periods)) is None:
        name = min(periods._kinds, key=lambda kind: periods._series(kind).lengths.min())
        place = place_of(periods, name, int(periods._series(name).lengths.argmin()))
        raise request.error(
            f"a run of samples cannot have the length 0, as in {place}; remove that, or if the "
            "lengths are rounded give --step"
        )
    is_busy = line.kind == BUSY
    line = line._replace(
        length=np.maximum(line.length + np.where(is_busy, extra, -extra), 0),
        start=line.start + np.where(is_busy, 0, extra),
    )
    if extra:
        notes.append(f"Each event was taken to cover whole ticks, and so {extra:+.3g} more.")
    for kind in (BUSY, IDLE):
        if (empty := (line.kind == kind) & (line.length < step / 2) & ~line.censored).any():
            line = line.joined(empty)
            if kind == BUSY:
                notes.append(f"Left out {counted(empty.sum(), 'busy period')} of length 0.")
    line = line.take(line.length > step / 2)
    return line.as_periods(periods, *notes)


def _lattice(request: Request, step: float) -> Ticks:
    """Size the grid for the exact law of sampled lengths: 0 cells if first order is enough."""
    periods, model = request.periods, request.model
    if not model.has_renewals or "cycle" in periods.counts:
        return Ticks(step)
    typical, longest = [], step
    for kind in ("busy", "idle"):
        lengths = periods._series(kind).lengths
        if bins := periods.histograms.get(kind):
            lengths = np.repeat(
                bins.edges[:-1].clip(step), np.ceil(bins.counts / bins.count * 999).astype(int)
            )
        if lengths.size:
            typical.append(np.median(lengths) if kind == "busy" else lengths.mean())
            longest = (
                max(lengths.max(), longest) * (2 if bins else 1) if kind == "busy" else longest
            )
    samples, fineness = round(longest / step) + 3, max(min(typical) / step, 1)
    needed = samples * math.ceil(CELLS_PER_PERIOD / fineness)
    if fineness > VERY_FINE and model.has_fixed_duration:
        return Ticks(step)
    if cells := next((size for size in LATTICES if needed <= size), 0):
        return Ticks(step, cells, samples)
    if fineness > FINE and not (request.edge and request.edge.kind == "lattice" and needed < 2**14):
        return Ticks(step)
    cells = min(1 << (needed - 1).bit_length(), MAX_LATTICE)
    return Ticks(step, cells, min(samples, cells // 2))
