"""The columns of a request: its data, with the step of the rounding and the floors."""

import math
from dataclasses import replace

import numpy as np

from ..periods import KINDS, LENGTHS
from ..periods.summaries import Histogram
from .column import Column
from .request import Request
from .resolution import Tally, find_step, tally

# Noise can close a short period, and instruments differ in what they record then. Periods longer
# than this many sd come out the same whatever they do.
SAFE_SDS = 3.0
Columns = dict[str, Column]


def make_columns(request: Request) -> Columns:
    periods, columns = request.periods, {}
    tick, first = request.ticks.step, 0
    for kind in LENGTHS:
        lengths, censored = getattr(periods, kind), getattr(periods, f"{kind}_censored")
        if kind in periods.histograms:
            columns[kind] = _from_histogram(kind, periods.histograms[kind], tick)
        elif lengths.size:
            whole = tally(lengths[~censored])
            step = tick or (find_step(whole) if request.step is None else request.step)
            # The grids refuse inputs whose density jumps, and a parameter may move those jumps.
            coarse = bool(request.model.laws) and not request.model.suits_grids
            # A run that was cut off has at least its samples, not more than those.
            cut = tally(lengths[censored] - tick / 2)
            columns[kind] = Column(kind, whole, step, cut, coarse=coarse)
            if request.truncation:
                rooms = request.truncation.rooms[first : first + lengths.size] - tick / 2
                columns[kind] = replace(columns[kind], truncated=(lengths, rooms))
            first += lengths.size
        if tick and kind in columns and kind != "cycle":
            columns[kind] = columns[kind].above(tick / 2)
    if request.step is None and not tick and len(columns) == 2:
        columns = _share_step(columns)
    if request.false_gaps and "idle" in columns:
        columns["idle"] = columns["idle"].above(request.false_gaps)
    for kind, least in request.thresholds.items():
        if kind in columns:
            # A cell that the threshold cuts through is only partly seen.
            margin = columns[kind].step / 2 * (columns[kind].edges is None and not tick)
            columns[kind] = columns[kind].above((least + margin) * (1 - 1e-9))
            if not columns[kind].lengths.values.size:
                raise request.error(f"no whole {kind} period is as long as --min-{kind} {least:g}")
    if request.uses_customers:
        whole, cut = (tally(periods.customers[periods.busy_censored == flag]) for flag in (0, 1))
        cut = Tally(cut.values - 0.5, cut.weights)
        columns["customers"] = Column("customers", whole, 1.0, cut, discrete=True)
    return columns


def usable(request: Request, columns: Columns, noise: float | None) -> Columns:
    """Without the shortest periods, whose fate depends on the instrument."""
    kept = {}
    for kind, column in columns.items():
        has_edge = kind == request.main and request.edge is not None
        least = request.thresholds.get(kind, 0.0)
        # A threshold on the measured length needs no margin. Lengths then end right at it.
        on_measured = kind == "busy" and least and _ends_at(request, column, least)
        closes = noise and request.noise_on_edges and not request.is_recorded
        if closes and (kind == "idle" or (request.truncation and not has_edge)):
            # A period that the noise closes is not there, so the rest need no margin.
            column = column.above(max(least, column.step / 2, 1e-9 * column.mean))
        elif noise and kind == "customers" and request.noise_on_edges:
            continue
        elif noise and kind != "customers" and not on_measured and (least or not has_edge):
            # Rounded up, so that the last digits of a fitted noise decide no period's fate.
            rounded = column.mean * 1.15 ** math.ceil(math.log(noise / column.mean, 1.15))
            column = column.above(least + SAFE_SDS * request.fixed.get("noise", rounded))
        elif kind in KINDS and not has_edge and _lacks_zeros(column):
            column = column.above(column.step / 2)
        if column.lengths.values.size:
            kept[kind] = column
    if not kept.keys() & set(LENGTHS):
        raise request.error("every period is lost in the noise")
    return kept


def _ends_at(request: Request, busy: Column, least: float) -> bool:
    whole = request.periods.busy[~request.periods.busy_censored]
    reach = request.fixed.get("noise", least / 20) + busy.step
    return not whole.size or least <= whole.min() < least + reach


def _lacks_zeros(column: Column) -> bool:
    """Few instruments record a period that rounds to nothing."""
    return column.edges is None and 0 < 0.6 * column.step < column.lengths.values[0]


def _from_histogram(kind: str, histogram: Histogram, tick: float) -> Column:
    edges, counts = histogram.edges, histogram.counts
    widths = np.diff(edges)
    ends = np.where(edges[1:] < np.inf, edges[1:], edges[-2] + 2 * widths[-2])
    middles = (edges[:-1].clip(0) + ends) / 2
    step = float(widths.min())
    # An atom on an edge must fall on the closed side, whatever its last digit.
    moved = edges + 1e-9 * step * np.where((histogram.closed == "right") & (edges > 0), 1, -1)
    if tick:  # a bin holds whole runs
        moved = tick * (np.floor(moved / tick) + 0.5)
        middles = (moved[:-1] + np.where(moved[1:] < np.inf, moved[1:], ends + tick)) / 2
    lengths = Tally(middles, counts).where(counts > 0)
    return Column(kind, lengths, step, floor=moved[0] if edges[0] > 0 else None, edges=moved)


def _share_step(columns: Columns) -> Columns:
    """Busy periods that nearly all lie on the atom cannot show a step; the idle ones can."""
    busy, idle = columns["busy"], columns["idle"]
    if busy.lengths.values.size > 3 or busy.step or idle.edges is not None:
        return columns
    return columns | {"busy": replace(busy, step=idle.step)}
