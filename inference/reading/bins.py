"""Reads counts per bin: each row is a stretch of time, with its number of recorded events."""

from typing import Any

import numpy as np

from ..periods.recording import Recording
from . import cells
from .clock import read_clock
from .clues import Candidates, Roles, is_ladder
from .groups import Groups
from .precision import Precision
from .table import Table
from .timeline import lengths_beside, read_timeline

# In a table of bins, a column gets a role if its name contains one of that role's words.
BIN_WORDS = {
    "live": {"live", "livetime"},
    "exposed": {"fracexp"},
    "length": {"real", "realtime", "timedel", "dwell", "gate", "width", "exposure", "duration"},
    "count": {"count", "counts", "cts", "events", "photons", "pulses", "n"},
    "rate": {"rate", "cps"},
}
DERIVED_WORDS = {"error", "err", "sd", "sigma", "background", "back", "corrected"}
SHARE_WORDS = {"fraction", "frac", "share", "deadc"}
JITTER = 0.05  # a step between times may differ from the usual one by this share
HINT = "if each row is a stretch of time with its number of events, give --binned"
RATE_TOLERANCE = 0.02  # a rate times its bin's width may miss a whole count by this much
COUNT_RTOL = 3e-7  # any count may miss by this share, a few rounding errors of float32
MIN_USUAL_SHARE = 0.5  # evenly spaced times have at least this share of usual steps
LIVE_RTOL = 1e-6  # a live time may exceed its bin's width by this share
MIN_CURVE_BINS = 20  # fewer bins are never refused as a light curve
MAX_TAIL_RATIO = 0.3  # a histogram's last tenth averages at most this share of its mean count


def find_bin_columns(table: Table, candidates: Candidates, free: list[int]) -> None:
    """Add to `candidates`, in place, the columns of a table of bins that may play each role.

    `free` lists the columns that no option names. Their roles are guessed from their names.
    """
    chosen = table.options.columns
    for unwanted in candidates.keys() - chosen.keys() - {"time", "start", "end"}:
        del candidates[unwanted]
    for index in free:
        words = set(table.words(index))
        role = next((role for role, known in BIN_WORDS.items() if words & known), None)
        role = "rate" if role == "count" and words & BIN_WORDS["rate"] else role
        if role and role not in chosen and not words & DERIVED_WORDS:
            candidates.setdefault(role, []).append(index)
    rest = [k for k in free if not any(k in indices for indices in candidates.values())]
    has_extra = len(rest) > (0 if candidates.keys() & {"count", "rate"} else 1)
    rising = [k for k in rest if not table.names[k] and is_ladder(table, k)]
    if has_extra and rising and not candidates.keys() & {"time", "start"}:
        candidates["time"], rest = rising[:1], [k for k in rest if k != rising[0]]
    if "count" in candidates:
        candidates.pop("rate", None)
    elif "rate" not in candidates and len(rest) == 1:
        candidates["count"] = rest
    if "start" in candidates and "time" not in chosen:
        candidates.pop("time", None)


def read_bins(table: Table, roles: Roles, groups: Groups) -> dict[str, Any]:
    """Return the fields of `Periods`, with the bins' widths as cycles and their counts."""
    counted = roles.get("count", roles.get("rate", 0))
    kept = ~np.isnan(cells.numbers(table, counted))
    for role in roles.keys() & {"length", "live", "exposed"}:
        kept &= cells.lengths(table, roles[role]) > 0
    table.note_rows(~kept, "Skipped {bin} with no count or no exposure")
    if not kept.any():
        raise table.error("no bin has both a count and an exposure")
    table.keep(kept)
    starts, widths, groups, unit = _layout(table, roles, groups.take(kept))
    if "exposed" in roles:
        widths = widths * cells.lengths(table, roles["exposed"])
    live = _live_times(table, roles, widths) if "live" in roles else None
    counts = cells.numbers(table, counted)
    cause = "is not a whole count; the fit needs the counts as recorded, before any correction"
    if "rate" in roles:
        counts = counts * widths
        cause = f"times its bin's width {cause}"
    is_whole = (
        np.abs(counts - counts.round())
        <= (RATE_TOLERANCE if "rate" in roles else 0.0) + COUNT_RTOL * counts
    )
    table.refuse(~is_whole | (counts < 0), counted, cause)
    recording = Recording(
        event_duration=table.options.event_duration, events=counts.round(), live=live
    )
    fields = {"cycle": widths, "cycle_start": starts, "unit": unit}
    return fields | groups.marks("cycle", np.arange(widths.size)) | {"recording": recording}


def _layout(
    table: Table, roles: Roles, groups: Groups
) -> tuple[np.ndarray | None, np.ndarray, Groups, str | None]:
    """Return the bins' starts, if the table has times, and their widths, records and unit."""
    given, place = table.bin_layout or (None, 0.0)
    given = table.options.sample_interval or given
    placed: Roles = {
        role: roles[role] for role in ("time", "start", "end", "date", "end_date") if role in roles
    }
    if not placed.keys() & {"time", "start"}:
        column = roles.get("length", None if given else roles.get("live"))
        if column is not None:
            return None, cells.lengths(table, column), groups, table.unit(column)
        if not given:
            raise table.error(
                "the bins' width is unknown; give --sample-interval, --length or --time"
            )
        return None, np.full(table.rows.size, given), groups, table.options.unit
    clock, groups, unit = read_timeline(table, placed, groups)
    first, rows = roles.get("time", roles.get("start", 0)), groups.order(clock.ticks[0])
    later = ~groups.firsts(rows)
    steps = clock.spaces(rows, ~later, since=0)[later]
    table.refuse(steps == 0, first, "is repeated; for separate records give --group", rows[later])
    if "length" in roles:
        widths, unit = lengths_beside(table, read_clock(table, first), first, roles["length"])
    elif "end" in roles:
        widths = clock.lengths(clock.ticks[1] - clock.ticks[0])
        table.refuse(widths <= 0, roles["end"], "gives a bin no width")
    else:
        widths = np.full(table.rows.size, given or _usual_step(table, steps))
    return clock.places(clock.ticks[0]) - place * widths, widths, groups, unit


def _usual_step(table: Table, steps: np.ndarray) -> float:
    """Return the bins' width as the usual step between their times. Some bins may be missing."""
    usual = float(np.quantile(steps, 0.5, method="lower")) if steps.size else 0.0
    is_usual = np.abs(steps - usual) <= JITTER * usual
    if not usual or is_usual.mean() < MIN_USUAL_SHARE or (steps < (1 - 4 * JITTER) * usual).any():
        raise table.error(
            "the times are not evenly spaced; give the widths with --length or --sample-interval"
        )
    width = float(f"{steps[is_usual].mean():.9g}")
    table.notes.append(f"Took each bin to last {width:.6g}, the usual step of the times.")
    return width


def _live_times(table: Table, roles: Roles, widths: np.ndarray) -> np.ndarray:
    """Return each bin's live time, from a column of times, fractions or percentages."""
    index = roles["live"]
    live, words = cells.lengths(table, index), set(table.words(index))
    if "%" in table.names[index] or "percent" in words:
        live = live / 100 * widths
    elif words & SHARE_WORDS:
        live = live * widths
    else:  # called only to refuse units that differ
        table.unit(
            index, *[roles[role] for role in ("length", "time", "start") if role in roles][:1]
        )
    slack = LIVE_RTOL * widths + Precision(live).jitter
    table.refuse(
        live > widths + slack, index, "is longer than its bin, which a live time cannot be"
    )
    return np.minimum(live, widths)


def refuse_light_curve(table: Table, edge: int, counts: np.ndarray) -> None:
    """Refuse a supposed histogram that looks like a light curve, that is, counts against time.

    The signs are that the column of bin edges, `edge`, is named like a time, and that the counts do
    not fall off towards the end.
    """
    is_named = table.options.columns.keys() & {"busy", "idle", "length", "start", "end"}
    if table.role(edge) != "time" or is_named or counts.size < MIN_CURVE_BINS:
        return
    if counts[-counts.size // 10 :].mean() > MAX_TAIL_RATIO * counts.mean():
        raise table.error(
            f"the counts do not die away as those of a histogram would; {HINT}, or else name the "
            "lengths with --length"
        )
