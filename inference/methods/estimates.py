"""Estimates with intervals, of the parameters and of what follows from them."""

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..likelihood.hypotheses import Hypothesis
from ..models.space import Space
from ..periods import KINDS
from ..request import Request
from ..result import Estimate
from .mode import Mode, rise
from .reweight import Cloud

LEVELS = np.array([0.025, 0.5, 0.975])
SCORES, WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
DERIVED = "derived "
EVENTS = f"{DERIVED}events"
Estimates = dict[str, Estimate]


def quantities(
    request: Request, space: Space, u: np.ndarray, exposure: Any = None
) -> dict[str, np.ndarray]:
    """The free parameters and, with the prefix `DERIVED`, what follows from them."""
    values, model = space.parameters(u), request.model
    found = {name: value for name, value in values.items() if name not in space.fixed}
    arrivals, load = model.traffic(values)
    if request.periods.counts["busy"] or not model.busy_only:
        found[f"{DERIVED}load"] = load
    time, openers = _exposure(request) if exposure is None else exposure
    if np.any(time):
        found[EVENTS] = arrivals * (time + openers / values["rate"] if np.any(openers) else time)
    return {name: np.broadcast_to(value, u.shape[:-1]) for name, value in found.items()}


def from_cloud(request: Request, space: Space, cloud: Cloud) -> Estimates:
    kept = cloud.weights > 1e-12
    weights, found = cloud.weights[kept], quantities(request, space, cloud.points[kept])
    values = np.array(list(found.values()))
    quantiles = [np.quantile(one, LEVELS, weights=weights, method="inverted_cdf") for one in values]
    rows = _summaries(np.array(quantiles), values, weights)
    return {name: Estimate(*row) for name, row in zip(found, rows, strict=True)}


def from_normal(requests: list[Request], spaces: Space, modes: Mode) -> list[Estimates]:
    """Each quantity along the line on which it changes fastest under the normal approximation.

    The spaces and the modes have a first axis of requests, which differ only in their lengths.
    """
    exposure = np.array([_exposure(one) for one in requests]).T
    near = quantities(requests[0], spaces, modes.around(1e-3).swapaxes(0, 1), exposure)
    slopes = np.array([rise(values).T for values in near.values()])  # name, request, axis
    slopes /= np.maximum(np.abs(slopes).max(-1, keepdims=True), 1e-300)
    lines = slopes / np.maximum(np.linalg.norm(slopes, axis=-1, keepdims=True), 1e-300)
    z = np.append(ndtri(LEVELS), SCORES)[:, None, None]
    points = modes.centre + z * (modes.scale @ lines[..., None])[:, None, ..., 0]
    found = quantities(requests[0], spaces, points, exposure)
    values = np.stack([one[row].T for row, one in enumerate(found.values())], 1)
    tables = _summaries(np.sort(values[..., :3]), values[..., 3:], WEIGHTS)
    return [
        {
            name: Estimate(*row)
            for name, row in zip(found, rows, strict=True)
            if time or name != EVENTS
        }
        for rows, time in zip(tables, exposure[0], strict=True)
    ]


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


def _exposure(request: Request) -> tuple[float, int]:
    """A time in which arrivals went on unseen, and how many more were seen; 0 if unknown."""
    busy, idle = (_total_time(request, kind) for kind in KINDS)
    counts = request.periods.counts
    if not busy or request.vary or "busy" in request.thresholds:
        return 0.0, 0
    if request.model.busy_only and not request.thresholds:
        # Each busy period begins with an arrival, and the others fall within them.
        return busy, counts["busy"]
    matched = abs(counts["busy"] - counts["idle"]) <= 0.02 * counts["busy"] + 1
    return (busy + idle) * bool(idle and matched), 0


def _total_time(request: Request, kind: str) -> float:
    summary = request.periods.summaries.get(kind)
    return summary.mean * summary.count if summary else float(getattr(request.periods, kind).sum())


def _summaries(quantiles: np.ndarray, values: np.ndarray, weights: np.ndarray) -> list:
    """The fields of estimates, from quantiles at `LEVELS` and weighted values on a last axis."""
    low, median, high = np.moveaxis(quantiles, -1, 0)
    weights = weights / weights.sum()
    sd = np.sqrt((values - (values @ weights)[..., None]) ** 2 @ weights)
    table = np.stack([median, sd, low, high], -1)
    return np.where(np.isfinite(table), table, sys.float_info.max).tolist()  # JSON has no infinity
