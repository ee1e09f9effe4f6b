"""Build a request's `Column` for each kind of length, with its rounding step and its floor."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..periods import KINDS, LENGTHS
from ..periods.summaries import Histogram
from .column import Column
from .request import Request
from .resolution import Tally, find_step, tally
from .rows import Rows

# Noise can shrink a short period to nothing, and instruments differ in what they record then.
# Periods longer than this many noise sd are recorded alike by all.
SAFE_SDS = 3.0
NOTCH = 1.15  # a fitted noise is rounded up to a grid with this ratio before it sets a floor
ROUNDS_TO_NOTHING = 0.6  # in steps: a length up to this counts as rounded to 0
FEW_VALUES = 3  # so few distinct lengths cannot show a step
Columns = dict[str, Column]
# The lengths of one record, or those of many. Decisions that take either are written only once.
Lengths = TypeVar("Lengths", Column, Rows)


def make_columns(request: Request) -> Columns:
    """Return a `Column` for each kind of length in the data. Counts per bin have none."""
    periods = request.periods
    columns: Columns = {}
    if request.is_binned:
        return {}
    tick, first = request.ticks.step, 0
    for kind in LENGTHS:
        lengths, censored, _, _ = periods._series(kind)
        if kind in periods.histograms:
            columns[kind] = _from_histogram(kind, periods.histograms[kind], tick)
        elif lengths.size:
            whole = tally(lengths[~censored])
            step = tick or (find_step(whole) if request.step is None else request.step)
            # The grids refuse inputs whose density jumps, and a parameter may move those jumps.
            coarse = bool(request.model.laws) and not request.model.suits_grids
            # A censored run of n samples means at least n, so its bound is n − 1/2 ticks.
            cut = tally(lengths[censored] - tick / 2)
            zeros = kind == "busy" and request.model.has_empty_periods
            columns[kind] = Column(kind, whole, step, cut, coarse=coarse, has_zero_atom=zeros)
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


def usable(request: Request, columns: dict[str, Lengths], noise: Any) -> dict[str, Lengths]:
    """Leave out the shortest periods, which instruments record in different ways.

    `noise` is the noise's sd, in each record if there are many; or None if there is no noise.
    """
    kept, noisy = {}, noise is not None
    moves_gaps = noisy and request.noise_source != "diameters"
    for kind, column in columns.items():
        has_edge = kind == request.main and request.edge is not None
        least = request.thresholds.get(kind, 0.0)
        # A threshold on the measured length needs no margin. Lengths then end right at it.
        on_measured = kind == "busy" and least and _ends_at(request, column.step, least)
        closes = noisy and request.noise_on_edges and not request.is_recorded
        floor: Any = -np.inf
        if closes and (kind == "idle" or (request.truncation and not has_edge)):
            # With noise on the edges, a period that shrinks to nothing is simply absent, so the
            # floor needs no margin of `SAFE_SDS`.
            floor = np.maximum(max(least, column.step / 2), 1e-9 * column.mean)
        elif noisy and kind == "customers" and request.noise_source != "lengths":
            continue
        elif moves_gaps and kind != "customers" and not on_measured and (least or not has_edge):
            # Rounded up, so that the last digits of a fitted noise do not decide what is kept.
            notches = np.ceil(np.log(noise / column.mean) / np.log(NOTCH))
            floor = least + SAFE_SDS * request.fixed.get("noise", column.mean * NOTCH**notches)
        elif kind in KINDS and not has_edge and column.edges is None and column.step:
            # Few instruments record a period that rounds to nothing.
            floor = np.where(
                column.shortest > ROUNDS_TO_NOTHING * column.step, column.step / 2, floor
            )
        if np.any((column := column.above(floor)).whole_count):
            kept[kind] = column
    if not kept.keys() & set(LENGTHS):
        raise request.error("every period is lost in the noise")
    return kept


def _ends_at(request: Request, step: float, least: float) -> bool:
    """Tell whether the shortest whole busy period lies just above the threshold `least`."""
    whole = request.periods.busy[~request.periods.busy_censored]
    reach = request.fixed.get("noise", least / 20) + step
    return not whole.size or least <= whole.min() < least + reach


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
    """Give busy periods the idle ones' step, if they have too few distinct values to show one."""
    busy, idle = columns["busy"], columns["idle"]
    if busy.lengths.values.size > FEW_VALUES or busy.step or idle.edges is not None:
        return columns
    return columns | {"busy": replace(busy, step=idle.step)}
