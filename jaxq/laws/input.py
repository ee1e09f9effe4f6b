"""What the solvers need of a gap or service law. Written for one parameter set."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..numerics.atoms import Atoms
from ..numerics.stream import Draws

Proposal = tuple[Array, Any]  # and whether it is accepted


class Input(eqx.Module):
    """A law on [0, ∞): atoms, and a density that is smooth between its `breaks`."""

    # What `valid` asks for, in words.
    needs: ClassVar[str]

    @abc.abstractmethod
    def valid(self) -> Array: ...

    @abc.abstractmethod
    def log_density(self, t: Array) -> Array:
        """Of the continuous part, at any array of t > 0; from the right at a jump."""

    @abc.abstractmethod
    def moments(self, highest: int) -> Array:
        """E X^r for r = 0 … highest; inf if it does not exist."""

    @abc.abstractmethod
    def propose(self, draws: Draws) -> Proposal:
        """A value, which follows the law given that it is accepted."""

    @property
    def has_density(self) -> bool:
        return True

    @property
    def atoms_count(self) -> int:
        """Known from the kind of law alone, so for a batch too."""
        return int(getattr(self, "has_atoms", False))

    @property
    def may_be_heavy(self) -> bool:
        """Whether the tail can fall more slowly than every exponential."""
        return False

    @property
    def has_transform(self) -> bool:
        return False

    def log_transform(self, s: Array) -> tuple[Array, Array]:
        """log E e^(−sX) and minus its derivative, if it `has_transform`; NaN where it diverges."""
        raise NotImplementedError

    def atoms(self) -> Atoms:
        return Atoms.none()

    def chances(self) -> list[Array]:
        """Probabilities, such as a mixture's weights, that may be 0."""
        return []

    def breaks(self) -> list[Array]:
        return []

    def landmarks(self) -> list[Array]:
        """A point in each bump of the density that no break marks."""
        return []

    def bounds(self) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.full((), jnp.inf)

    def power(self) -> Array | None:
        """a, if the density is like t^(a − 1) at 0; None if it is smooth there for certain."""
        return None
