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

    # What `valid` asks for, in words.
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
        """The number of atoms. It depends only on the kind of law, so a batch has it too."""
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
        """Return a point in each bump of the density that no break marks."""
        return []

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper end of the support."""
        return jnp.zeros(()), jnp.full((), jnp.inf)

    def power(self) -> Array | None:
        """Return a if the density is like t^(a − 1) at 0, or None if surely smooth there."""
        return None
