"""Gauss rules."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import roots_laguerre, roots_legendre

from .special import log_sum


def unit_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    # Not cached: JAX remembers a NumPy array's dtype, which breaks when float64 is switched.
    points, weights = roots_legendre(nodes)
    return (points + 1) / 2, weights / 2


def panel_rule(edges: Array, nodes: int) -> tuple[Array, Array]:
    """Nodes and weights of one rule on each panel between the edges along the last axis."""
    points, weights = unit_rule(nodes)
    starts, widths = edges[..., :-1, None], jnp.diff(edges)[..., None]
    shape = (*edges.shape[:-1], (edges.shape[-1] - 1) * nodes)
    return (starts + widths * points).reshape(shape), (widths * weights).reshape(shape)


def log_integral_outwards(log_density: Callable[[Array], Array], x: Array, direction: int) -> Array:
    """log ∫ from x up to ∞ (direction 1) or down to 0 (−1), far out where the mass only falls.

    Gauss–Laguerre in log x, scaled to the fall at x.
    """
    folds, weights = roots_laguerre(8)
    here, beyond = log_density(x * np.array([1, 1.001**direction]))
    fall = jnp.nan_to_num((here - beyond) / np.log(1.001) - direction, nan=1, posinf=1)
    fall = lax.stop_gradient(jnp.maximum(fall, 0.05))
    places = x * jnp.exp(jnp.clip(direction * folds / fall, -30, 30))
    return log_sum(log_density(places) + jnp.log(places / fall) + folds + np.log(weights))
