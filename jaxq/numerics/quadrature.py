"""Gauss–Legendre and Gauss–Laguerre quadrature."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import roots_laguerre, roots_legendre

from .special import log_sum

MIN_DECAY = 0.05  # the least decay rate, per unit of log x, to which the Laguerre rule is scaled


def unit_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss–Legendre nodes and weights on (0, 1)."""
    # Not cached: JAX remembers a NumPy array's dtype, which breaks when float64 is switched.
    points, weights = roots_legendre(nodes)
    return (points + 1) / 2, weights / 2


def panel_rule(edges: Array, nodes: int) -> tuple[Array, Array]:
    """Return composite Gauss–Legendre nodes and weights, for `edges` along the last axis."""
    points, weights = unit_rule(nodes)
    starts, widths = edges[..., :-1, None], jnp.diff(edges)[..., None]
    shape = (*edges.shape[:-1], (edges.shape[-1] - 1) * nodes)
    return (starts + widths * points).reshape(shape), (widths * weights).reshape(shape)


def log_integral_outwards(log_density: Callable[[Array], Array], x: Array, direction: int) -> Array:
    """Return the log of a density's integral from x to ∞ (direction 1) or to 0 (direction −1).

    The point x must lie in a tail, beyond which the mass only falls. The rule is Gauss–Laguerre in
    log x, scaled to the decay rate at x.
    """
    folds, weights = roots_laguerre(8)
    here, beyond = log_density(x * np.array([1, 1.001**direction]))
    fall = jnp.nan_to_num((here - beyond) / np.log(1.001) - direction, nan=1, posinf=1)
    fall = lax.stop_gradient(jnp.maximum(fall, MIN_DECAY))
    places = x * jnp.exp(jnp.clip(direction * folds / fall, -30, 30))
    return log_sum(log_density(places) + jnp.log(places / fall) + folds + np.log(weights))
