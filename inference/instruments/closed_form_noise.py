"""Noise on the two laws of M/D/∞ in closed form, some twenty times as fast as by quadrature."""

import dataclasses
import math
from typing import Any, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, log_ndtr

from jaxq.laws.elementary import Exponential
from jaxq.laws.md_busy import MDBusyCurve
from jaxq.numerics.special import log1mexp, safe_log

from .lengths import LengthLaw, Solved

# Up to this noise, as a share of the duration, only so many kinks of the busy law matter, and only
# the two nearest to its density.
MAX_NOISE, KINKS = 0.16, 8


def has_closed_form(law: LengthLaw) -> TypeGuard[Solved]:
    return isinstance(law, Solved) and isinstance(law.curve, MDBusyCurve | Exponential)


def log_blurred_cells(law: Solved, points: Array, low: Array, high: Array, noise: Array) -> Array:
    """As `RecordedLaw.log_cells`."""
    is_busy = isinstance(law.curve, MDBusyCurve)
    density: Any = _busy_density if is_busy else _idle_density
    found = [density(law.curve, points + law.shift, noise)] if points.size else []
    if low.size:
        is_open = jnp.isinf(high)
        ends = jnp.stack([low, jnp.where(is_open, low, high)]) + law.shift
        survival: Any = _busy if is_busy else _idle
        log_base, extra = survival(law.curve, ends, noise)
        extra = extra[0] - jnp.where(is_open, 0, extra[1])
        fall = jnp.where(is_open, -jnp.inf, log_base[1] - log_base[0])
        near = safe_log(-jnp.exp(log_base[0]) * jnp.expm1(fall) + extra)
        far = log_base[0] + log1mexp(jnp.minimum(fall, 0))
        found.append(jnp.where(log_base[0] > -300, near, far))
    return jnp.concatenate(found) + lax.stop_gradient(law.guard - 1)


def _busy_density(curve: MDBusyCurve, t: Array, noise: Array) -> Array:
    """The atom, and λ e^−ρ times the survival one duration earlier."""
    earlier = t - curve.duration
    x, s = earlier / curve.duration, noise / curve.duration
    log_base = jnp.where(x < 0, -jnp.inf, _smoothed(curve, s).log_sf(earlier))
    below = jnp.clip(jnp.floor(x), 0, KINKS - 1)
    extra = _kink(below, x, s, curve.load) + _kink(below + 1, x, s, curve.load)
    far = (x > 0) & (log_base < -300)
    log_sum = jnp.where(far, log_base, safe_log(jnp.exp(log_base) + extra))
    return log_sum + jnp.log(curve.load / curve.duration) - curve.load


def _idle_density(curve: Exponential, t: Array, noise: Array) -> Array:
    return jnp.log(curve.rate) + _idle(curve, t, noise)[0]


def _busy(curve: MDBusyCurve, t: Array, noise: Array) -> tuple[Array, Array]:
    """The survival is e^first + second: the smoothed pieces, and what the kinks change."""
    x, s = t / curve.duration, noise / curve.duration
    # Later kinks leave tiny steps between the pieces, which a narrow cell must not straddle.
    start = jnp.where((x[0] > KINKS + 0.5) & (x[1] - x[0] < 0.3), t[0], t)
    extra = sum((_kink(kink, x, s, curve.load) for kink in range(1, KINKS + 1)), jnp.zeros(()))
    return _smoothed(curve, s).continued_log_sf(t, start), extra


def _smoothed(curve: MDBusyCurve, s: Array) -> MDBusyCurve:
    """Each polynomial piece blurred as if it had no end."""
    half_variance = (jnp.exp(curve.log_decay) * s) ** 2 / 2
    lag = np.subtract.outer(*[np.arange(curve.tilted.size)] * 2)
    even = (lag >= 0) & (lag % 2 == 0) & (lag < 24)
    weights = jnp.cumprod(jnp.append(1, half_variance / np.arange(1, 12)))
    tilted = (even * weights[np.where(even, lag // 2, 0)]) @ curve.tilted
    return dataclasses.replace(curve, tilted=tilted)


def _kink(kink: Array | int, x: Array, s: Array, load: Array) -> Array:
    """What noise adds beside the k-th kink, where two powers of the distance set in."""
    side = jnp.where(x < kink, 1.0, -1.0)
    z, reach = jnp.minimum(jnp.abs(x - kink) * (1 / s), 37), side * (load * s)
    # E (Z − z)₊^j / j! for a standard normal Z, at j − 1 and j.
    lower, upper = jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), erfc(z * math.sqrt(0.5)) / 2
    factor, found = 1 / (load * s), jnp.zeros(())
    for j in range(KINKS + 1):
        # A product, because XLA would turn a `where` into a branch, at three times the cost.
        if not isinstance(kink, int) or kink == j:
            found += jnp.maximum(1 - jnp.abs(kink - j), 0) * factor * (lower + reach * upper)
        lower, upper = upper, (lower - z * upper) * (1 / (j + 1))
        factor *= side * -(load * s * jnp.exp(-load))
    return found


def _idle(curve: Exponential, t: Array, noise: Array) -> tuple[Array, Array]:
    z, spread = t / noise, curve.rate * noise
    log_late = spread * (spread / 2 - z) + log_ndtr(z - spread)
    return log_late, erfc(z / math.sqrt(2)) / 2
