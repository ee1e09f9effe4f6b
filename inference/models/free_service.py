"""A free-form service law: a mixture of narrow log-normal laws ("humps") at fixed places.

As a function of the length x, the log-weight is a linear combination of x, log x and (log x)²,
which can match any Gamma or log-normal law, plus a linear spline in log x. The spline's changes of
slope ("bends"), one at each inner hump, have a normal prior of unknown sd.
"""

from types import ModuleType
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.special import logsumexp, ndtr, softmax

from .model import Values

HUMPS = 40
FAMILY, BENDS = "service_family_coefficients", "service_coefficients"
FAMILY_SD = 10.0
# The humps: the mean and sd of each one's logarithm, and its weight.
PLACES, WIDTHS, WEIGHTS = "service_place_vector", "service_width_vector", "service_weight_vector"
TYPICAL = "service_typical"
FAR = 2.5  # beyond this log-ratio to the typical length, the term in x grows only as log x
BULK = 1.5  # the humps lie closest together where |log(x / typical)| is below this


def ladder(shortest: float, typical: float, longest: float) -> dict[str, Any]:
    """Return the mean and sd of each hump's logarithm, for humps that span the given lengths.

    Neighbours overlap enough that the mixture's density has no ripples.
    """
    ends = np.arcsinh(
        np.log([min(shortest, typical) / 1.5 / typical, max(longest / typical, 2)]) / BULK
    )
    places = np.log(typical) + BULK * np.sinh(np.linspace(ends[0], ends[1], HUMPS))
    return {PLACES: places, WIDTHS: np.maximum(0.62 * np.gradient(places), 0.05), TYPICAL: typical}


def weights_and_moments(values: Values, xp: ModuleType) -> dict[str, Any]:
    places, widths = values[PLACES], values[WIDTHS]
    z = places - xp.log(values[TYPICAL])
    knots = z[1:-1, None]
    sizes = xp.sqrt((z[2:] - z[:-2]) / 2)[:, None]
    bends = sizes * xp.maximum(xp.where(knots > 0, z - knots, knots - z), 0)
    # The term in x. Beyond `FAR` it grows only as log x, or it would swamp the other terms.
    length = xp.exp(xp.minimum(z, FAR)) * (1 + xp.maximum(z - FAR, 0))
    logs = values[FAMILY] @ xp.stack([z, z**2, length]) + values[BENDS] @ bends
    logs = logs + xp.log(widths) - z**2 - z / 2
    weights = (softmax if xp is np else jax.nn.softmax)(logs, axis=-1) + 1e-80
    mean, square = (weights @ xp.exp(r * places + (r * widths) ** 2 / 2) for r in (1, 2))
    return {WEIGHTS: weights, "service_mean": mean, "service_cv": xp.sqrt(square / mean**2 - 1)}


def matched(values: Values) -> dict[str, np.ndarray]:
    """Return new places and widths that give each mixture its `service_mean` and `service_cv`.

    The humps' arrays have the shape (mixtures, humps). They are shifted and scaled in log x.
    """
    weights, places, widths = values[WEIGHTS], values[PLACES], values[WIDTHS]
    places, stretch = (
        places - np.sum(weights * places, -1, keepdims=True),
        np.ones((len(weights), 1)),
    )

    def log_moment(order: int) -> np.ndarray:
        return logsumexp(
            order * stretch * places + (order * stretch * widths) ** 2 / 2, -1, weights
        )

    for step in 0.5 ** np.arange(40):  # bisection in log(stretch)
        is_narrow = log_moment(2) - 2 * log_moment(1) < np.log1p(values["service_cv"] ** 2)
        stretch = stretch * np.exp(np.where(is_narrow, step, -step))[:, None]
    shift = np.log(values["service_mean"]) - log_moment(1)
    return {PLACES: stretch * places + shift[:, None], WIDTHS: stretch * widths}


def law(values: Values) -> dist.Distribution:
    humps = dist.LogNormal(values[PLACES], values[WIDTHS])
    return dist.MixtureSameFamily(dist.Categorical(values[WEIGHTS]), humps)


def chances(values: Values, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cdf and the survival function at each length, along a last axis."""
    z = (np.log(lengths) - values[PLACES][:, None]) / values[WIDTHS][:, None]
    return values[WEIGHTS] @ ndtr(z), values[WEIGHTS] @ ndtr(-z)
