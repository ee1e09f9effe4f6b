"""Correct Laplace's approximation of a flexible fit along a parameter that the data bounds."""

import numpy as np
from scipy.special import ndtr

from ...likelihood.posterior import Posterior
from ..modes.search import Mode
from .smoothing import slopes_at

# The posterior is evaluated so many sd from the mode: far out, since a kink makes the sd too small.
SDS = np.sinh(np.linspace(-6, 6, 31))
FINE_SDS = np.sinh(np.linspace(-6, 6, 1000))
MAX_RISE = 40.0  # a cap on the potential's rise above its least value, which keeps it finite


async def with_true_margin(
    posterior: Posterior, mode: Mode, index: int, draws: np.ndarray
) -> np.ndarray:
    """Move normal draws so that the coordinate `index` has its true law, not Laplace's.

    That law is read off the line on which the other coordinates follow this one. It is far from
    normal where the data bounds a parameter, and the mode may then sit on a kink.
    """
    from scipy.integrate import cumulative_trapezoid  # these are slow to import
    from scipy.interpolate import PchipInterpolator

    line = mode.scale @ mode.scale[index] / mode.sd[index]
    points, (picks, masks) = mode.centre + np.outer(SDS, line), posterior.space.roughness_masks()
    values = (await slopes_at(posterior, points))[0]
    values += points**2 @ (np.exp(-2 * picks @ mode.centre) @ masks) / 2  # the coefficients' prior
    rises = PchipInterpolator(SDS, np.fmin(values - values.min(), MAX_RISE))(FINE_SDS)
    below = cumulative_trapezoid(np.exp(-rises), FINE_SDS, initial=0)
    scores = (draws[:, index] - mode.centre[index]) / mode.sd[index]
    return draws + np.outer(np.interp(ndtr(scores) * below[-1], below, FINE_SDS) - scores, line)
