"""The gradient and the Fisher information of a posterior, by finite differences.

Differences need only the likelihood's values, whose program the checks and the sampler use too.
JAX's derivatives would run no faster for so few parameters, and take three times as long to
compile.
"""

from typing import Any, NamedTuple

import numpy as np

from ...likelihood.posterior import Posterior
from ...runtime.batching import gather
from .evaluate import evaluate, log_priors, potentials

WEAKEST_PRIOR = 0.16  # the least curvature that a prior counts as having
# A difference spans `STEP_SDS` of the posterior's sd, but at most `LONGEST_STEP` in coordinates.
# Its error then moves a mode by under half of `STEP_SDS`, and stays far above float64's rounding.
STEP_SDS, LONGEST_STEP = 1e-3, 1e-5
PRIOR_STEP = 1e-3  # in coordinates, for the prior's second differences


class Expansion(NamedTuple):
    """The potential and its gradient at some points, and the expected curvature at the first.

    The potential is inf wherever one of them is not finite.
    """

    potential: Any
    gradient: Any
    information: Any
    prior_curvature: Any


async def expand(posterior: Posterior, points: np.ndarray, axes: np.ndarray) -> Expansion:
    """Return the expansion at rows of coordinates. The columns of `axes` are about one sd long."""
    size, parts = points.shape[1], posterior.problem.parts()
    steps = axes.T * np.minimum(STEP_SDS, LONGEST_STEP / np.abs(axes).max(0))[:, None]
    stars = points[:, None] + _star(steps)
    values = posterior.likelihood_values(stars[0])
    priors, others, *by_part = await gather(
        [
            log_priors(
                posterior.space, np.vstack([stars[0], points[0] + _star(PRIOR_STEP * np.eye(size))])
            ),
            potentials(posterior, stars[1:].reshape(-1, size)),
            *(evaluate(part, values) for part in parts),
        ]
    )
    priors, wide_priors = np.split(priors, 2)
    first = -priors - sum(part.log_likelihood for part in by_part)
    star_potentials = np.append(first, others).reshape(len(points), -1).T
    to_coordinates = np.linalg.pinv(steps, rcond=0)
    gradient = (to_coordinates @ _rises(star_potentials)).T
    weights = np.concatenate([part.weights[0] for part in by_part])
    terms = np.hstack([part.terms for part in by_part])[:, weights > 0]
    scores = to_coordinates @ _rises(terms)
    information = scores * weights[weights > 0] @ scores.T
    bends = (sum(np.split(wide_priors[1:], 2)) - 2 * wide_priors[0]) / PRIOR_STEP**2
    usable = np.isfinite(star_potentials[0] + gradient.sum(1))
    usable[0] &= np.isfinite(information).all()
    return Expansion(
        np.where(usable, star_potentials[0], np.inf),
        np.where(usable[:, None], gradient, 0),
        np.where(usable[0], information, 0)[None],
        np.fmax(-np.where(np.isfinite(bends), bends, 0), WEAKEST_PRIOR)[None],
    )


def _star(steps: np.ndarray) -> np.ndarray:
    """Return the offsets of a centre, of each step forwards, and of each step backwards."""
    return np.vstack([0 * steps[0], steps, -steps])


def _rises(values: np.ndarray) -> np.ndarray:
    """Return the rise over each step, from values at the points of `_star` along the first axis.

    The central difference is used if the two one-sided ones nearly agree. Otherwise the smaller is,
    since the other may cross a jump of a density or the end of its support.
    """
    ahead, behind = np.split(values[1:], 2)
    forwards, backwards = ahead - values[0], values[0] - behind
    smaller = np.where(
        (np.abs(forwards) < np.abs(backwards)) | np.isnan(backwards), forwards, backwards
    )
    agree = np.abs(forwards - backwards) < np.abs(smaller)
    return np.where(agree, (forwards + backwards) / 2, smaller)
