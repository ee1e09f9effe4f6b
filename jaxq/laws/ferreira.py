"""Ferreira's family in closed form (see docs/background/infinite-servers.md).

λ is the arrival rate, ρ the load, β the service law's shape, and κ = λ + β.
"""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.atoms import Atoms
from ..numerics.forward import forward_mode
from ..numerics.precision import epsilon
from ..numerics.quadrature import panel_rule, unit_rule
from ..numerics.series import factorials, powers, product
from ..numerics.special import exprel, is_positive, log1mexp, safe_log
from ..numerics.stream import Draws
from ..numerics.transform import table_transform
from .formula import ClosedForm, diverges_where
from .input import Input, Proposal
from .windows import whole

LARGE_EXPONENT = 30  # beyond it, e^x is handled in a form that cannot overflow
TRANSFORM_TOLERANCE = 1e-10  # of the table from which the service's Laplace transform is taken
# The cycle's cdf is found by quadrature while t × max(λ, the busy period's decay rate) is below
# this.
EARLY_CYCLE = 4


def beta_is_possible(rate: Array, load: Array, beta: Array) -> Array:
    """Tell where −λ ≤ β ≤ λ / (e^ρ − 1), allowing for rounding at the upper end."""
    slack = 1 + 16 * epsilon() * (1 + load + 1 / load)
    return (beta >= -rate) & (beta * jnp.expm1(load) <= rate * slack)


class _Family(ClosedForm):
    rate: Array
    load: Array
    beta: Array

    @property
    def kappa(self) -> Array:
        return self.rate + self.beta

    @property
    def decay(self) -> Array:
        """The rate θ = κ e^(−ρ) of the busy period's exponential part."""
        return self.kappa * jnp.exp(-self.load)

    @property
    def atom(self) -> Array:
        """The chance of length 0, for a service and a busy period alike."""
        atom = jnp.exp(-self.load) + self.beta / self.rate * jnp.expm1(-self.load)
        # At the top of β's range the atom is set to exactly 0, but keeps its derivative.
        rounding = atom < 8 * epsilon() * jnp.exp(-self.load)
        return atom - lax.stop_gradient(jnp.where(rounding, atom, 0))

    @property
    def rest(self) -> Array:
        """The chance of a positive length, 1 − `atom`."""
        return self.kappa / self.rate * -jnp.expm1(-self.load)

    def _scaled(self, unit_moments: Array, rate: Array) -> Array:
        """Return the moments rest · unit_moments[r] / rate^r. At κ = 0 only the atom is left."""
        inverse = jnp.where(self.kappa > 0, 1 / jnp.where(self.kappa > 0, rate, 1), 0)
        return (self.rest * unit_moments * powers(inverse, unit_moments.size - 1)).at[0].set(1)


class _WithAtom(_Family):
    @property
    def has_atoms(self) -> bool:
        return True

    def log_mass(self, t: Array) -> Array:
        return jnp.where(t == 0, safe_log(self.atom), -jnp.inf)

    def log_sf(self, t: Array) -> Array:
        return safe_log(self.rest) + self._log_fall(t)

    def sf(self, t: Array) -> Array:
        return self.rest * jnp.exp(self._log_fall(t))

    def cdf(self, t: Array) -> Array:
        return self.atom - self.rest * jnp.expm1(self._log_fall(t))

    def quantiles(self, levels: Array) -> Array:
        beyond = (levels > self.atom) & (self.kappa > 0)
        rest = jnp.where(beyond, self.rest, 1)
        share = jnp.where(beyond, levels - self.atom, 0) / rest
        early = jnp.log1p(-jnp.where(share < 0.5, share, 0))
        log_fall = jnp.where(share < 0.5, early, jnp.log((1 - levels) / rest))
        return self._invert(log_fall) / jnp.where(beyond, self.kappa, 1)

    @abc.abstractmethod
    def _log_fall(self, t: Array) -> Array:
        """Return log P(X > t | X > 0)."""

    @abc.abstractmethod
    def _invert(self, log_fall: Array) -> Array:
        """Return the κt at which `_log_fall` has this value."""


class FerreiraBusy(_WithAtom):
    """The busy period: an atom at 0, and an exponential law beyond it."""

    def log_density(self, t: Array) -> Array:
        return self.log_sf(t) + safe_log(self.decay)

    def moments(self, highest: int) -> Array:
        return self._scaled(jnp.asarray(factorials(highest + 1)), self.decay)

    def laplace(self, s: Array) -> Array:
        spread = self.rest * self.decay / jnp.where(self.kappa > 0, self.decay + s, 1)
        return diverges_where((s.real <= -self.decay) & (self.kappa > 0), self.atom + spread)

    def _log_fall(self, t: Array) -> Array:
        return -self.decay * t

    def _invert(self, log_fall: Array) -> Array:
        return -log_fall * jnp.exp(self.load)


class FerreiraService(_WithAtom, Input):
    needs: ClassVar[str] = "a positive rate and load, and a beta in its range"

    def valid(self) -> Array:
        positive = is_positive(self.rate) & is_positive(self.load)
        return positive & beta_is_possible(self.rate, self.load, self.beta)

    def propose(self, draws: Draws) -> Proposal:
        return self.quantiles(draws.uniform()), True

    def chances(self) -> list[Array]:
        return [self.atom, self.rest]

    def atoms(self) -> Atoms:
        return Atoms(jnp.zeros(1), self.atom[None])

    def landmarks(self) -> list[Array]:
        return [jnp.maximum(self.load, 1) / self.kappa]

    def log_density(self, t: Array) -> Array:
        share = jax.nn.log_sigmoid(self.kappa * t - self.load - log1mexp(-self.load))
        return self.log_sf(t) + safe_log(self.kappa) + share

    def moments(self, highest: int) -> Array:
        reach = lax.stop_gradient(self.load) + 45 + 3 * highest
        x, weights = panel_rule(reach * jnp.linspace(0, 1, 65), 16)
        orders = np.arange(highest + 1)[:, None]
        terms = jnp.exp((orders - 1) * jnp.log(x) + self._log_fall_at(x))
        return self._scaled((terms @ weights) * orders[:, 0], self.kappa)

    def laplace(self, s: Array) -> Array:
        def in_units_of_kappa(arguments: tuple[Array, Array, Array]) -> Array:
            load, real, imaginary = arguments
            rate = -jnp.expm1(-load)
            table = whole(FerreiraService(rate, load, 1 - rate), TRANSFORM_TOLERANCE).table
            top, u = table.trusted()[1], real + 1j * imaginary
            value = table_transform(table, u, top) + table.above(top) * jnp.exp(-u * top) / (1 + u)
            return jnp.stack([value.real, value.imag])

        diverges = (s.real <= -self.kappa) & (self.kappa > 0)
        u = jnp.where(diverges, 0, s) / jnp.where(self.kappa > 0, self.kappa, jnp.inf)
        real, imaginary = forward_mode(in_units_of_kappa, (self.load, u.real, u.imag))
        spread = real + 1j * imaginary if jnp.iscomplexobj(s) else real
        return diverges_where(diverges, self.atom + self.rest * spread)

    def _log_fall(self, t: Array) -> Array:
        return self._log_fall_at(self.kappa * t)

    def _log_fall_at(self, x: Array) -> Array:
        early = x < LARGE_EXPONENT
        gentle = jnp.log1p(jnp.exp(-self.load) * jnp.expm1(jnp.where(early, x, 0)))
        return -jnp.where(early, gentle, jnp.logaddexp(log1mexp(-self.load), x - self.load))

    def _invert(self, log_fall: Array) -> Array:
        return jnp.log1p(jnp.exp(self.load) * jnp.expm1(-log_fall))


class FerreiraCycle(_Family):
    def log_density(self, t: Array) -> Array:
        slower, idle, both = self._parts(t)
        return safe_log(self.rate * (self.atom * idle + self.rest * self.decay * both)) - slower * t

    def log_sf(self, t: Array) -> Array:
        slower, idle, both = self._parts(t)
        return jnp.log(idle + self.rest * self.rate * both) - slower * t

    def cdf(self, t: Array) -> Array:
        # Early on 1 − sf cancels, so the density is integrated instead.
        early = t * jnp.maximum(self.rate, self.decay) < EARLY_CYCLE
        length, (points, weights) = jnp.where(early, t, 1 / self.rate), unit_rule(12)
        slower, idle, both = self._parts(length * points)
        density = (self.atom * idle + self.rest * self.decay * both) * jnp.exp(
            -slower * length * points
        )
        return jnp.where(
            early, self.rate * length * (density @ weights), -jnp.expm1(self.log_sf(t))
        )

    def moments(self, highest: int) -> Array:
        scale = factorials(highest + 1)
        busy = self._scaled(jnp.ones(highest + 1), self.decay)
        return product(busy, powers(1 / self.rate, highest)) * scale

    def laplace(self, s: Array) -> Array:
        busy = FerreiraBusy(self.rate, self.load, self.beta).laplace(s)
        return diverges_where(s.real <= -self.rate, busy * self.rate / (self.rate + s))

    def _parts(self, t: Array) -> tuple[Array, Array, Array]:
        """Return a rate r, then e^(−λt) and ∫₀^t e^(−λx − θ(t − x)) dx, both times e^(rt).

        r is the smaller of λ and the busy period's decay rate θ, so that neither result underflows.
        The exception is a large t at κ = 0, where r is λ.
        """
        busy_slower = self.decay < self.rate
        gap = jnp.where(busy_slower, self.rate - self.decay, self.decay - self.rate)
        # At κ = 0 the busy period's exponential has no weight, and must not be factored out.
        kept = busy_slower & ((self.kappa > 0) | (gap * t < LARGE_EXPONENT))
        idle = jnp.exp(-jnp.where(kept, gap, 0) * t)
        return jnp.where(kept, self.decay, self.rate), idle, t * exprel(-gap * t)
