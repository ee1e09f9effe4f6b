"""Add Gaussian noise to each length. Its sd is the parameter `noise`."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.quadrature import panel_rule
from jaxq.numerics.special import exprel, safe_log

from ..models.model import Values
from ..periods import LENGTHS
from ..runtime.trees import static
from .closed_form_noise import has_closed_form, log_blurred_cells
from .instrument import Cycles, Effect, Instrument
from .lengths import LengthLaw, RecordedLaw

REACH = 6.0  # the quadrature covers so many sd of the noise on each side
NODES = 10  # Gauss nodes in each subinterval (panel) of the quadrature
CLEARANCE = 1e-3  # a panel's fixed edge keeps at least so many sd away from a knot


class Noise(Effect):
    """Independent Gaussian noise on each length."""

    # Whether to use `closed_form_noise` for the laws that it covers. Set this only if the noise is
    # within its limit, `MAX_NOISE`.
    use_closed_form: bool = static(default=False)

    def law(self, before: Instrument, kind: str, values: Values) -> RecordedLaw:
        law = before.length_law(kind, values)
        return Noisy(law, values["noise"], self.use_closed_form) if kind in LENGTHS else law

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        noisy = {kind: rng.normal(getattr(cycles, kind), values["noise"]) for kind in cycles.kinds}
        return cycles._replace(**noisy)

    @property
    def needs_quadrature(self) -> bool:
        return not self.use_closed_form


@dataclass(frozen=True)
class Noisy(RecordedLaw):
    """The law of a length plus Gaussian noise with the sd `noise` and the mean `bias`."""

    law: LengthLaw
    noise: Array
    use_closed_form: bool
    bias: Any = 0.0

    def log_cells(self, points: Array, low: Array, high: Array) -> Array:
        noise = jnp.asarray(self.noise)
        points, low, high = points - self.bias, low - self.bias, high - self.bias
        if self.use_closed_form and has_closed_form(self.law):
            return log_blurred_cells(self.law, points, low, high, noise)
        low, high = jnp.append(points, low), jnp.append(points, high)
        return log_noisy_cell(self.law, self.law.knots_near(low, high), low, high, noise)

    def error(self, t: Array) -> Array:
        return self.law.error(t)


def log_noisy_cell(law: Any, knots: Array, low: Array, high: Array, noise: Array) -> Array:
    """Return log P(low < length + noise ≤ high), or the log-density where `low == high`.

    Integration by parts gives ∫ (S(t) − S(c)) (φ(t − low) − φ(t − high)) dt, where S is the
    survival function, φ the noise's density and c the cell's centre. The integrand is never
    negative, and atoms are just jumps of S. Panels end on the `knots`: the lower end of the
    support, then atoms and kinks, along a last axis.
    """
    knots = jnp.broadcast_to(knots, (*low.shape, knots.shape[-1]))
    is_open = jnp.isinf(high)
    width = jnp.where(is_open, 0, high - low)
    centre, half = low + width / 2, width / (2 * noise)

    # If a cell lies below the law's support, only the noise's far tail can reach it. The range of
    # integration then moves up to where the support starts.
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
    # An atom on a fixed edge would lose its derivative, since the nodes between the two cannot tell
    # which side of it they are on. So an inner edge that is too near a knot is moved down.
    is_near = (jnp.abs(cuts[..., 1:-1, None] - kinks[..., None, :]) < CLEARANCE).any(-1)
    cuts = cuts.at[..., 1:-1].add(-2 * CLEARANCE * is_near)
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
