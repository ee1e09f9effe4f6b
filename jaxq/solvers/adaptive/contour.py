"""Invert a Laplace transform to a relative accuracy, by a filtered sum along a vertical line.

The line runs near the saddle point, so that the terms are not much larger than their sum. A finite
step in frequency makes the result periodic (aliasing), and Chernoff's bound sets the period. The
filter makes the sum depend only on the function's smoothness near the point.

F is the transform, and x a point at which its inverse f is wanted. On the line Re s = −θ, θ is
called the tilt, and e^(θx) f(x) the tilted function.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtr

from ...numerics.precision import epsilon, is_double

SIDE = 16
BLOCK = SIDE**2  # frequencies that are summed at once
MOST_BLOCKS = 8
# The period is this many times what one point x needs, so that nearby points can share the line.
STRETCH = 1.7
# Two natural logarithms: of the most by which terms may exceed those at the saddle point, and of
# the factor by which aliases must be smaller than those.
LOG_MARGINS_FLOAT64 = (6.5, 29.0)
LOG_MARGINS_FLOAT32 = (2.5, 12.0)


class Line(NamedTuple):
    """The points s = −tilt + i k step, for the BLOCK values of k from `first` on."""

    tilt: Array
    step: Array
    first: Array

    @property
    def points(self) -> Array:
        return lax.complex(jnp.full(BLOCK, -self.tilt), self.step * (self.first + np.arange(BLOCK)))


class Plan(NamedTuple):
    """A line of integration, and what it achieves at each of the points x."""

    tilt: Array
    period: Array
    served: Array  # the points at which this line is accurate
    log_bound: Array  # the log of a bound on the size of each point's value


def plan_line(
    log_size: Callable[[Array], Array], lead: Array, width: Array, least_period: Array
) -> Plan:
    """Choose a line that suits the point with index `lead`, and as many others as possible.

    `log_size(θ)` is log F(−θ) − θx, of shape (points, tilts). `width` must be within a few powers
    of ten of the width of the tilted function.
    """
    most_loss, aliasing = LOG_MARGINS_FLOAT64 if is_double() else LOG_MARGINS_FLOAT32

    def heights(tilts: Array) -> Array:
        logs = log_size(tilts)
        return jnp.where(jnp.isfinite(logs), logs, jnp.inf)

    def zoom(_: int, tilts: Array) -> Array:
        best = jnp.clip(jnp.argmin(heights(tilts)[lead]), 1, tilts.size - 2)
        return jnp.linspace(tilts[best - 1], tilts[best + 1], tilts.size)

    ladder = 4.0 ** np.arange(8)
    saddle = lax.fori_loop(0, 4, zoom, np.hstack([-ladder[::-1], 0, ladder]) / width)[8]
    offsets = np.hstack([-np.geomspace(4000, 0.5, 32), 0, np.geomspace(0.5, 2000, 15)])
    tilts = saddle + offsets / width
    logs = heights(tilts)
    least = logs.min(1)
    loss = jnp.nan_to_num(logs - least[:, None], nan=jnp.inf, posinf=jnp.inf)

    # Aliasing from either side is bounded through any tilt on that side.
    apart = offsets - offsets[:, None]
    needs = width * (loss[:, None] + aliasing) / np.where(apart == 0, 1, np.abs(apart))
    right = jnp.where(apart > 0, needs, jnp.inf).min(2)
    left = jnp.where(apart < 0, needs, jnp.inf).min(2)
    # The factor 1.4 keeps the periodic copy of any jump at the function's start so far from x that
    # the filter does not smear it onto x.
    periods = jnp.where(loss <= most_loss, jnp.maximum(right, 1.4 * left), jnp.inf)
    period = jnp.maximum(STRETCH * periods[lead].min(), least_period)
    fits = periods <= period
    choice = jnp.argmax(jnp.where(fits[lead], fits.sum(0) - loss[lead] / 10, -1))
    feasible = jnp.isfinite(period)
    bound = jnp.where(jnp.isfinite(least), least, -jnp.inf) - jnp.log(width)
    return Plan(
        tilts[choice], jnp.where(feasible, period, jnp.nan), fits[:, choice] & feasible, bound
    )


def line_sum(
    terms: Callable[[Line], Array],
    plan: Plan,
    x: Array,
    enough: Callable[[Array], Array],
    least_frequency: Array,
) -> tuple[Array, Array]:
    """Return the inverse transform at the points x, and its absolute error.

    `terms` gives F(s) e^(sx), of shape (points, BLOCK). Blocks of frequencies are added until each
    error is below `enough(value)`, and at least up to `least_frequency`. The caller sets that if
    terms that have died away can grow again.
    """
    least_blocks = 1 + (least_frequency * plan.period / (2 * np.pi) - 90) / BLOCK
    k = np.arange(BLOCK)
    filters = np.stack([ndtr((174 - k) / 11.5), ndtr((150 - k) / 11.5), np.ones(BLOCK)])

    def unfinished(carry: tuple[Array, ...]) -> Array:
        block, _, value, miss, noise = carry
        short = (block < least_blocks) | jnp.any(miss > enough(value) + noise)
        return (block == 0) | ((block < MOST_BLOCKS) & short)

    def add_block(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        block, total, _, _, noise = carry
        line = Line(plan.tilt, 2 * np.pi / plan.period, 1.0 * BLOCK * block)
        waves, weights = (terms(line), filters * jnp.where(line.first + k == 0, 1, 2) / plan.period)
        value, rougher, whole = total + jnp.sum(waves.real * weights[:, None], -1)
        phases = 8 + (jnp.abs(line.tilt) + line.points.imag) * x[:, None]
        sizes = (jnp.abs(waves.real) + jnp.abs(waves.imag)) * phases
        noise += lax.stop_gradient(epsilon() * jnp.sum(sizes * weights[0], 1) / 5)
        return block + 1, whole, value, lax.stop_gradient(jnp.abs(value - rougher)), noise

    zeros = jnp.zeros_like(x)
    start: tuple[Array, ...] = jnp.zeros((), int), zeros, zeros, zeros, zeros
    _, _, value, miss, noise = lax.while_loop(unfinished, add_block, start)
    return value, miss + noise + (least_blocks > MOST_BLOCKS) * jnp.abs(lax.stop_gradient(value))


def wave_sums(places: Array, weights: Array, line: Line) -> Array:
    """Return Σ weights (e^(−iu·places) − 1) at the line's frequencies u, as (rows, BLOCK).

    Each frequency is one of SIDE centres, plus or minus one of a few offsets, so one small product
    of real matrices gives them all. Complex arrays would not be vectorised.
    """
    half, angle = SIDE // 2, line.step * places
    # `lax.map` keeps XLA from computing the sines again for each multiple of the angle.
    both = lax.map(_less_one, jnp.stack([0.5, line.first + half - 0.5])[:, None] * angle)
    first, centre = zip(*both, strict=True)
    offsets, turn = _multiples(first, _turned(first, first), half)
    centres, _ = _multiples(centre, _turned(turn, turn), SIDE)
    ones = jnp.ones((1, places.size))
    left, right = (jnp.concatenate([*turns, ones]) for turns in (centres, offsets))
    sums = (weights[:, None] * right).reshape(-1, places.size) @ left.T
    sums = sums.reshape(len(weights), len(right), len(left))
    centred = lax.complex(sums[..., :SIDE], sums[..., SIDE:-1])
    even = (centred + sums[..., -1:])[:, :half] + centred[:, -1:]
    odd = 1j * (centred + sums[..., -1:])[:, half:-1]
    both = jnp.concatenate([(even - odd)[:, ::-1], even + odd], 1)
    return both.swapaxes(1, 2).reshape(len(weights), BLOCK)


# e^(iφ) − 1 as its real and imaginary part. Subtracting 1 keeps small angles φ accurate.
Turn = tuple[Array, Array]


def _less_one(angle: Array) -> Turn:
    """Return e^(−i · angle) − 1."""
    sine = jnp.sin(angle / 2)
    return -2 * sine**2, -2 * sine * jnp.cos(angle / 2)


def _turned(first: Turn, second: Turn) -> Turn:
    """Return e^(i(φ + ψ)) − 1, given e^(iφ) − 1 and e^(iψ) − 1."""
    (a, b), (c, d) = first, second
    return a + c + (a * c - b * d), b + d + (a * d + b * c)


def _multiples(start: Turn, turn: Turn, count: int) -> tuple[Turn, Turn]:
    """Return start · turn^k for k < count, and turn^count. The count is a power of 2."""
    for bit in range(count.bit_length() - 1):
        taken = 1.0 * (jnp.arange(count) >> bit & 1)[:, None]
        start, turn = _turned(start, (taken * turn[0], taken * turn[1])), _turned(turn, turn)
    return start, turn
