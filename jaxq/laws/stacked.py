"""A mixture of many laws of one smooth family, held as vectors."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.batching import Block
from ..numerics.special import safe_log
from ..numerics.stream import Draws, pick
from .elementary import Exponential
from .families import Gamma, LogNormal, Mixture, Weibull, are_shares, mixed_moments
from .input import Input, Proposal

# Fewer parts compile quickly enough one by one.
MIN_STACKED = 9


class Stacked(Input):
    """A mixture whose weights and parameters each have a last axis over its parts."""

    needs: ClassVar[str] = Mixture.needs
    weights: Block
    parameters: tuple[Block, ...]
    family: type[Input] = eqx.field(static=True)

    @staticmethod
    def suits(parts: Input, count: int) -> bool:
        """Tell whether a mixture of `count` parts of this family should be stacked."""
        return count >= MIN_STACKED and type(parts) in (Exponential, Gamma, LogNormal, Weibull)

    @classmethod
    def of(cls, weights: Array, parts: Input) -> "Stacked":
        def block(leaf: Array) -> Block:
            return Block(jnp.broadcast_to(leaf, (*leaf.shape[:-1], weights.shape[-1])), 1)

        return cls(block(weights), tuple(map(block, jax.tree.leaves(parts))), type(parts))

    @classmethod
    def rolled(cls, mixture: Mixture) -> "Stacked":
        """Stack a `Mixture` whose parts are of one family. This inverts `unrolled`."""

        def stack(*leaves: Array) -> Array:
            return jnp.stack(jnp.broadcast_arrays(*leaves), -1)

        return cls.of(stack(*mixture.weights), jax.tree.map(stack, *mixture.parts))

    def unrolled(self) -> Mixture:
        """Return the same law as a `Mixture` of separate parts."""
        weights, *columns = (jnp.unstack(leaf, axis=-1) for leaf in jax.tree.leaves(self))
        return Mixture(weights, tuple(map(self.family, *columns)))

    @property
    def parts(self) -> Input:
        return self.family(*(block.value for block in self.parameters))

    @property
    def shares(self) -> Array:
        return self.weights.value / self.weights.value.sum()

    @property
    def may_be_heavy(self) -> bool:
        return self.parts.may_be_heavy

    def valid(self) -> Array:
        return self._each(lambda part: part.valid()).all() & are_shares(self.weights.value)

    def log_density(self, t: Array) -> Array:
        # The weights enter linearly, so that a derivative by them is one product with a matrix.
        logs, shares = self._each(lambda part: part.log_density(jnp.ravel(t))), self.shares
        floor = jnp.finfo(shares.dtype).tiny ** 0.4
        top = lax.stop_gradient(jnp.max(logs + jnp.log(jnp.maximum(shares, floor))[:, None], 0))
        top = jnp.where(jnp.isfinite(top), top, 0)
        total = jnp.matmul(shares, jnp.exp(logs - top), precision=lax.Precision.HIGHEST)
        # A total below the floor comes from negligible weights, and would overflow in derivatives.
        return (top + safe_log(jnp.where(total < floor, 0, total))).reshape(jnp.shape(t))

    def moments(self, highest: int) -> Array:
        return mixed_moments(self._each(lambda part: part.moments(highest)).T, self.shares)

    def propose(self, draws: Draws) -> Proposal:
        index = pick(self.shares, draws.uniform())
        value, accepted = jax.tree.map(lambda leaf: leaf[index], self.parts).propose(draws)
        # If the family can reject, use `Mixture.propose`. Otherwise each retry would pick a new
        # part, and the parts that reject more often would lose weight.
        return (value, True) if accepted is True else self.unrolled().propose(draws)

    def chances(self) -> list[Array]:
        return [self.weights.value]

    def landmarks(self) -> list[Array]:
        return list(self._each(lambda part: part.landmarks()[0]))

    def power(self) -> Array | None:
        powers = self._each(lambda part: part.power())
        return None if powers is None else powers.min()

    def _each(self, function: Callable[[Input], Any]) -> Any:
        return jax.vmap(function)(self.parts)


def unrolled(law: Input) -> Input:
    """Return a `Stacked` law as a `Mixture`, and any other law unchanged."""
    return law.unrolled() if isinstance(law, Stacked) else law
