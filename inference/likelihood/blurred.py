"""Noise on the two laws of M/D/∞ in closed form, some twenty times as fast as by quadrature."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, log_ndtr

from jaxq.laws.elementary import Exponential
from jaxq.laws.md_busy import MDBusyCurve
from jaxq.numerics.special import log1mexp, safe_log

from .seen import Seen, Solved

# Up to this noise, as a share of the duration, only so many kinks of the busy law matter.
MOST_NOISE, KINKS = 0.2, 5
NARROW = 1e-3  # the width, in sd, of the cell that stands for a point


def has_closed_form(law: Seen) -> bool:
    return isinstance(law, Solved) and isinstance(law.curve, MDBusyCurve | Exponential)


def log_blurred_cell(law: Solved, low: Array, high: Array, noise: Array) -> Array:
    """As `log_cell`."""
    width = jnp.where(low == high, NARROW * noise, 0)
    is_open = jnp.isinf(high)
    ends = jnp.stack([low - width / 2, jnp.where(is_open, low, high) + width / 2]) + law.shift
    parts: Any = _busy if isinstance(law.curve, MDBusyCurve) else _idle
    log_base, extra = parts(law.curve, ends, noise)
    log_base = log_base.at[1].set(jnp.where(is_open, -jnp.inf, log_base[1]))
    extra = extra[0] - jnp.where(is_open, 0, extra[1])
    fall = log_base[1] - log_base[0]
    near = safe_log(-jnp.exp(log_base[0]) * jnp.expm1(fall) + extra)
    far = log_base[0] + log1mexp(jnp.minimum(fall, 0))
    cell = jnp.where(log_base[0] > -300, near, far)
    return (cell - jnp.log(jnp.where(low == high, width, 1))) * law.guard


def _busy(curve: MDBusyCurve, t: Array, noise: Array) -> tuple[Array, Array]:
    """The survival is e^first + second: each polynomial piece blurred as if it had no end, and
    what the kinks change. At the k-th, two powers of the distance set in."""
    s, load = noise / curve.duration, curve.load
    half_variance = (jnp.exp(curve.log_decay) * s) ** 2 / 2
    lag = np.subtract.outer(*[np.arange(curve.tilted.size)] * 2)
    even = (lag >= 0) & (lag % 2 == 0) & (lag < 24)
    weights = jnp.cumprod(jnp.append(1, half_variance / np.arange(1, 12)))
    tilted = (even * weights[np.where(even, lag // 2, 0)]) @ curve.tilted
    x, extra = t / curve.duration, jnp.zeros_like(t)
    # Later kinks leave tiny steps between the pieces, which a narrow cell must not straddle.
    start = jnp.where((x[0] > KINKS + 0.5) & (x[1] - x[0] < 0.3), t[0], t)
    log_base = dataclasses.replace(curve, tilted=tilted).continued_log_sf(t, start)
    for kink in range(1, KINKS + 1):
        side = jnp.where(x < kink, 1.0, -1.0)
        z = jnp.minimum(jnp.abs(x - kink) / s, 37)
        # E (Z − z)₊^j / j! for a standard normal Z, from j = −1 on.
        tails = [jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), erfc(z / math.sqrt(2)) / 2]
        for j in range(1, kink + 1):
            tails.append((tails[-2] - z * tails[-1]) / j)
        reach = side * load * s
        terms = reach ** (kink - 1) * (tails[-2] + reach * tails[-1])
        extra += side * (-1) ** kink * jnp.exp(-kink * load) * terms
    return log_base, extra


def _idle(curve: Exponential, t: Array, noise: Array) -> tuple[Array, Array]:
    z, spread = t / noise, curve.rate * noise
    log_late = spread * (spread / 2 - z) + log_ndtr(z - spread)
    return log_late, erfc(z / math.sqrt(2)) / 2
