"""What an instrument makes of a true length: Gaussian noise, then rounding. For any law."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxq.laws.law import Law, knots_of
from jaxq.laws.single_server.served import is_lattice
from jaxq.numerics.batching import Shape
from jaxq.numerics.quadrature import panel_rule
from jaxq.numerics.special import exprel, is_positive, log_subtract, safe_log
from jaxq.queues.checks import positive

REACH = 6.0  # of the noise, in standard deviations
NODES = 10  # on each panel


class Measured(Distribution):
    """A length drawn from `law`, with Gaussian `noise` (an sd), then rounded to `step`.

    Leave out either effect if it is absent. With a step, `log_prob` is the log-probability of
    the cell of that width around the value; with noise alone it is a log-density.
    """

    pytree_data_fields = ("law", "noise", "step")
    support = constraints.real

    def __init__(
        self, law: Law, noise: ArrayLike | None = None, step: ArrayLike | None = None
    ) -> None:
        self.law = law
        self.noise = None if noise is None else positive("noise", noise)
        self.step = None if step is None else positive("step", step)
        super().__init__(validate_args=False)

    @property
    def batch_shape(self) -> Shape:
        effects = (effect.shape for effect in (self.noise, self.step) if effect is not None)
        return jnp.broadcast_shapes(self.law.batch_shape, *effects)

    @property
    def has_rsample(self) -> bool:
        return self.step is None and self.law.has_rsample

    def log_prob(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value, float)
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, self.batch_shape))
        if self.step is None:
            return _log_cell(self.law, value, value, self.noise)
        cell = _log_cell(self.law, value - self.step / 2, value + self.step / 2, self.noise)
        return jnp.where(is_positive(self.step), cell, -jnp.inf)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        law_key, noise_key = jax.random.split(key)
        lengths = self.law.expand(self.batch_shape).sample(law_key, sample_shape)
        if self.noise is not None:
            lengths = lengths + self.noise * jax.random.normal(noise_key, lengths.shape)
        return lengths if self.step is None else self.step * jnp.round(lengths / self.step)


@jax.jit
def _log_cell(law: Law, low: Array, high: Array, noise: Array | None) -> Array:
    knots = knots_of(law)
    if is_lattice(law):
        knots = lattice_near(knots, low, high)
    return log_cell(law, knots, low, high, noise)


def lattice_near(first_two: Array, low: Array, high: Array) -> Array:
    """The first atom of a row, and those around the ends of each cell."""
    first = first_two[..., :1]
    spacing = first_two[..., 1:] - first
    ends = jnp.stack([low, jnp.where(high < jnp.inf, high, low)], -1).repeat(5, -1)
    nearest = jnp.round((ends - first) / spacing) + np.tile(np.arange(-2, 3), 2)
    return first + spacing * jnp.concatenate([0 * nearest[..., :1], jnp.maximum(nearest, 0)], -1)


def log_cell(law: Any, knots: Array, low: Array, high: Array, noise: Array | None) -> Array:
    """log P(low < length + noise ≤ high), where `high` may be inf, and so may the length.

    Where `low == high` it is the log-density there or, without noise, the log-mass of an atom.
    The knots are the lower end of the support, then atoms and kinks, along a last axis.
    """
    if noise is not None:
        noisy = _log_noisy_cell(law, knots, low, high, noise)
        return jnp.where(is_positive(noise), noisy, -jnp.inf)
    above_low, above_high = law.log_sf(jnp.stack([low, high]))
    between = log_subtract(above_low, jnp.where(high < jnp.inf, above_high, -jnp.inf))
    return jnp.where(low == high, law.log_prob(low), between)


def _log_noisy_cell(law: Any, knots: Array, low: Array, high: Array, noise: Array) -> Array:
    """Integrates by parts: ∫ (S(t) − S(c)) (φ(t − low) − φ(t − high)) dt, c the cell's centre.

    The integrand is never negative, and atoms are just jumps of S, on which panels end.
    """
    knots = jnp.broadcast_to(knots, (*low.shape, knots.shape[-1]))
    is_open = jnp.isinf(high)
    width = jnp.where(is_open, 0, high - low)
    centre, half = low + width / 2, width / (2 * noise)

    # Below the support only the Gaussian's far tail reaches the law: move the window there.
    lowest = (knots[..., 0] - centre) / noise
    distance = jnp.where(is_open, 0, jnp.maximum(lowest - half, 0))
    end = half + jnp.sqrt(distance**2 + REACH**2)
    start = jnp.where(distance > 0, lowest - 0.01, -half - REACH)
    inner = jnp.maximum(half - REACH, 0)
    middle = jnp.where(distance > 0, (start + end) / 2, inner)
    left = jnp.where(distance > 0, middle, -inner)
    cuts = jnp.stack([start, (start + left) / 2, left, middle, (middle + end) / 2, end], -1)
    cuts = lax.stop_gradient(cuts)
    kinks = jnp.clip((knots - centre[..., None]) / noise[..., None], cuts[..., :1], cuts[..., -1:])
    z, weights = (
        jnp.moveaxis(rule, -1, 0)
        for rule in panel_rule(jnp.sort(jnp.concatenate([cuts, kinks], -1)), NODES)
    )

    log_sf = law.log_sf(jnp.concatenate([centre[None], centre + noise * z]))
    top = lax.stop_gradient(log_sf.max(0))
    top = jnp.where(jnp.isneginf(top), 0, top)
    relative = jnp.expm1(log_sf - top)
    # Per unit of width, so that a cell of no width gives the density.
    closed = (relative[0] - relative[1:]) * z * exprel(-2 * half * jnp.abs(z))
    gaussian = jnp.exp((distance**2 - (jnp.abs(z) - half) ** 2) / 2)
    total = jnp.sum(weights * gaussian * jnp.where(is_open, relative[1:] + 1, closed), 0)
    scale = jnp.where(is_open, 1, jnp.where(width > 0, width, 1) / noise)
    return safe_log(total * scale) + top - (distance**2 + math.log(2 * math.pi)) / 2
