"""The M/D/∞ busy period, from positive terms only (see docs/background/infinite-servers.md).

Time is in units of the duration. On each "piece" between two whole numbers, the survival function
is a polynomial whose coefficients come from its values at whole numbers. Those values follow a
renewal recursion. λ is the arrival rate, and ρ the load.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from ..numerics.quadrature import unit_rule
from ..numerics.rejection import draw_under
from ..numerics.roots import newton
from ..numerics.series import factorials, renewal_sequence
from ..numerics.special import exprel, log_exprel
from .formula import Curve, Formula, diverges_where, following

# Past this many pieces the tail is exponential to 1e-13, or else below 1e-150.
PIECES = 64
# The most terms in a piece's polynomial. More would matter only at a survival below 1e-100.
TERMS = 32
# The transform changes form within this distance of s = −λ, in units of min(λ, 1 / duration).
NEAR_SINGULARITY = 0.1
DRAW_CELLS = 2048  # the number of steps in the rejection sampler's piecewise-constant envelope
DRAW_E_FOLDS = 40  # the envelope spans two durations plus this many decay lengths of the tail
GAP_E_FOLDS = 100  # `_short_gap_moments` integrates over at most this many mean gaps


class MDBusy(Formula):
    rate: Array
    duration: Array

    @property
    def has_atoms(self) -> bool:
        return True

    @property
    def load(self) -> Array:
        return self.rate * self.duration

    def solve(self, pieces: int = PIECES) -> "MDBusyCurve":
        log_decay = log_decay_of(self.load)
        decay = jnp.exp(log_decay)
        lag = np.arange(pieces + 1)
        log_factor = decay + np.maximum(lag - 1, 0) * log_decay - gammaln(lag + 1)
        kernel = self.load * jnp.exp(log_factor) * _short_gap_moments(self.load, pieces)
        tilted = renewal_sequence(jnp.asarray(lag == 0, float), kernel)
        return MDBusyCurve(self.duration, self.load, log_decay, tilted)

    def knots(self) -> Array:
        return self.duration * np.array([1.0, 2.0, 3.0])

    def moments(self, highest: int) -> Array:
        scale = factorials(highest + 1)
        kernel = jnp.exp(self.load) * _short_gap_moments(self.load, highest) / scale
        in_durations = renewal_sequence(jnp.asarray(1 / scale), kernel) * scale
        return in_durations * self.duration ** np.arange(highest + 1)

    def variance(self) -> Array:
        _, first, second = jnp.exp(self.load) * _short_gap_moments(self.load, 2)
        return (second + first**2) * self.duration**2


class MDBusyCurve(Curve):
    duration: Array
    load: Array
    log_decay: Array
    tilted: Array  # entry m ≥ 1 is P(busy period > m + 1 durations) e^(decay m); entry 0 is 1

    @property
    def last(self) -> int:
        """The piece beyond which the tail is taken to be exponential."""
        return self.tilted.shape[-1] - 1

    def log_sf(self, t: Array) -> Array:
        return self._log_sf_in_durations(t / self.duration, t < self.duration)

    def log_density(self, t: Array) -> Array:
        earlier = self._log_sf_in_durations(t / self.duration - 1, t < 2 * self.duration)
        log_density = jnp.log(self.load / self.duration) - self.load + earlier
        return jnp.where(t < self.duration, -jnp.inf, log_density)

    def log_mass(self, t: Array) -> Array:
        return jnp.where(t == self.duration, -self.load, -jnp.inf)

    def cdf(self, t: Array) -> Array:
        # At a heavy load 1 − sf cancels, so the density is integrated instead.
        decay = jnp.exp(self.log_decay)
        x = t / self.duration - 1
        pieces = np.arange(1.0, self.last + 1)
        areas = jnp.cumsum(jnp.exp(-decay * pieces) * self._polynomial(pieces, decay, 1))
        piece = jnp.clip(jnp.floor(x), 1, self.last)
        remaining = jnp.where(x < 1, 0, jnp.where(x < self.last + 1, piece + 1 - x, 0))
        unreached = (
            remaining * jnp.exp(-decay * piece) * self._polynomial(piece, decay * remaining, 1)
        )
        area = jnp.where(x < 1, x, 1 + areas[piece.astype(int) - 1] - unreached)
        beyond = jnp.where(x < self.last + 1, 0, x - self.last - 1)
        tail = self.tilted[-1] * jnp.exp(-decay * (self.last + 1)) * -jnp.expm1(-decay * beyond)
        lower = jnp.exp(-self.load) * (1 + self.load * area) + tail
        upper = -jnp.expm1(self.log_sf(t))
        return jnp.where(t < self.duration, 0, jnp.where(upper < 0.5, lower, upper))

    def laplace(self, s: Array) -> Array:
        load, scaled = self.load, s * self.duration
        total = load + scaled
        # `escape` is 1 − E[e^(−sT); T ≤ duration] for a gap T between arrivals. Its usual form is
        # 0/0 at s = −λ, so a second form is used near there.
        near = jnp.abs(total) < NEAR_SINGULARITY * jnp.minimum(load, 1)
        escape = jnp.where(
            near,
            1 - load * exprel(-total),
            (scaled + load * jnp.exp(-total)) / jnp.where(near, 1, total),
        )
        diverges = (scaled.real < 0) & (-scaled.real >= jnp.exp(self.log_decay))
        return diverges_where(diverges, jnp.exp(-total) / escape)

    def stops(self) -> Array:
        return self.duration[None]

    def draw(self, key: Array, count: int) -> Array:
        (kind_key, length_key), frozen = jax.random.split(key), lax.stop_gradient(self)
        width = frozen.duration * (2 + DRAW_E_FOLDS * jnp.exp(-frozen.log_decay)) / DRAW_CELLS

        def point(cell: Array, share: Array | float) -> tuple[Array, Array]:
            t = frozen.duration + width * (cell + share)
            return t, width * jnp.exp(frozen.log_density(t))

        # The density never rises, so its value at each cell's start is a ceiling.
        lengths = draw_under(point, point(jnp.arange(DRAW_CELLS), 0.0)[1], length_key, count)
        spread = jax.random.exponential(kind_key, (count,)) < self.load
        return jnp.where(spread, following(self, lengths, spread), self.duration)

    def _log_sf_in_durations(self, x: Array, certain: Array) -> Array:
        decay = jnp.exp(self.log_decay)
        piece = jnp.maximum(jnp.floor(x), 1)
        remaining = jnp.where(certain | (x >= self.last + 1), 0, piece + 1 - x)
        polynomial = self._polynomial(jnp.minimum(piece, self.last), decay * remaining, 0)
        tilt = jnp.where(x >= self.last + 1, x - 1, piece)
        return jnp.where(certain, 0, jnp.log(polynomial) - decay * tilt)

    def _polynomial(self, piece: Array | np.ndarray, z: Array, shift: int) -> Array:
        """Return Σ_j tilted[piece − j] z^j / (j + shift)!."""
        terms = min(TERMS, self.last + 1)
        padded = jnp.concatenate([jnp.zeros(terms), self.tilted])
        table = padded[terms + np.arange(self.last + 1) - np.arange(terms)[:, None]]
        table = table / factorials(terms + shift)[shift:, None]
        index = jnp.asarray(piece).astype(jnp.int32)

        def horner(total: Array, row: Array) -> tuple[Array, None]:
            return row.at[index].get(mode="clip", wrap_negative_indices=False) + total * z, None

        # One coefficient at a time: four times faster than gathering each point's whole row.
        unroll = 4 if terms == TERMS else terms
        return lax.scan(horner, jnp.zeros(index.shape), table, reverse=True, unroll=unroll)[0]


def log_decay_of(load: Array) -> Array:
    """Return the log of the tail's decay rate θ, where θ e^(−θ) = ρ e^(−ρ) and θ ≠ ρ.

    Dividing out the root θ = ρ leaves an equation in log(θ / ρ) that is regular at ρ = 1.
    """
    start = jnp.where(load > 1, 1 / load - load, -2 * jnp.log(load))
    return jnp.log(load) + newton(lambda ratio: log_exprel(ratio) + jnp.log(load), start, 6)


def _short_gap_moments(load: Array, highest: int) -> Array:
    """Return E[T^j; T ≤ 1] for j = 0 … highest, where T is exponential with the rate `load`."""
    nodes, weights = unit_rule(64)
    reach = jnp.where(load > GAP_E_FOLDS, GAP_E_FOLDS / load, 1)
    powers = np.arange(highest + 1)
    density = load * reach * weights * jnp.exp(-load * reach * nodes)
    return reach**powers * jnp.sum(nodes ** powers[:, None] * density, axis=1)
