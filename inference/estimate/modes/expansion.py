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
# A difference spans so many of the posterior's sd, but at most so much in coordinates. The first
# pair moves a mode by under 0.001 sd. The longer ones are for a likelihood with rounding noise, as
# from an FFT's far tail.
STEPS = ((1e-3, 1e-5), (0.03, 2e-3), (0.5, 0.1))
ROUGH = 0.05  # a longer step is tried if the slopes on the two sides differ by this much per sd
PRIOR_STEP = 1e-3  # in coordinates, for the prior's second differences


class Expansion(NamedTuple):
    """The potential and its gradient at some points, and the expected curvature at the first.

    The potential is inf wherever one of them is not finite.
    """

    potential: Any
    gradient: Any
    information: Any
    prior_curvature: Any


class _Star(NamedTuple):
    """A posterior at a point, and one of the `steps` forwards and backwards from it."""

    steps: np.ndarray  # a row for each
    potentials: np.ndarray
    terms: np.ndarray  # a column for each of the likelihood's terms that has weight
    weights: np.ndarray
    roughness: float  # the median difference between the slopes on the two sides, per sd


async def expand(posterior: Posterior, points: np.ndarray, axes: np.ndarray) -> Expansion:
    """Return the expansion at rows of coordinates. The columns of `axes` are about one sd long."""
    size = points.shape[1]
    star, wide_priors = await gather(
        [
            _star_at(posterior, points[0], axes, *STEPS[0]),
            log_priors(posterior.space, points[0] + _offsets(PRIOR_STEP * np.eye(size))),
        ]
    )
    rises = _rises
    for step in STEPS[1:]:
        if not star.roughness > ROUGH:
            break
        longer = await _star_at(posterior, points[0], axes, *step)
        if not longer.roughness < star.roughness:
            break
        star, rises = longer, _central_rises
    others = await potentials(
        posterior, (points[1:, None] + _offsets(star.steps)).reshape(-1, size)
    )
    star_potentials = np.append(star.potentials, others).reshape(len(points), -1).T
    to_coordinates = np.linalg.pinv(star.steps, rcond=0)
    gradient = (to_coordinates @ rises(star_potentials)).T
    scores = to_coordinates @ rises(star.terms)
    information = scores * star.weights @ scores.T
    bends = (sum(np.split(wide_priors[1:], 2)) - 2 * wide_priors[0]) / PRIOR_STEP**2
    usable = np.isfinite(star_potentials[0] + gradient.sum(1))
    usable[0] &= np.isfinite(information).all()
    return Expansion(
        np.where(usable, star_potentials[0], np.inf),
        np.where(usable[:, None], gradient, 0),
        np.where(usable[0], information, 0)[None],
        np.fmax(-np.where(np.isfinite(bends), bends, 0), WEAKEST_PRIOR)[None],
    )


async def _star_at(
    posterior: Posterior, centre: np.ndarray, axes: np.ndarray, sds: float, longest: float
) -> _Star:
    """Evaluate a posterior at steps of so many `sds` along the axes, or else the `longest`."""
    shares = np.minimum(sds, longest / np.abs(axes).max(0))
    points = centre + _offsets(steps := axes.T * shares[:, None])
    values = posterior.likelihood_values(points)
    priors, *by_part = await gather(
        [
            log_priors(posterior.space, points),
            *(evaluate(part, values) for part in posterior.problem.parts()),
        ]
    )
    heights = -priors - sum(part.log_likelihood for part in by_part)
    weights = np.concatenate([part.weights[0] for part in by_part])
    terms = np.hstack([part.terms for part in by_part])[:, weights > 0]
    roughness = np.median(np.abs(sum(np.split(heights[1:], 2)) - 2 * heights[0]) / shares)
    return _Star(steps, heights, terms, weights[weights > 0], roughness)


def _offsets(steps: np.ndarray) -> np.ndarray:
    """Return the offsets of a centre, of each step forwards, and of each step backwards."""
    return np.vstack([0 * steps[0], steps, -steps])


def _rises(values: np.ndarray) -> np.ndarray:
    """Return the rise over each step, from values at the points of `_offsets` along the first axis.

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


def _central_rises(values: np.ndarray) -> np.ndarray:
    """Return the central differences, which long steps need, wherever both sides are finite."""
    central = np.subtract(*np.split(values[1:], 2)) / 2
    return np.where(np.isfinite(central), central, _rises(values))
