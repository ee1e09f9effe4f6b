"""Censor or truncate the periods of records that were each observed in a window of time.

The likelihood is conditional on where a record's first period begins. So it assumes nothing of the
state at the window's start, and records that hold no period may be missing.
"""

import math
from dataclasses import replace

import numpy as np

from ..common.wording import counted
from ..periods import KINDS, LENGTHS
from .entries import offset_of
from .outliers import place_of
from .request import Request, Truncation
from .resolution import find_step, tally
from .timeline import BUSY, CYCLE, IDLE, Timeline, timeline_of, why_no_order

UNFILLED = 0.01  # lengths without starts must add up to the window's width, to within this share


def in_window(request: Request) -> Request:
    """Censor what the window's end cut off, or set a `truncation` if cut periods were dropped."""
    if request.window is None:
        return request
    (low, high), periods = request.window, request.periods
    if (line := timeline_of(periods)) is None:
        raise request.error(
            f"--window needs to know where periods lie, but {why_no_order(periods)}"
        )
    slack = 1e-9 * (high - low) + 4 * np.spacing(max(abs(low), abs(high)))
    if not periods._is_placed:
        if np.abs(line.end[line.lasts] - (high - low)).max() > UNFILLED * (high - low):
            raise request.error(
                "--window needs starts, since the lengths of a record do not fill the window"
            )
        line = line._replace(start=line.start + low, censored=line.lasts)
    if (outside := (line.end < low - slack) | (line.start > high + slack)).any():
        raise request.error(
            f"a period at {line.start[outside][0]:.12g} lies outside the window from {low:.12g} to "
            f"{high:.12g}; give --window on the clock of the file"
        )
    if request.by_rows:
        last = line.take(line.kind == BUSY)
        last = last.take(last.lasts & (last.start < high))
        rest = last._replace(
            kind=0 * last.kind + IDLE, length=high - last.start, censored=last.start < high
        )
        line = Timeline._make(map(np.append, line, rest))
        note = "The time after each record's last arrival counts as censored."
        return replace(request, periods=line.as_periods(periods, note))
    has_events = periods.recording.event_duration or line.kind[0] == CYCLE
    reaches = line.lasts & (line.censored | (line.end >= high - slack))
    running = (line.start <= low + slack) & line.firsts & (not has_events)
    touch = _more_than_chance(line, reaches.sum(), running.sum())
    if touch and not has_events and _too_few_were_cut(line, high - low, reaches, running):
        return in_window(_without_touching(request, line, reaches | running))
    if has_events or touch:
        line = line._replace(censored=line.censored | (line.end >= high - slack))
        return _censored(request, line, running, "Periods that the window cut are censored.")
    last_kinds = np.append(line.kind[line.lasts], line.kind[line.firsts])
    if last_kinds.min() < last_kinds.max():
        # Records begin and end with either kind, so only the period that was cut is missing. A
        # record's first period is then kept only if short enough, so it is left out as biased.
        note = "The period that the window's end cut counts as censored."
        return _censored(request, line, line.firsts, note)
    return _truncated(request, line, KINDS[last_kinds[0]])


def _more_than_chance(line: Timeline, *counts: int) -> bool:
    """Tell whether more periods touch a window's end than a coarse clock would explain."""
    step = find_step(tally(line.length[:20_000]))
    expected = line.lasts.sum() * step / (2 * line.length.mean())
    return bool(max(counts) > 1.2 * expected + 4 * math.sqrt(expected))


def _too_few_were_cut(line: Timeline, width: float, *touching: np.ndarray) -> bool:
    """Tell whether far more periods would touch the windows' ends, had the cut ones been kept."""
    is_listed = line.kind == np.bincount(line.kind[line.lasts]).argmax()
    expected = line.length[is_listed].sum() / width
    count = max(flags.sum() for flags in touching)
    return bool(count < min(expected / 4, expected - 3 * math.sqrt(expected)))


def _without_touching(request: Request, line: Timeline, touching: np.ndarray) -> Request:
    """Drop the periods that are `touching` a window's end, with their neighbouring gaps.

    The data lacks the other periods that the window cut, so these few must go too.
    """
    periods, first = request.given or request.periods, int(line.source[touching][0])
    where = ""
    if periods is request.periods:
        kind = LENGTHS[line.kind[touching][0]]
        where = f", first in {place_of(periods, kind, first - offset_of(request, kind))}"
    note = (
        f"Left out {counted(touching.sum(), 'period')} on the window's edge{where}, as the other "
        "periods that it cut are missing."
    )
    beside = (np.roll(touching, 1) & ~line.firsts) | (np.roll(touching, -1) & ~line.lasts)
    return replace(
        request, periods=line.take(~touching & ~beside).as_periods(request.periods, note)
    )


def _censored(request: Request, line: Timeline, unfair: np.ndarray, note: str) -> Request:
    """Censor each record at the window's end, and drop the `unfair` periods (a biased sample)."""
    assert request.window
    high = request.window[1]
    line = line._replace(
        length=np.where(line.censored, np.fmin(line.length, high - line.start), line.length)
    )
    last = line.take(line.lasts & ~line.censored)
    rest = last._replace(
        kind=np.where(last.kind == CYCLE, CYCLE, BUSY + IDLE - last.kind),
        start=last.end,
        length=high - last.end,
        censored=np.ones(last.kind.size, bool),
        customers=np.ones(last.kind.size),
    )
    line = Timeline._make(map(np.append, line.take(~unfair), rest))
    line = line.take(np.lexsort((line.start, line.record)))
    notes = [note]
    if unfair.any():
        notes.append(f"Left out the first period of {counted(unfair.sum(), 'record')}.")
    line = line.take(~line.censored | (line.length > 0))
    return replace(request, periods=line.as_periods(request.periods, *notes))


def _truncated(request: Request, line: Timeline, kind: str) -> Request:
    """Note how long each period could have been and still have ended within the window."""
    assert request.window
    high = request.window[1]
    # A gap is in the data only if the period after it is whole.
    after = np.where(line.kind == KINDS.index(kind), 0, np.roll(line.length, -1))
    rooms = np.empty(line.kind.size)
    rooms[line.source] = high - line.start - after
    truncation = Truncation(
        kind, rooms, line.source[line.firsts], line.source[line.lasts], high - line.end[line.lasts]
    )
    return replace(request, truncation=truncation)
