"""The data beside the fitted law, as numbers that can be stored and drawn."""

import numpy as np

from ...data.column import Column
from ...data.hazard import Hazard
from ...data.resolution import kaplan_meier, lynden_bell
from ...likelihood.simulated import Smoothed
from ...runtime.batching import gather
from ..modes.evaluate import log_cells
from ..outputs import Curves
from ..prepared import PreparedFit


async def fitted_curves(fit: PreparedFit) -> dict[str, Curves]:
    """Return the observed and fitted curves of each kind of measurement."""
    columns = fit.measurement.columns
    curves = await gather(_curves(fit, column) for column in columns.values())
    return dict(zip(columns, curves, strict=True))


async def hazard_curve(fit: PreparedFit) -> dict[str, np.ndarray]:
    """Return the arrays of a counter's hazard, as measured and as fitted; or none."""
    column = fit.measurement.columns.get("cycle")
    if not (column and (hazard := Hazard.of(column))):
        return {}
    ends = column.beyond(hazard.start + hazard.edges)
    log_sf = (await log_cells(fit.observation, fit.measurement.start, "cycle", ends))[0]
    arrays = {"start": np.array([hazard.start]), "fitted": -np.diff(log_sf) / np.diff(hazard.edges)}
    arrays |= {"edges": hazard.edges, "counts": hazard.counts, "exposures": hazard.exposures}
    return {f"hazard_{name}": array for name, array in arrays.items()}


async def _curves(fit: PreparedFit, column: Column) -> Curves:
    """Return one column's histogram and survival function, as observed and as fitted."""
    observation, parameters, model = fit.observation, fit.measurement.start, fit.request.model
    place, noise = None, None if column.kind == "customers" else parameters.get("noise")
    if column.kind == "busy" and model.edge and model.edge.kind == "atom":
        place = parameters[model.edge.name]
        place = place if place > (column.floor or 0) else None
    elif column.kind == "busy" and column.lengths.values[0] == 0 < column.lengths.weights[0] - 2:
        place = None if column.step or noise else 0.0
    atom_has_bin = place is not None and noise is None and not fit.request.ticks.step
    if isinstance(observation, Smoothed) or column.edges is not None:
        edges = column.edges if column.edges is not None else observation.edges[column.kind]  # type: ignore[union-attr]
        lengths = edges = edges[np.isfinite(edges) & (edges >= (column.floor or -np.inf))]
        edges, atom_has_bin = edges.clip(-1e-9 * edges[-1]), False
    else:
        edges = _edges(column, place, noise)
        size = column.lengths.values.size
        ranks = np.append(np.linspace(0, size - 1, 150), size - np.geomspace(1, size, 100))
        values = column.lengths.values[np.unique(ranks.astype(int))]
        lengths = column.bounds(values)[1] * (1 + 1e-9 * (not column.step))
    cells = column.within(edges[:-1], edges[1:]), column.beyond(lengths)
    log_bins, log_sf = await gather(
        log_cells(observation, parameters, column.kind, part) for part in cells
    )
    # Truncated data cannot show the probability beyond its longest period, so take the model's.
    reached = -np.expm1(log_sf[0, -1])
    survival, periods = _observed(column, edges, reached)
    return Curves(
        edges,
        -np.diff(survival),
        np.exp(log_bins[0]),
        periods[:-1],
        lengths,
        _observed(column, lengths, reached)[0],
        np.exp(log_sf[0]),
        np.array([np.nan if place is None else place, atom_has_bin]),
    )


def _observed(column: Column, t: np.ndarray, reached: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the data's survival at `t`, and the effective number of periods behind it.

    The estimator is Lynden-Bell's for truncated data, and else Kaplan–Meier.

    For truncated data it is scaled by `reached`, the model's probability of a length up to the
    longest one measured.
    """
    if column.truncated:
        below, periods = lynden_bell(*column.rooms(), t)
        return 1 - reached * below, periods / reached
    survival, at_risk = kaplan_meier(column.lengths, column.censored, t)
    return survival, np.where(survival > 0, at_risk / np.maximum(survival, 1e-300), column.count)


def _edges(column: Column, edge: float | None, noise: float | None) -> np.ndarray:
    """Return a histogram's edges: even, finer around the atom, and aligned with the rounding."""
    values, step = column.lengths.values, column.step
    if column.discrete and values.size > 1:
        step = float(np.diff(values).min())
    longest = max(float(column.lengths.quantile(0.995)), 1.5 * (edge or 0), step)
    width = longest / np.clip(1.2 * np.sqrt(column.count), 6, 60)
    width = step * max(1, round(width / step)) if step else width
    first = column.floor if column.floor is not None else -step / 2 - 1e-9 * longest
    first = values[0] - step / 2 if column.discrete else first
    if edge is None:
        peak = np.array([first])
    elif noise is None:
        peak = edge + np.array([-0.5, 0.5]) * (step or 1e-9 * (edge or longest))
    else:
        fine = min(width, noise * (0.5 if column.count > 500 else 1))
        fine = step * max(1, round(fine / step)) if step else fine
        peak = edge + fine * np.arange(-np.ceil(4 * noise / fine), np.ceil(4 * noise / fine) + 1)
    if step:
        origin = values[column.lengths.weights.argmax()] + step / 2
        peak = peak - peak[0] + origin + step * np.round((peak[0] - origin) / step)
    before = np.arange(peak[0] - width, first + width / 2, -width)[::-1]
    after = np.arange(peak[-1] + width, max(longest, peak[-1]) + 1.5 * width, width)
    edges = np.concatenate([before, peak, after])
    return edges if not edge else np.append(first, edges[edges > first + 1e-6 * width])
