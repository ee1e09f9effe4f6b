"""Gauss–Legendre rules."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_legendre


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
