"""Cox–Snell residuals (each length's cumulative hazard), for periods whose laws differ.

If the model is right they are standard exponential, at any rate and under any truncation. A length
that stands for an interval or an atom gets a random place within it.
"""

import numpy as np

from ...data.column import Column
from ...data.entries import nodes_of, offset_of
from ...data.resolution import place_on
from ...runtime.batching import gather
from ..modes.evaluate import log_cells
from ..prepared import PreparedFit

RATES = 24  # rates at which the cumulative hazard is tabulated


async def residuals_of(fit: PreparedFit, rates: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return the residuals by kind, with NaN for a period that the fit does not use.

    `rates` holds each period's rate, concatenated over the kinds of period.
    """
    columns = [column for kind, column in fit.measurement.columns.items() if kind != "customers"]
    by_column = await gather(_residuals(fit, column, rates) for column in columns)
    return {column.kind: residuals for column, residuals in zip(columns, by_column, strict=True)}


async def _residuals(fit: PreparedFit, column: Column, rates: np.ndarray | None) -> np.ndarray:
    """Return one column's residuals, interpolated in a table of rates by lengths."""
    request, values = fit.request, fit.measurement.start
    lengths, cut = (getattr(request.periods, column.kind + mark) for mark in ("", "_censored"))
    lengths = lengths - request.ticks.step / 2 * cut
    low, high = (
        np.where(cut, lengths, end) for end in _ends(column, column.lengths.nearest(lengths))
    )
    rooms = np.maximum(column.truncated[1], high) if column.truncated else high[:0]
    extra_knots = np.concatenate([lengths[cut], rooms])
    extra_knots = (
        np.quantile(extra_knots, np.linspace(0, 1, 30)) if extra_knots.size else extra_knots
    )
    knots = np.unique([*np.hstack(_ends(column, nodes_of(column.lengths, 400))), *extra_knots])
    knots = knots.clip(column.floor) if column.floor is not None else knots
    below, share = np.zeros(lengths.size, int), np.zeros(lengths.size)
    if rates is not None:
        rates = rates[offset_of(request, column.kind) :][: lengths.size]
        grid = np.geomspace(rates.min() * 0.999, rates.max() * 1.001, RATES)
        below, share = place_on(grid, rates)
        values = values | {"rate": grid}
    table = -await log_cells(fit.instrument, values, column.kind, column.beyond(knots))
    table = np.vstack([table, table[-1]]).clip(0, 700)

    def survival(t: np.ndarray) -> np.ndarray:
        left, part = place_on(knots, t)
        rows = (
            table[row, left] * (1 - part) + table[row, left + 1] * part
            for row in (below, below + 1)
        )
        return np.exp(-next(rows) * (1 - share) - next(rows) * share)

    levels = np.random.default_rng(0).uniform(size=lengths.size)
    left = survival(low) * levels + survival(high) * (1 - levels)
    if column.truncated:
        beyond = survival(rooms)
        left = (left - beyond) / np.maximum(1 - beyond, 1e-300)
    used = lengths > (-np.inf if column.floor is None else column.floor)
    if column.kind == "busy" and fit.strays:
        used &= lengths >= fit.measurement.stray_top - column.step
    return np.where(used, -np.log(left.clip(1e-300 if not column.truncated else 1e-6, 1)), np.nan)


def _ends(column: Column, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of each value's cell. The lower end lies just below any atom."""
    low, high = column.bounds(values)
    return low - 1e-9 * np.abs(low), high
