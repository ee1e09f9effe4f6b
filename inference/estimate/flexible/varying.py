"""From a design and columns to the likelihood of a varying rate."""

import numpy as np

from ...data.cells import Capacity, PaddedCells
from ...data.columns import Columns
from ...data.design import Design
from ...data.entries import entries_of
from ...data.request import Request
from ...data.resolution import Tally
from ...instruments.instrument import Instrument
from ...likelihood.varying import VaryingProblem, VaryingRate, Weights

WIDEST_EFFECT = 2.0  # the sd of the prior on a term's sd


def padded_rows(values: np.ndarray, fill: float | None = None) -> np.ndarray:
    """Pad to one of a few sizes, so that records share compilations.

    The last row is repeated, or with a `fill` there are zeros.
    """
    size = len(values)
    unit = max(1 << max(size.bit_length() - 2, 0), 16)
    widths = [(0, -size % unit)] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, widths, "edge") if fill is None else np.pad(values, widths)


def varying_rate(request: Request, design: Design) -> VaryingRate:
    own = next((trend for trend in request.trends if trend.function), None)
    return VaryingRate(
        padded_rows(design.times),
        padded_rows(design.shares, 0),
        {name: padded_rows(basis) for name, basis in design.bases.items()},
        padded_rows(design.time_of_row),
        {name: padded_rows(values) for name, values in design.covariates.items()},
        own.function if own else None,
        tuple(own.parameters([*request.fixed, *request.priors]) if own else ()),
    )


def varying_problem(
    request: Request,
    columns: Columns,
    instrument: Instrument,
    design: Design,
    rate: VaryingRate,
    nodes: int,
) -> VaryingProblem:
    capacity = instrument.capacity
    padded, parts, first = {}, [], 0
    for kind, (shared, period, cell, weight) in sorted(entries_of(request, columns).items()):
        rows = (design.row_of_remainder if kind == "remainder" else design.row_of_period)[period]
        if kind in ("idle", "cycle") and design.live.period.size:
            # The hazard, from two more cells, times the live time that each row was given too much.
            ends = _hazard_probes(columns[kind].lengths, columns[kind].step)
            live, index = design.live, shared.low.size
            shared = shared._replace(
                low=np.append(shared.low, ends), high=np.append(shared.high, [np.inf] * 2)
            )
            excess = np.bincount(
                design.row_of_period[live.period], live.length, design.exposure.size
            )
            excess = (excess - live.by_row) / (ends[1] - ends[0])
            rows = np.concatenate([rows, *[np.arange(excess.size)] * 2])
            cell = np.concatenate([cell, np.repeat([index, index + 1], excess.size)])
            weight = np.concatenate([weight, excess, -excess])
        numbered = shared._replace(weight=np.arange(1.0, shared.low.size + 1))
        padded[kind] = own = PaddedCells.of(numbered, Capacity(min(capacity.points, 128), 32))
        place = np.argsort(np.where(own.weight > 0, own.weight, np.inf))
        parts.append((rows, first + place[cell], weight))
        first += own.weight.size
    row, cell, weight = map(np.concatenate, zip(*parts, strict=True))
    count = rate.time_of_row.size
    if count * first < max(20 * row.size, 1e6):
        weights = Weights(
            np.bincount(row * first + cell, weight, count * first).reshape(count, first)
        )
    else:
        weights = Weights(padded_rows(weight, 0), padded_rows(row), padded_rows(cell))
    counts = np.bincount(design.row_of_period, minlength=count).astype(float)
    records = padded_rows(design.record_of_row)
    return VaryingProblem(
        instrument, padded, weights, rate, counts, records, int(records.max()) + 1, nodes
    )


def _hazard_probes(lengths: Tally, step: float) -> np.ndarray:
    low, high = lengths.quantile(np.array([0.5, 0.9]))
    return np.array([low, max(high, low + step, low * (1 + 1e-3))]) + step / 2
