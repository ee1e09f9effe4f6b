"""Simulate whole records, as an instrument would give them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..models.model import Values
from ..periods import KINDS, Periods
from ..periods.recording import Recording
from .cycles import MAX_RUN, RateCurve, simulate_cycles, simulate_run
from .instrument import Cycles, Instrument

MAX_CUSTOMERS = 2**20  # in one busy period, which otherwise counts as endless
MAX_EMPTY_RUNS = 1000  # passes through a trend without any period, before giving up
PILOT = 4000  # cycles in a pilot run, whose mean length tells how many fill the bins
ROUND_OFF = 1e-9  # relative slack, so that round-off moves nothing across a window's or bin's end


class Window(NamedTuple):
    """The stretch of the clock in which each record is observed."""

    low: float
    high: float
    # The kind of period, if any, that a record must begin and end with, uncut by the window.
    whole_only: str | None


def recorded_cycles(
    instrument: Instrument, values: Values, count: int, rng: np.random.Generator
) -> Cycles:
    """Simulate until the instrument has recorded `count` cycles, and return those."""
    parts: list[Cycles] = []
    seed = int(rng.integers(2**32))
    while sum(part.size for part in parts) < count:
        cycles, endless = simulate_cycles(instrument, values, seed, len(parts), MAX_CUSTOMERS)
        parts.append(instrument.record(cycles, values, rng))
        if endless or not parts[-1].size:
            raise InputError("at these parameters periods do not end, or are never recorded")
    columns = zip(*parts, strict=True)
    return Cycles._make(
        None if column[0] is None else np.concatenate(column)[:count] for column in columns
    )


def placed_records(
    instrument: Instrument,
    values: Values,
    count: float,
    rng: np.random.Generator,
    window: Window | None,
    curve: RateCurve | None,
) -> Periods:
    """Simulate one or more records with about `count` busy periods or cycles, and their starts.

    With a `curve` of the rate, each record is one pass through its times.
    """
    if curve is None:
        cycles = recorded_cycles(instrument, values, max(round(count), 1), rng)
        if window is None:
            return _periods(*_in_turn(cycles, 0.0), None, None)
        kinds, starts, lengths = _in_turn(cycles, 0.0)
        # Lengths on ticks must not slip across a window's end by their last digit.
        width = window.high - window.low
        records = np.floor(starts / width + ROUND_OFF)
        starts = window.low + np.maximum(starts - records * width, 0)
        inner = (records > 0) & (records < records[-1])
        return _periods(kinds[inner], starts[inner], lengths[inner], records[inner], window)
    runs: list[tuple[np.ndarray, ...]] = []
    seed, made = int(rng.integers(2**32)), 0
    while made < max(count, 1):
        cycles, start = simulate_run(instrument, values, curve, seed, len(runs))
        cycles = instrument.record(cycles, values, rng) if cycles.size > 1 else cycles
        kinds, starts, lengths = _in_turn(cycles, start)
        runs.append((kinds, starts, lengths, np.full(kinds.size, len(runs) + 1)))
        if not (made := made + cycles.size) and len(runs) > MAX_EMPTY_RUNS:
            raise InputError("at these parameters hardly any period begins within the record")
    window = window or Window(curve[0][0], curve[0][-1], None)
    kinds, starts, lengths, records = map(np.concatenate, zip(*runs, strict=True))
    return _periods(kinds, starts, lengths, records, window)


def binned_record(
    instrument: Instrument,
    values: Values,
    count: int,
    width: float,
    rng: np.random.Generator,
    curve: RateCurve | None,
    has_live: bool,
    unit: str | None = None,
) -> Periods:
    """Simulate a counter's pulses in `count` bins, or in one pass through a rate `curve`."""
    bare, needed, start = replace(instrument, effects=()), 1.0, curve[0][0] if curve else 0.0
    if curve is None:  # the bins begin long after the first pulse
        pilot = recorded_cycles(bare, values, PILOT, rng)
        mean = np.mean(pilot.busy + pilot.idle)
        needed, start = 1.2 * count * width / mean + 2 * PILOT, rng.uniform(0.1, 0.5) * PILOT * mean
        if needed > MAX_RUN:
            raise InputError("so many bins of this width hold too many pulses to simulate")
    else:
        count = int(np.ptp(curve[0]) / width * (1 + ROUND_OFF))
    dead = placed_records(bare, values, needed, rng, None, curve)
    tags, edges = np.asarray(dead.busy_start), start + width * np.arange(count + 1)
    corners, totals = np.column_stack([tags, tags + dead.busy]), np.repeat(dead.busy.cumsum(), 2)
    live = width - np.diff(np.interp(edges, corners.ravel(), np.append(0, totals[:-1])))
    recording = Recording(
        events=np.diff(tags.searchsorted(edges)) * 1.0, live=live.clip(0) if has_live else None
    )
    starts = edges[:-1] if curve else width * np.arange(count)
    return Periods(cycle=np.full(count, width), cycle_start=starts, unit=unit, recording=recording)


def _in_turn(cycles: Cycles, start: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the kind, start and length of each period, in the order of time."""
    columns = [getattr(cycles, kind)[: cycles.size] for kind in cycles.kinds]
    lengths = np.column_stack(columns).ravel().clip(0)
    return np.tile(cycles.kinds, cycles.size), start + np.cumsum(lengths) - lengths, lengths


def _periods(
    kinds: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    records: np.ndarray | None,
    window: Window | None,
) -> Periods:
    """Gather periods into `Periods`, censoring or dropping those that the window cuts."""
    kept, cut = np.ones(kinds.size, bool), np.zeros(kinds.size, bool)
    if window:
        room = window.high - starts
        kept, cut = room > ROUND_OFF * (window.high - window.low), lengths >= room * (1 - ROUND_OFF)
        lengths = np.where(cut, room, lengths)
    if window and window.whole_only in KINDS:
        whole = kept & ~cut & (kinds == window.whole_only)
        kept = whole | (np.append(False, whole[:-1]) & np.append(whole[1:], False) & ~cut)
    fields: dict[str, Any] = {}
    for kind in np.unique(kinds).tolist():
        chosen = kept & (kinds == kind)
        fields |= {
            kind: lengths[chosen],
            f"{kind}_censored": cut[chosen],
            f"{kind}_start": starts[chosen],
        }
        fields[f"{kind}_group"] = None if records is None else records[chosen].astype(int)
    return Periods(**fields, recording=Recording(has_edges=True))
