"""Counter-based random numbers: a hash of a seed and a step, so work can run in any order.

In float64 the function is SplitMix64, which a CPU vectorises; JAX's own generators would take most
of a simulator's time. Without 64-bit integers it is JAX's Threefry.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial

from .polynomial import estrin
from .precision import epsilon, is_double

MAX_PROPOSALS = 1000  # with impossible parameters, no proposal may ever be accepted

GOLDEN = 0x9E3779B97F4A7C15
SLOTS = 1021  # the random numbers set aside for each step; the last is for `branch`
STRIDE = np.uint64(SLOTS * GOLDEN % 2**64)  # what one step adds to the SplitMix64 counter
Seed = tuple[Array, ...]
Place = tuple[Array, ...]  # a position in a stream, which combines a seed and a step


def seed_from(key: Array) -> Seed:
    return tuple(
        jax.random.bits(key, (1,), jnp.uint64) if is_double() else jax.random.bits(key, (2,))
    )


def branch(seed: Seed, index: ArrayLike) -> Seed:
    """Derive an independent seed for each whole number `index`."""
    return _hash(seed, index, SLOTS - 1)


def first_step(seed: Seed, index: ArrayLike) -> Place:
    """Return the `Place` of step 0 of `branch(seed, index)`. `next_step` advances it cheaply."""
    branch_seed = _hash(seed, index, SLOTS - 1, fused=True)
    return branch_seed if is_double() else (*branch_seed, jnp.zeros_like(branch_seed[0]))


def next_step(place: Place) -> Place:
    return *place[:-1], place[-1] + (STRIDE if is_double() else 1)


class Draws:
    """The random numbers of one step. Each call draws anew, in the shape of the seed and step."""

    def __init__(self, seed: Seed, step: ArrayLike, fused: bool = False) -> None:
        self._seed, self._step, self._fused, self._taken = seed, step, fused, 0

    @classmethod
    def at(cls, place: Place) -> "Draws":
        return cls(place, 0) if is_double() else cls(place[:-1], place[-1], fused=True)

    def uniform(self) -> Array:
        """Draw a uniform number strictly between 0 and 1."""
        bits, kind = self._bits()[0], jnp.result_type(float)
        bits_of_one = np.ones((), kind).view(bits.dtype)
        from_one = lax.bitcast_convert_type(bits >> (12 if is_double() else 9) | bits_of_one, kind)
        return from_one - (1 - epsilon() / 2)

    def exponential(self) -> Array:
        # In one loop, the hash and the logarithm are too long a chain for a CPU to overlap.
        return -quick_log(unfused(self.uniform()))

    def normal(self) -> Array:
        angle = math.pi * (self.uniform() - 0.5)
        series = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])
        return jnp.sqrt(2 * self.exponential()) * angle * estrin(series, angle**2)

    def key(self) -> Array:
        """Draw a JAX random key, for code that needs one. The seed must be a scalar."""
        words = [self._bits()[0].astype(jnp.uint32) for _ in range(2)]
        return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")

    def _bits(self) -> Seed:
        self._taken += 1
        if self._taken >= SLOTS:
            raise ValueError("a mixture of this many laws cannot be simulated")
        return _hash(self._seed, self._step, self._taken - 1, self._fused)


def draw_many(propose: Callable[[Draws], tuple[Array, Any]], seed: Seed, count: int) -> Array:
    """Draw a vector of `count` values, repeating each proposal until it is accepted."""

    def propose_at(index: Array, step: Array) -> tuple[Array, Array]:
        value, accepted = propose(Draws(branch(seed, index), step))
        return jnp.asarray(value, float), jnp.asarray(accepted) | jnp.isnan(value)

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, values, done = carry
        new, accepted = jax.vmap(propose_at, (0, None))(jnp.arange(count), step)
        return step + 1, jnp.where(done, values, new), done | accepted

    start = jnp.zeros((), int), jnp.zeros(count), jnp.zeros(count, bool)
    return lax.while_loop(lambda carry: ~carry[2].all() & (carry[0] < MAX_PROPOSALS), retry, start)[
        1
    ]


def pick(chances: Array, uniform: Array) -> Array:
    """Turn a uniform number into an index, with probabilities proportional to `chances`."""
    sums = jnp.cumsum(chances)
    return jnp.sum(uniform * sums[-1] >= sums[:-1])


def unfused(x: Array) -> Array:
    """Return x, which on a CPU is computed in a loop of its own and stored before it is used."""
    return lax.optimization_barrier(x) if jax.default_backend() == "cpu" else x


def quick_log(x: Array) -> Array:
    """Return log x for a positive, normal float. XLA's log is not vectorised in float64."""
    if not is_double():
        return jnp.log(x)
    root = np.array(math.sqrt(0.5)).view(np.int64)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # Split x into m 2^e, with m within a factor √2 of 1. Bit operations avoid converting e from an
    # integer to a float.
    biased = lax.shift_right_logical(bits - root + (1023 << 52), 52)
    m = lax.bitcast_convert_type(bits - ((biased - 1023) << 52), x.dtype)
    exponent = lax.bitcast_convert_type(biased | (1075 << 52), x.dtype) - (2.0**52 + 1023)
    # The usual series in (m − 1) / (m + 1) is shorter, but XLA would split the fused kernel at the
    # division and compute the random hash twice.
    return exponent * math.log(2) + (m - 1) * estrin(_log_series(), m - 1)


@functools.cache
def _log_series() -> np.ndarray:
    """Return polynomial coefficients for log(1 + x) / x, with 1 + x within a factor √2 of 1."""
    span = [math.sqrt(0.5) - 1, math.sqrt(2) - 1]
    # The first four Taylor terms are kept exact, and only the remainder is interpolated, to keep
    # rounding errors small.
    taylor = (-1.0) ** np.arange(60) / np.arange(1, 61)
    rest = Chebyshev.interpolate(Polynomial(taylor[4:]), 17, span)
    return np.append(taylor[:4], rest.convert(kind=Polynomial).coef)


def quick_exp(x: Array) -> Array:
    """Return e^x, clipped in float64 to normal floats. XLA's exp is not vectorised there."""
    if not is_double():
        return jnp.exp(x)
    x = jnp.clip(x, -708.0, 709.0)
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    # Cody–Waite reduction: log 2 is split in two, so that `power` times the first part is exact.
    rest = x - power * 0.6931471803691238 - power * 1.9082149292705877e-10
    bits = lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52
    series = np.array([1 / math.factorial(k) for k in range(14)])
    return estrin(series, rest) * lax.bitcast_convert_type(bits, x.dtype)


def _hash(seed: Seed, step: ArrayLike, slot: int, fused: bool = False) -> Seed:
    step = jnp.asarray(step).astype(seed[0].dtype)
    if not is_double():
        if fused:
            return _threefry(seed, step, np.uint32(slot))
        # The primitive does not broadcast under `vmap`, so each word must depend on all the others.
        zero = (seed[0] | seed[1] | step) & np.uint32(0)
        return tuple(threefry2x32_p.bind(*(zero | word for word in (*seed, step)), zero + slot))
    z = seed[0] + step * STRIDE + np.uint64((slot + 1) * GOLDEN % 2**64)
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    return (z ^ z >> 31,)


@jax.jit
def _threefry(key: Seed, low: Array, high: Array) -> Seed:
    """Compute the same bits as JAX's Threefry, unrolled so that XLA can fuse it on a CPU.

    This version takes longer to compile, and on short vectors runs five times as fast.
    """
    words = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = low + words[0], high + words[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = (y << turn | y >> 32 - turn) ^ x
        x, y = x + words[group % 3], y + words[(group + 1) % 3] + group
    return x, y
