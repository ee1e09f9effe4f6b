"""From a mode or from draws to estimates with intervals."""

import math

import numpy as np
from scipy.special import ndtri

from ..result import Estimate
from .settle import Settled

LEVELS = np.array([0.025, 0.5, 0.975])


def from_draws(draws: dict[str, np.ndarray]) -> dict[str, Estimate]:
    estimates = {}
    for name, values in draws.items():
        low, median, high = np.quantile(values, LEVELS).tolist()
        estimates[name] = Estimate(median, float(values.std()), low, high)
    return estimates


def from_mode(settled: Settled) -> dict[str, Estimate]:
    """The normal approximation in the coordinates, carried back to the parameters."""
    posterior, mode = settled.posterior, settled.mode
    low, middle, high = posterior.values(mode.centre + ndtri(LEVELS)[:, None] * mode.sd)
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    values = posterior.values(mode.centre + scores[:, None] * mode.sd)
    mean = np.average(values, 0, weights)
    sd = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    rows = np.transpose([middle, sd, low, high]).tolist()
    return {name: Estimate(*row) for name, row in zip(posterior.names, rows, strict=True)}


def from_limits(settled: Settled, fitted: dict[str, Estimate]) -> dict[str, Estimate]:
    """The estimates that come from where the busy periods begin."""
    hypothesis = settled.hypothesis
    estimates = {
        name: Estimate(
            hypothesis.start[name],
            (high - low) / math.sqrt(12),
            *(low + (high - low) * LEVELS[::2]).tolist(),
        )
        for name, (low, high) in hypothesis.pinned.items()
    }
    if hypothesis.lone_edge is not None:
        # The shortest period may itself be a lone arrival, and then it is the edge exactly.
        name = hypothesis.observation.model.edge
        one = fitted[name]
        estimates[name] = Estimate(one.estimate, one.sd, one.low, hypothesis.lone_edge)
    return estimates
