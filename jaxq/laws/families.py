"""The gap and service laws that are built in. Fields are named as in NumPyro."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.atoms import Atoms
from ..numerics.precision import is_double
from ..numerics.series import powers, product, running_products
from ..numerics.special import is_positive, log_gamma, log_sum, safe_log
from ..numerics.stream import Draws, pick, quick_exp, quick_log
from .elementary import Exponential
from .input import Input, Proposal

MIN_GAMMA_ROOT = 1e-6  # a gamma proposal whose cube root is smaller is rejected
# The Weibull's log cumulative hazard is capped here, so that its exponential does not overflow.
MAX_LOG_HAZARD_FLOAT64, MAX_LOG_HAZARD_FLOAT32 = 300, 40
WEIGHT_SUM_TOLERANCE = 1e-4  # how far from 1 the weights of a mixture may add up


class Gamma(Input):
    needs: ClassVar[str] = "a positive concentration and rate"
    concentration: Array
    rate: Array

    def valid(self) -> Array:
        return is_positive(self.concentration) & is_positive(self.rate)

    def log_density(self, t: Array) -> Array:
        shape, x = self.concentration, self.rate * t
        return (shape - 1) * jnp.log(x) - x + jnp.log(self.rate) - log_gamma(shape)

    def moments(self, highest: int) -> Array:
        return running_products((self.concentration + np.arange(highest)) * (1 / self.rate))

    def propose(self, draws: Draws) -> Proposal:
        # Marsaglia and Tsang's method. A shape below 1 is drawn 1 higher, and then shrunk.
        small = self.concentration < 1
        centre, normal = self.concentration + small - 1 / 3, draws.normal()
        root = 1 + normal * lax.rsqrt(9 * centre)
        cube = jnp.maximum(root, MIN_GAMMA_ROOT) ** 3
        excess = draws.exponential() + normal**2 / 2 + centre * (1 - cube + quick_log(cube))
        # Given acceptance, `excess` is again exponential, so it supplies the uniform U of the
        # shrinking factor U^(1 / shape).
        shrink = quick_exp(-small.astype(float) / self.concentration * excess)
        return centre / self.rate * cube * shrink, (root > MIN_GAMMA_ROOT) & (excess > 0)

    @property
    def has_transform(self) -> bool:
        return True

    def log_transform(self, s: Array) -> tuple[Array, Array]:
        log_value, mean = Exponential(self.rate).log_transform(s)
        return self.concentration * log_value, self.concentration * mean

    def landmarks(self) -> list[Array]:
        return [self.concentration / self.rate]

    def power(self) -> Array:
        return self.concentration


class LogNormal(Input):
    needs: ClassVar[str] = "a finite loc and a positive scale"
    loc: Array
    scale: Array

    @property
    def may_be_heavy(self) -> bool:
        return True

    def valid(self) -> Array:
        return jnp.isfinite(self.loc) & is_positive(self.scale)

    def log_density(self, t: Array) -> Array:
        score = (jnp.log(t) - self.loc) / self.scale
        return -(score**2) / 2 - jnp.log(t) - jnp.log(self.scale * math.sqrt(2 * math.pi))

    def moments(self, highest: int) -> Array:
        order = np.arange(highest + 1)
        return jnp.exp(order * self.loc + (order * self.scale) ** 2 / 2)

    def propose(self, draws: Draws) -> Proposal:
        return quick_exp(self.loc + self.scale * draws.normal()), True

    def landmarks(self) -> list[Array]:
        return [jnp.exp(self.loc)]

    def power(self) -> Array:
        # The density vanishes at 0 faster than any power of t. This exponent approximates it where
        # it is about 1e-8.
        return 3 / self.scale


class Weibull(Input):
    needs: ClassVar[str] = "a positive scale and concentration"
    scale: Array
    concentration: Array

    @property
    def may_be_heavy(self) -> bool:
        return True

    def valid(self) -> Array:
        return is_positive(self.scale) & is_positive(self.concentration)

    def log_density(self, t: Array) -> Array:
        log_hazard = self.concentration * jnp.log(t / self.scale)
        hazard = jnp.exp(
            jnp.minimum(
                log_hazard, MAX_LOG_HAZARD_FLOAT64 if is_double() else MAX_LOG_HAZARD_FLOAT32
            )
        )
        return jnp.log(self.concentration) - jnp.log(t) + log_hazard - hazard

    def moments(self, highest: int) -> Array:
        order = np.arange(highest + 1)
        logs = order * jnp.log(self.scale) + log_gamma(1 + 1 / self.concentration * order)
        return jnp.exp(jnp.where(order > 0, logs, 0))

    def propose(self, draws: Draws) -> Proposal:
        return self.scale * quick_exp(quick_log(draws.exponential()) / self.concentration), True

    def landmarks(self) -> list[Array]:
        return [self.scale]

    def power(self) -> Array:
        return self.concentration


class Uniform(Input):
    needs: ClassVar[str] = "0 ≤ low < high"
    low: Array
    high: Array

    def valid(self) -> Array:
        return (self.low >= 0) & is_positive(self.high - self.low)

    def log_density(self, t: Array) -> Array:
        inside = (t >= self.low) & (t < self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def moments(self, highest: int) -> Array:
        sums = product(powers(self.low, highest), powers(self.high, highest))
        return sums / np.arange(1, highest + 2)

    def propose(self, draws: Draws) -> Proposal:
        return self.low + (self.high - self.low) * draws.uniform(), True

    def breaks(self) -> list[Array]:
        return [self.low, self.high]

    def bounds(self) -> tuple[Array, Array]:
        return self.low, self.high


class Pareto(Input):
    needs: ClassVar[str] = "a positive scale and alpha"
    scale: Array
    alpha: Array

    @property
    def may_be_heavy(self) -> bool:
        return True

    def valid(self) -> Array:
        return is_positive(self.scale) & is_positive(self.alpha)

    def log_density(self, t: Array) -> Array:
        inside = jnp.log(self.alpha / self.scale) - (self.alpha + 1) * jnp.log(t / self.scale)
        return jnp.where(t >= self.scale, inside, -jnp.inf)

    def moments(self, highest: int) -> Array:
        room = self.alpha - np.arange(highest + 1)
        finite = powers(self.scale, highest) * self.alpha / jnp.where(room > 0, room, 1)
        return jnp.where(room > 0, finite, jnp.inf)

    def propose(self, draws: Draws) -> Proposal:
        return self.scale * quick_exp(draws.exponential() / self.alpha), True

    def breaks(self) -> list[Array]:
        return [self.scale]

    def bounds(self) -> tuple[Array, Array]:
        return self.scale, jnp.full((), jnp.inf)


def are_shares(weights: Array) -> Array:
    """Tell whether the weights are non-negative and add up to 1."""
    return (weights >= 0).all() & (jnp.abs(weights.sum() - 1) < WEIGHT_SUM_TOLERANCE)


def mixed_moments(terms: Array, shares: Array) -> Array:
    """Return a mixture's moments from `terms`, its parts' moments along the last axis."""
    finite = jnp.sum(shares * jnp.where(jnp.isinf(terms), 0, terms), -1)
    return jnp.where((jnp.isinf(terms) & (shares > 0)).any(-1), jnp.inf, finite)


class Mixture(Input):
    needs: ClassVar[str] = "weights that add up to 1, and possible laws on [0, ∞) to mix"
    weights: tuple[Array, ...]
    parts: tuple[Input, ...]

    @property
    def has_density(self) -> bool:
        return any(part.has_density for part in self.parts)

    @property
    def may_be_heavy(self) -> bool:
        return any(part.may_be_heavy for part in self.parts)

    @property
    def atoms_count(self) -> int:
        return sum(part.atoms_count for part in self.parts)

    @property
    def shares(self) -> Array:
        return jnp.stack(self.weights) / sum(self.weights)

    def valid(self) -> Array:
        parts = jnp.stack([part.valid() for part in self.parts])
        return parts.all() & are_shares(jnp.stack(self.weights))

    def log_density(self, t: Array) -> Array:
        terms = jnp.stack([part.log_density(t) for part in self.parts], -1)
        return log_sum(terms + safe_log(self.shares))

    def moments(self, highest: int) -> Array:
        terms = jnp.stack([part.moments(highest) for part in self.parts], -1)
        return mixed_moments(terms, self.shares)

    def propose(self, draws: Draws) -> Proposal:
        values, accepted = zip(*(part.propose(draws) for part in self.parts), strict=True)
        # Every part must accept, or the parts that reject more often would lose weight.
        return jnp.stack(values)[pick(self.shares, draws.uniform())], jnp.array(accepted).all()

    def chances(self) -> list[Array]:
        return [*self.weights, *(chance for part in self.parts for chance in part.chances())]

    def atoms(self) -> Atoms:
        atoms = Atoms.none()
        for share, part in zip(self.shares, self.parts, strict=True):
            atoms = atoms.joined(part.atoms().scaled(share))
        return atoms

    def breaks(self) -> list[Array]:
        return [place for part in self.parts for place in part.breaks()]

    def landmarks(self) -> list[Array]:
        return [place for part in self.parts for place in part.landmarks()]

    def bounds(self) -> tuple[Array, Array]:
        lows, highs = jnp.array([part.bounds() for part in self.parts]).T
        present = self.shares > 0
        return jnp.where(present, lows, jnp.inf).min(), jnp.where(present, highs, 0).max()

    def power(self) -> Array | None:
        known = [power for part in self.parts if (power := part.power()) is not None]
        return jnp.stack(known).min() if known else None
