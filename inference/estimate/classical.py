"""The textbook estimates of a track's density, which need no fit.

The gaps are exponential with the rate λ whatever the bubbles' shapes. For a mean diameter p, the
lacunarity (the share of the track that is gaps) is e^(−λp), and the blob density is λ times that.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtri

from ..data.column import Column
from ..data.request import Request
from ..data.rows import Rows
from .outputs import Estimate
from .prepared import PreparedFit

NOISE_SDS = 3.0  # below so many, noise has thinned out the gaps


def classical_of(fit: PreparedFit) -> dict[str, Estimate]:
    """Return the classical estimates of one fit's data, as far as it has gaps and blobs."""
    periods, idle = fit.request.measured, fit.measurement.columns.get("idle")
    if periods is None or idle is None or fit.request.by_rows:
        return {}
    raw = {
        kind: Rows.of(kind, getattr(periods, kind)[None], periods._series(kind).censored[None])
        for kind in periods._kinds
    }
    floor = slope_floor(fit.request, idle.least, fit.measurement.start.get("noise", 0.0))
    gaps = idle.above(max(floor, idle.step / 2 * (idle.edges is None)))
    rows = {"gap_slope": _slope_of_column(gaps)} if gaps.whole_count > 1 else {}
    rows |= {name: own[0] for name, own in _densities(raw).items()}
    return finite_estimates(rows)


def classical_rows(raw: Mapping[str, Rows], floors: np.ndarray, steps: np.ndarray) -> dict:
    """Return the estimate, sd, low and high of each classical estimate, for many records."""
    idle, floors = raw["idle"], np.maximum(floors, steps / 2)
    cells = np.ceil((floors - idle.shortest) / np.where(steps, steps, 1) + 0.5 - 1e-6) - 0.5
    floors = np.where(steps, idle.shortest + steps * cells, floors)
    return {"gap_slope": _slope(*idle.excess_over(floors), steps)} | _densities(raw)


def slope_floor(request: Request, floor: Any, noise: Any) -> Any:
    """Return the length from which the measured gaps are exponential."""
    return np.maximum(floor, NOISE_SDS * noise * request.noise_on_edges)


def finite_estimates(rows: Mapping[str, np.ndarray]) -> dict[str, Estimate]:
    return {name: Estimate(*own.tolist()) for name, own in rows.items() if np.isfinite(own).all()}


def _slope(total: Any, count: Any, step: Any) -> np.ndarray:
    """Estimate an exponential rate from the lengths' total excess over the end of a cell."""
    mean = total / count
    rate = np.where(step, np.arctanh(step / (2 * mean)) * 2 / np.where(step, step, 1), 1 / mean)
    ends = (rate * gammaincinv(count, level) / count for level in (0.025, 0.975))
    return np.stack([rate, rate / np.sqrt(count), *ends], -1)


def _slope_of_column(gaps: Column) -> np.ndarray:
    if gaps.edges is None:
        return _slope(*gaps.excess_over(gaps.least), gaps.step)
    # By EM: each gap of a histogram counts as the mean of its bin at the last rate.
    (low, high), weights, mean = gaps.bounds(gaps.lengths.values), gaps.lengths.weights, gaps.mean
    low = low.clip(0)
    widths = np.minimum(high - low, 1e3 * mean)
    for _ in range(200):
        excesses = low - gaps.least + mean - widths / np.expm1(widths / mean)
        mean = float(np.average(excesses, 0, weights))
    return _slope(mean * gaps.whole_count, gaps.whole_count, 0.0)


def _densities(raw: Mapping[str, Rows]) -> dict[str, np.ndarray]:
    """Return the blob density and the lacunarity, with errors by the delta method."""
    if raw.keys() != {"busy", "idle"}:
        return {}
    blob, gap = (raw[kind].mean for kind in ("busy", "idle"))
    of_blob, of_gap = (
        np.var(own.whole, 1, where=own.whole < np.inf) / own.whole_count
        for own in (raw["busy"], raw["idle"])
    )
    cycle = blob + gap
    found = {
        "blob_density": (1 / cycle, np.sqrt(of_blob + of_gap) / cycle**2),
        "lacunarity": (gap / cycle, np.sqrt(gap**2 * of_blob + blob**2 * of_gap) / cycle**2),
    }
    reach = ndtri(0.975)
    return {
        name: np.stack([value, sd, *(value * np.exp(s * reach * sd / value) for s in (-1, 1))], -1)
        for name, (value, sd) in found.items()
    }
