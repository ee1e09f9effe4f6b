"""Importance sampling around the mode, for a posterior that the Hessian does not describe."""

import math

import numpy as np
from scipy.special import softmax, stdtrit

from .mode import Mode, Objective

POINTS = 1024
FEWEST_EFFECTIVE = 100
# Student's t, so that the proposal's tails are heavier than the posterior's.
FREEDOM = 3


def reweight(objective: Objective, mode: Mode) -> tuple[np.ndarray, np.ndarray] | None:
    """Points and weights that stand for the posterior; None if too few points carry weight."""
    from scipy.stats import qmc  # slow to import

    levels = qmc.Sobol(mode.centre.size, scramble=False).random(POINTS) + 0.5 / POINTS
    z = stdtrit(FREEDOM, levels)
    log_proposal = -(FREEDOM + 1) / 2 * np.log1p(z**2 / FREEDOM).sum(1)
    centre, scale = mode.centre, mode.scale
    for _ in range(3):
        points = centre + z @ scale.T
        log_weights = -np.array([objective(point)[0] for point in points]) - log_proposal
        if not math.isfinite(log_weights.max()):
            return None
        weights = softmax(log_weights)
        effective = 1 / np.sum(weights**2)
        if effective > POINTS / 2:
            break
        centre = weights @ points
        spread = (points - centre).T * weights @ (points - centre)
        scale = np.linalg.cholesky(spread + scale @ scale.T / effective)
    return (points, weights) if effective >= FEWEST_EFFECTIVE else None
