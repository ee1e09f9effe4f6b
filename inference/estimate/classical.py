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

NOISE_SDS = 3.0  # noise thins out the gaps that are shorter than so many of its sd
EM_STEPS = 200  # EM steps that estimate the gaps' exponential rate from a histogram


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
    rows |= {name: row[0] for name, row in _densities(raw).items()}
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
    """Turn rows of estimate, sd, low and high into estimates, dropping any not finite."""
    return {name: Estimate(*row.tolist()) for name, row in rows.items() if np.isfinite(row).all()}


def _slope(total: Any, count: Any, step: Any) -> np.ndarray:
    """Return an exponential rate's estimate, sd, low and high, along a last axis.

    `count` lengths exceed a floor by `total` in all. If they are rounded to a `step`, the floor
    must lie midway between two rounded values.
    """
    mean = total / count
    rate = np.where(step, np.arctanh(step / (2 * mean)) * 2 / np.where(step, step, 1), 1 / mean)
    ends = (rate * gammaincinv(count, level) / count for level in (0.025, 0.975))
    return np.stack([rate, rate / np.sqrt(count), *ends], -1)


def _slope_of_column(gaps: Column) -> np.ndarray:
    """Estimate the gaps' exponential rate, from lengths or from a histogram."""
    if gaps.edges is None:
        return _slope(*gaps.excess_over(gaps.least), gaps.step)
    # By EM: each gap of a histogram counts as the mean of its bin at the last rate.
    (low, high), weights, mean = gaps.bounds(gaps.lengths.values), gaps.lengths.weights, gaps.mean
    low = low.clip(0)
    widths = np.minimum(high - low, 1e3 * mean)
    for _ in range(EM_STEPS):
        excesses = low - gaps.least + mean - widths / np.expm1(widths / mean)
        mean = float(np.average(excesses, 0, weights))
    return _slope(mean * gaps.whole_count, gaps.whole_count, 0.0)


def _densities(raw: Mapping[str, Rows]) -> dict[str, np.ndarray]:
    """Return the blob density and the lacunarity, with errors by the delta method."""
    if raw.keys() != {"busy", "idle"}:
        return {}
    blob, gap = (raw[kind].mean for kind in ("busy", "idle"))
    blob_variance, gap_variance = (
        np.var(rows.whole, 1, where=rows.whole < np.inf) / rows.whole_count
        for rows in (raw["busy"], raw["idle"])
    )
    cycle = blob + gap
    estimates = {
        "blob_density": (1 / cycle, np.sqrt(blob_variance + gap_variance) / cycle**2),
        "lacunarity": (
            gap / cycle,
            np.sqrt(gap**2 * blob_variance + blob**2 * gap_variance) / cycle**2,
        ),
    }
    z = ndtri(0.975)
    return {
        name: np.stack([value, sd, *(value * np.exp(s * z * sd / value) for s in (-1, 1))], -1)
        for name, (value, sd) in estimates.items()
    }
