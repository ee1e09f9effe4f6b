"""Build the likelihood of a varying rate from a design and the measured columns."""

import numpy as np

from ...data.cells import Capacity, PaddedCells
from ...data.columns import Columns
from ...data.design import Design
from ...data.entries import entries_of
from ...data.request import Request
from ...data.resolution import Tally
from ...instruments.instrument import Instrument
from ...likelihood.problem import CellProblem
from ...likelihood.varying import VaryingProblem, VaryingRate, Weights
from ...models.model import Values
from ...runtime.batching import Kernel, gather
from ..modes.evaluate import log_cells

WIDEST_EFFECT = 2.0  # the prior sd of the log-rate's change for one sd of a linear term
# Weights are stored as a dense matrix if that is under `DENSE_RATIO` times as large as the list of
# entries, or has fewer than `DENSE_SIZE` elements.
DENSE_RATIO, DENSE_SIZE = 20, 1e6


def padded_rows(values: np.ndarray, fill: float | None = None) -> np.ndarray:
    """Pad to one of a few sizes, so that records share compilations.

    The last row is repeated, unless a value to `fill` with is given.
    """
    size = len(values)
    unit = max(1 << max(size.bit_length() - 2, 0), 16)
    widths = [(0, -size % unit)] + [(0, 0)] * (values.ndim - 1)
    if fill is None:
        return np.pad(values, widths, "edge")
    return np.pad(values, widths, constant_values=fill)


def varying_rate(request: Request, design: Design) -> VaryingRate:
    """Return the design's rate function, with its arrays padded."""
    user_trend = next((trend for trend in request.trends if trend.function), None)
    return VaryingRate(
        padded_rows(design.times),
        padded_rows(design.shares, 0),
        {name: padded_rows(basis) for name, basis in design.bases.items()},
        padded_rows(design.time_of_row),
        {name: padded_rows(values) for name, values in design.covariates.items()},
        user_trend.function if user_trend else None,
        tuple(user_trend.parameters([*request.fixed, *request.priors]) if user_trend else ()),
    )


def varying_problem(
    request: Request,
    columns: Columns,
    instrument: Instrument,
    design: Design,
    rate: VaryingRate,
    nodes: int,
) -> VaryingProblem:
    """Build the likelihood, with the laws solved at `nodes` rates."""
    capacity = instrument.capacity
    padded, parts, first = {}, [], 0
    for kind, (shared, period, cell, weight) in sorted(entries_of(request, columns).items()):
        rows = (design.row_of_remainder if kind == "remainder" else design.row_of_period)[period]
        if kind in ("idle", "cycle") and design.live.period.size:
            # Each period's term charges all its live time to one row, although it may span several.
            # Correct each row by the hazard times its excess live time. The hazard is the slope of
            # the log-survival between two extra cells.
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
        padded[kind] = cells = PaddedCells.of(numbered, Capacity(min(capacity.points, 128), 32))
        place = np.argsort(np.where(cells.weight > 0, cells.weight, np.inf))
        parts.append((rows, first + place[cell], weight))
        first += cells.weight.size
    row, cell, weight = map(np.concatenate, zip(*parts, strict=True))
    count = rate.time_of_row.size
    if count * first < max(DENSE_RATIO * row.size, DENSE_SIZE):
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


async def interpolation_shift(problem: VaryingProblem, values: Values) -> float:
    """Return about how many sd the interpolation between rates may move an estimate."""
    box, _ = problem.box(values, np)
    at_nodes = {**values, "rate": np.exp(box.nodes(problem.nodes)[:, 0])}
    # The laws come from the programs that the checks use, and are not compiled again.
    by_kind = await gather(
        log_cells(problem.observation, at_nodes, kind, cells.unpadded())
        for kind, cells in problem.cells.items()
    )
    is_used = CellProblem(problem.observation, problem.cells).weights > 0
    table = np.zeros((problem.nodes, is_used.size))
    table[:, is_used] = np.hstack(by_kind)
    # The last coefficient gives the rough error of each row's slope in the log-rate.
    errors = (await _series(problem, table))[:, -1] * problem.nodes / 4 / box.half
    return float(np.sqrt(np.sum(errors**2 / np.maximum(problem.counts, 1))))


_series = Kernel(VaryingProblem.series)


def _hazard_probes(lengths: Tally, step: float) -> np.ndarray:
    """Return two lengths, from whose log-survivals the hazard is found."""
    low, high = lengths.quantile(np.array([0.5, 0.9]))
    return np.array([low, max(high, low + step, low * (1 + 1e-3))]) + step / 2
