"""Estimates with intervals, of the parameters and of what follows from them."""

import math
import sys
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..likelihood.hypotheses import Hypothesis
from ..models.space import Space
from ..request import Request
from ..result import Estimate
from .mode import Mode, rise
from .reweight import Cloud

LEVELS = np.array([0.025, 0.5, 0.975])
SCORES, WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
DERIVED = "derived "
Estimates = dict[str, Estimate]


def quantities(request: Request, space: Space, u: np.ndarray) -> dict[str, np.ndarray]:
    """The free parameters and, with the prefix `DERIVED`, what follows from them."""
    values, periods, model = space.parameters(u), request.periods, request.model
    found = {name: value for name, value in values.items() if name not in space.fixed}
    arrivals, load = model.traffic(values)
    if periods.counts["busy"] or not model.busy_only:
        found[f"{DERIVED}load"] = load
    busy, idle = (_total_time(request, kind) for kind in ("busy", "idle"))
    matched = (
        abs(periods.counts["busy"] - periods.counts["idle"]) <= 0.02 * periods.counts["busy"] + 1
    )
    if busy and not request.vary and "busy" not in request.thresholds:
        if model.busy_only and not request.thresholds:
            # Each busy period begins with an arrival, and the others fall within them.
            found[f"{DERIVED}events"] = arrivals * (busy + periods.counts["busy"] / values["rate"])
        elif idle and matched:
            found[f"{DERIVED}events"] = arrivals * (busy + idle)
    return {name: np.broadcast_to(value, u.shape[:-1]) for name, value in found.items()}


def from_cloud(request: Request, space: Space, cloud: Cloud) -> Estimates:
    kept = cloud.weights > 1e-12
    weights, found = cloud.weights[kept], quantities(request, space, cloud.points[kept])
    return {
        name: _estimate(
            np.quantile(values, LEVELS, weights=weights, method="inverted_cdf"), values, weights
        )
        for name, values in found.items()
    }


def from_normal(request: Request, space: Space, mode: Mode) -> Estimates:
    """Each quantity along the line on which it changes fastest under the normal approximation."""
    near = quantities(request, space, mode.around(1e-3))
    slopes = np.array([rise(values) for values in near.values()])
    slopes /= np.maximum(np.abs(slopes).max(1, keepdims=True), 1e-300)
    lines = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    z = np.append(ndtri(LEVELS), SCORES)[:, None]
    found = quantities(request, space, mode.centre + z * (lines @ mode.scale.T)[:, None])
    return {
        name: _estimate(np.sort(values[row, :3]), values[row, 3:], WEIGHTS)
        for row, (name, values) in enumerate(found.items())
    }


def with_edge(request: Request, hypothesis: Hypothesis, fitted: Estimates) -> Estimates:
    """Add what follows from where the busy periods begin."""
    estimates = dict(fitted)
    for name, (low, high) in hypothesis.pinned.items():
        ends = low + (high - low) * LEVELS[::2]
        sd = (high - low) / math.sqrt(12)
        estimates[name] = Estimate(hypothesis.start[name], sd, *ends.tolist())
    if request.model.edge and hypothesis.lone_edge is not None:
        # The shortest period may itself be a lone arrival, and then it is the edge exactly.
        name = request.model.edge.name
        estimates[name] = replace(fitted[name], high=hypothesis.lone_edge)
    return estimates


def _total_time(request: Request, kind: str) -> float:
    summary = request.periods.summaries.get(kind)
    return summary.mean * summary.count if summary else float(getattr(request.periods, kind).sum())


def _estimate(quantiles: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Estimate:
    low, median, high = quantiles
    sd = math.sqrt(weights @ (values - weights @ values / weights.sum()) ** 2 / weights.sum())
    # JSON has no infinity.
    return Estimate(
        *(float(x) if math.isfinite(x) else sys.float_info.max for x in (median, sd, low, high))
    )
