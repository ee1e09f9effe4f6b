"""Convolve the busy and idle laws of M/D/∞ with Gaussian noise in closed form.

This is some twenty times as fast as the quadrature in `noise.py`.
"""

import math
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, log_ndtr

from jaxq.laws.elementary import Exponential
from jaxq.laws.md_busy import MDBusyCurve
from jaxq.numerics.polynomial import horner
from jaxq.numerics.series import factorials
from jaxq.numerics.special import log1mexp, safe_log

from .lengths import LengthLaw, QueueLaw

# The closed form holds for a noise sd up to MAX_NOISE times the duration. Each length is then
# affected only by the two kinks of the busy law beside it, and kinks after number KINKS can be
# ignored.
MAX_NOISE, KINKS = 0.16, 7
FAR_TAIL = -300  # below this log-probability, `log_blurred_cells` leaves out the term `extra`
MAX_Z = 37  # sd from a kink, beyond which the normal density would underflow


def has_closed_form(law: LengthLaw) -> TypeGuard[QueueLaw]:
    return isinstance(law, QueueLaw) and isinstance(law.curve, MDBusyCurve | Exponential)


def log_blurred_cells(law: QueueLaw, points: Array, low: Array, high: Array, noise: Array) -> Array:
    """Return `RecordedLaw.log_cells` for a law plus Gaussian noise of the sd `noise`.

    Each survival is computed as e^base + extra, where the main term stays a logarithm so that far
    tails do not underflow. Each density has the same form, times a constant factor. `_busy` and
    `_idle` return these three parts.
    """
    is_open, size = jnp.isinf(high), points.size
    t = jnp.concatenate([points, low, jnp.where(is_open, low, high)]) + law.shift
    is_point = np.arange(t.size) < size
    blur = _busy if isinstance(law.curve, MDBusyCurve) else _idle
    log_factor, base, extra = blur(law.curve, t, is_point, noise)  # type: ignore[arg-type]
    # Subtract the survival at the upper end of each cell that has one.
    cells = size + low.size
    change = base[cells:] - base[size:cells]
    fall = jnp.where(is_open, -jnp.inf, jnp.minimum(change, 0))
    log_base = base[:cells] + jnp.pad(log1mexp(fall), (size, 0))
    # Within a few sd of 0, an idle period's `base` rises with the length. Such a rise cannot be
    # subtracted in logarithms, so it goes into `extra`.
    rise = -jnp.exp(base[cells:]) * jnp.expm1(-jnp.maximum(change, 0))
    extra = extra[:cells] - jnp.pad(jnp.where(is_open, 0, extra[cells:] + rise), (size, 0))
    far = (log_base < FAR_TAIL) & (log_base > -jnp.inf)
    log_terms = jnp.where(far, log_base, safe_log(jnp.where(far, 1, jnp.exp(log_base) + extra)))
    return log_terms + log_factor * is_point[:cells] + lax.stop_gradient(law.guard - 1)


def _idle(curve: Exponential, t: Array, is_point: np.ndarray, noise: Array) -> tuple[Array, ...]:
    """Return (log factor, base, extra) for an exponentially modified Gaussian."""
    z, spread = t / noise, curve.rate * noise
    log_late = spread * (spread / 2 - z) + log_ndtr(z - spread)
    return jnp.log(curve.rate), log_late, erfc(z / math.sqrt(2)) / 2 * ~is_point


def _busy(curve: MDBusyCurve, t: Array, is_point: np.ndarray, noise: Array) -> tuple[Array, ...]:
    """Return (log factor, base, extra) for the noisy busy period.

    For the rate λ, duration p and load ρ, the noiseless law has an atom at p, and the density λ
    e^−ρ S(t − p) beyond it, where S is its survival function. So one formula serves for the
    survival and, where `is_point`, the density.
    """
    load, s, x = curve.load, noise / curve.duration, t / curve.duration - is_point
    base = jnp.where(is_point & (x < 0), -jnp.inf, _log_pieces(curve, x, s))
    # The atom counts as the density's kink 0.
    kinks = jnp.clip(jnp.floor(x), 1 - is_point, KINKS - 1) + np.array([[0], [1]])
    side = jnp.where(x < kinks, 1.0, -1.0)
    # The polynomial pieces on the two sides of kink k differ by terms in the powers k − 1 and k of
    # the distance from it. Convolving those terms with the noise gives `extra`.
    lower, upper = _normal_tails(kinks, jnp.minimum((kinks - x) * side / s, MAX_Z))
    size = jnp.exp((kinks - 1) * jnp.log(load * s) - kinks * load)
    signed = size * jnp.where(kinks % 2 == 1, -side, 1) * (lower + side * load * s * upper)
    return jnp.log(load / curve.duration) - load, base, signed[0] + signed[1]


def _log_pieces(curve: MDBusyCurve, x: Array, s: Array) -> Array:
    """Return the log-survival, ignoring the kinks between its polynomial pieces.

    The piece that holds `x` is extended over the whole line, and convolved with the noise. The
    length `x` and the noise's sd `s` are in units of the duration.
    """
    decay, count = jnp.exp(curve.log_decay), curve.tilted.size
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    halves = np.arange((count + 1) // 2)
    weights = jnp.exp(halves * (2 * (curve.log_decay + jnp.log(s)) - math.log(2))) / factorials(
        halves.size
    )
    tilted = (lags[..., None] == 2 * halves) @ weights @ curve.tilted
    table = (lags[..., None] == np.arange(count)) / factorials(count)[:, None] @ tilted
    piece = jnp.clip(jnp.floor(x), 1, count - 1)
    # Select rows by a matrix product, since indexing is slow to differentiate.
    rows = (piece[:, None] == np.arange(count)) @ table
    polynomial = horner(rows, decay * jnp.where((x < 1) | (x >= count), 0, piece + 1 - x))
    return jnp.where(x < 1, 0, jnp.log(polynomial) - decay * jnp.maximum(piece, x - 1))


@jax.custom_jvp
def _normal_tails(order: Array, z: Array) -> tuple[Array, Array]:
    """Return E (Z − z)₊^j / j! for a standard normal Z, at j = order − 1 and j = order."""
    lower, upper = jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), erfc(z * math.sqrt(0.5)) / 2
    for j in range(1, KINKS + 1):
        # Select by multiplying with 0 or 1. XLA would make `where` a branch, three times as slow.
        on = jnp.clip(order - j + 1, 0, 1)
        lower, upper = (
            on * upper + (1 - on) * lower,
            on * (lower - z * upper) / j + (1 - on) * upper,
        )
    return lower, upper


@_normal_tails.defjvp
def _normal_tails_jvp(primals: tuple, tangents: tuple) -> tuple:
    (order, z), (lower, upper) = primals, _normal_tails(*primals)
    return (lower, upper), (-(order * upper + z * lower) * tangents[1], -lower * tangents[1])
