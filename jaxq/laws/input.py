"""The interface through which solvers and simulators use a gap or service law.

Its methods are written for one parameter set.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..numerics.atoms import Atoms
from ..numerics.stream import Draws

Proposal = tuple[Array, Any]  # a proposed value, and whether it is accepted


class Input(eqx.Module):
    """A law on [0, ∞): atoms, and a density that is smooth between its `breaks`."""

    # The conditions that `valid` checks, worded for an error message.
    needs: ClassVar[str]

    @abc.abstractmethod
    def valid(self) -> Array:
        """Tell whether the parameters are possible."""

    @abc.abstractmethod
    def log_density(self, t: Array) -> Array:
        """Return the continuous part's log-density at any array of t > 0, right-continuous."""

    @abc.abstractmethod
    def moments(self, highest: int) -> Array:
        """Return E X^r for r = 0 … highest, with inf for those that do not exist."""

    @abc.abstractmethod
    def propose(self, draws: Draws) -> Proposal:
        """Make one rejection-sampling proposal. An accepted value follows the law."""

    @property
    def has_density(self) -> bool:
        return True

    @property
    def atoms_count(self) -> int:
        """The number of atoms. It depends only on the law's type, so it works on a batch too."""
        return int(getattr(self, "has_atoms", False))

    @property
    def may_be_heavy(self) -> bool:
        """Whether the tail can fall more slowly than every exponential."""
        return False

    @property
    def has_transform(self) -> bool:
        return False

    def log_transform(self, s: Array) -> tuple[Array, Array]:
        """Return log E e^(−sX), NaN where it diverges, and minus its derivative in s.

        Only a law that `has_transform` implements this.
        """
        raise NotImplementedError

    def atoms(self) -> Atoms:
        return Atoms.none()

    def chances(self) -> list[Array]:
        """Return the law's probabilities that may be 0, such as a mixture's weights."""
        return []

    def breaks(self) -> list[Array]:
        """Return the places at which the density is not smooth."""
        return []

    def landmarks(self) -> list[Array]:
        """Return a point near each peak of the density, unless one of the `breaks` lies there."""
        return []

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper end of the support."""
        return jnp.zeros(()), jnp.full((), jnp.inf)

    def power(self) -> Array | None:
        """Return the exponent a of a density like t^(a − 1) near 0; None if it is smooth at 0."""
        return None
