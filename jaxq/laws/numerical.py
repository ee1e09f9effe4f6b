"""What the laws without a closed form have in common. A solver makes each one a `Formula`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..numerics.forward import forward_mode
from ..numerics.precision import attainable
from ..numerics.series import Moments, factorials, product
from .formula import Statement, variance_from
from .input import Input

# A result becomes NaN if its error exceeds this multiple of the tolerance, or the cap.
FAILURE_FACTOR, FAILURE_CAP = 100, 0.02


def failure_guard(error: Array, tolerance: Array) -> Array:
    """Return a factor of 1, or NaN if the error is too large for the result to be usable."""
    return jnp.where(
        error <= jnp.minimum(FAILURE_FACTOR * attainable(tolerance), FAILURE_CAP), 1.0, jnp.nan
    )


# A solver's function from (law, highest order) to `Numerical.series` and its relative error.
SeriesRule = Callable[[Any, int], tuple[Array, Array]]


class Numerical(Statement):
    """A law that a solver must compute to a tolerance. Its moments come from a power series."""

    tolerance: Array = eqx.field(kw_only=True)

    def series(self, highest: int) -> Array:
        """Return E X^r / r! of the length less any fixed shift, for r = 0 … highest.

        A law whose moments need a solve leaves this out, and each solver has a rule for it.
        """
        raise NotImplementedError

    def shifted(self, series: Array) -> Array:
        """Add any fixed shift to a moment series that was computed without it."""
        return series

    def moments(self, rule: SeriesRule, highest: int) -> Array:
        """Return E X^r for r = 0 … highest, from the series that a solver's `rule` gives."""

        def shifted(law: Numerical) -> Array:
            moments = law.shifted(law._guarded(rule, highest)) * factorials(highest + 1)
            return jnp.where(jnp.isinf(moments), jnp.inf, moments)

        return forward_mode(shifted, self)

    def variance(self, rule: SeriesRule) -> Array:
        """Return Var X, from the series that a solver's `rule` gives."""
        return forward_mode(lambda law: variance_from(law._guarded(rule, 2) * factorials(3)), self)

    def _guarded(self, rule: SeriesRule, highest: int) -> Array:
        series, error = rule(self, highest)
        return series * failure_guard(error, self.tolerance)


class Shifted(Numerical):
    """The law of a fixed `shift` plus a random length."""

    @property
    def moments_solve(self) -> bool:
        return True

    @property
    def shift(self) -> Array:
        return jnp.zeros(())

    def head_guide(self) -> tuple[Input | None, int]:
        """Return (law, n) such that the very shortest periods are `shift` plus n draws from law.

        Solvers take the density's shape near its lower end from this. The law is None if unknown.
        """
        return None, 1

    def highest(self) -> Array:
        """Return the upper end of the support."""
        return jnp.full((), jnp.inf)

    def shifted(self, series: Array) -> Array:
        return product(series, Moments(series.size - 1).fixed(self.shift))
