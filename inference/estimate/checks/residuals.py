"""Each length as the hazard that it outlived, for periods that differ in their law.

If the model is right these residuals are standard exponential, at any rate and in any room. A
length that stands for a cell or an atom gets a random place within it.
"""

import numpy as np

from ...data.column import Column
from ...data.entries import nodes_of, offset_of
from ...data.resolution import place_on
from ...runtime.batching import gather
from ..modes.evaluate import log_cells
from ..prepared import PreparedFit

RATES = 24


async def residuals_of(fit: PreparedFit, rates: np.ndarray | None) -> dict[str, np.ndarray]:
    """By kind; NaN for a period that is not used. `rates` are those of all periods in turn."""
    columns = [column for kind, column in fit.measurement.columns.items() if kind != "customers"]
    found = await gather(_residuals(fit, column, rates) for column in columns)
    return {column.kind: own for column, own in zip(columns, found, strict=True)}


async def _residuals(fit: PreparedFit, column: Column, rates: np.ndarray | None) -> np.ndarray:
    request, values = fit.request, fit.measurement.start
    lengths, cut = (getattr(request.periods, column.kind + mark) for mark in ("", "_censored"))
    lengths = lengths - request.ticks.step / 2 * cut
    low, high = (
        np.where(cut, lengths, end) for end in _ends(column, column.lengths.nearest(lengths))
    )
    rooms = np.maximum(column.truncated[1], high) if column.truncated else high[:0]
    others = np.concatenate([lengths[cut], rooms])
    others = np.quantile(others, np.linspace(0, 1, 30)) if others.size else others
    knots = np.unique([*np.hstack(_ends(column, nodes_of(column.lengths, 400))), *others])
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
    """Of each value's cell. The lower one lies below any atom."""
    low, high = column.bounds(values)
    return low - 1e-9 * np.abs(low), high
