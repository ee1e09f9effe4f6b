"""What all solvers share: a numerical law, paired with the rules that compute it."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..laws.formula import Formula
from ..laws.numerical import Numerical
from ..numerics.precision import attainable


class Solved(Formula):
    """A numerical law paired with a solver. Each solver's subclass adds `solve`, and `series`."""

    moments_at_once: ClassVar[int] = 4
    law: Numerical

    @staticmethod
    def series(law: Numerical, highest: int) -> tuple[Array, Array]:
        """Return E X^r / r! for r = 0 … highest, and the estimated relative error.

        X is the length less any fixed shift.
        """
        return law.series(highest), jnp.zeros(())

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.law.discrete

    @property
    def has_atoms(self) -> bool:
        return self.law.has_atoms

    @property
    def has_density(self) -> bool:
        return self.law.has_density

    @property
    def moments_solve(self) -> bool:
        return self.law.moments_solve

    def knots(self) -> Array:
        return self.law.knots()

    def moments_fuse(self, highest: int) -> bool:
        return self.law.moments_fuse(highest)

    @property
    def allowed_error(self) -> Array:
        return attainable(self.law.tolerance)

    def moments(self, highest: int) -> Array:
        return self.law.moments(self.series, highest)

    def variance(self) -> Array:
        return self.law.variance(self.series)


def rule_for(rules: dict[type, Any], law: Numerical) -> Any:
    """Return the first rule that is listed for a class of the law, or None."""
    return next((rule for kind, rule in rules.items() if isinstance(law, kind)), None)
