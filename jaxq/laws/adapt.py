"""Turn a NumPyro distribution, built in or the user's own, into the `Input` that solvers need."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from ..numerics.batching import Block, Shape
from ..numerics.roots import first_true
from ..numerics.stream import Draws
from . import families
from .elementary import Exponential, Fixed
from .input import Input, Proposal
from .law import Law
from .stacked import Stacked
from .windows import whole, window_moments

MOMENT_TOLERANCE = 1e-8  # of the table from which the moments of a user's own law are integrated
LANDMARK_LEVELS = (0.1, 0.5, 0.99)  # the quantiles that locate the bulk of a user's own law
# For a user's own law with a density like t^(a − 1) near 0, a is estimated at these fractions of
# the median, a decade apart, and then clipped to the range below.
POWER_PROBES = (1e-6, 1e-7)
MIN_POWER, MAX_POWER = 0.05, 3
MIN_QUANTILE = 1e-30  # the search for a quantile ignores the cdf up to here

BUILT_IN: dict[type, tuple[Any, ...]] = {
    dist.Exponential: (Exponential, "rate"),
    dist.Delta: (Fixed, "v"),
    dist.Gamma: (families.Gamma, "concentration", "rate"),
    dist.LogNormal: (families.LogNormal, "loc", "scale"),
    dist.Weibull: (families.Weibull, "scale", "concentration"),
    dist.Uniform: (families.Uniform, "low", "high"),
    dist.Pareto: (families.Pareto, "scale", "alpha"),
}


def as_input(law: Any) -> Input:
    """Convert a distribution to an `Input`: a built-in family, a mixture, or else `Own`."""
    if isinstance(law, Input):
        return law
    if type(law) in BUILT_IN:
        family, *names = BUILT_IN[type(law)]
        return family(*(jnp.asarray(getattr(law, name), float) for name in names))
    if isinstance(law, Law) and isinstance(law._formula, Input):
        return jax.tree.map(lambda leaf: leaf * law._guard, law._formula)
    if type(law) is dist.ExpandedDistribution:
        return _expanded(as_input(law.base_dist), law.batch_shape)
    if type(law) in (dist.MixtureGeneral, dist.MixtureSameFamily):
        probs = jnp.asarray(law.mixing_distribution.probs, float)
        if type(law) is dist.MixtureGeneral:
            parts = tuple(map(as_input, law.component_distributions))
        elif Stacked.suits(stacked := as_input(law.component_distribution), probs.shape[-1]):
            return Stacked.of(probs, stacked)
        else:
            parts = tuple(_component(stacked, k) for k in range(probs.shape[-1]))
        return families.Mixture(tuple(jnp.moveaxis(probs, -1, 0)), parts)
    return Own(_Parts.of(law, tuple(getattr(law, "batch_shape", ()))))


def as_distribution(law: Input) -> Any:
    """Invert `as_input` for a built-in family. Any other law is returned unchanged."""
    for kind, (family, *_) in BUILT_IN.items():
        if type(law) is family:
            return kind(*jax.tree.leaves(law), validate_args=False)
    return law


def _expanded(law: Input, batch: Shape) -> Input:
    def expand(leaf: Any) -> Any:
        if isinstance(leaf, Block):
            return Block(leaf.value + jnp.zeros(batch + (1,) * leaf.rank), leaf.rank)
        return leaf + jnp.zeros(batch)

    return jax.tree.map(expand, law, is_leaf=lambda leaf: isinstance(leaf, Block))


def _component(stacked: Input, index: int) -> Input:
    """Take one component out of a law whose last batch axis runs over a mixture's parts."""

    def pick(leaf: Any) -> Any:
        if isinstance(leaf, Block):
            batch = leaf.split_shape[0]
            value = (
                jnp.take(leaf.value, index, len(batch) - 1, mode="clip") if batch else leaf.value
            )
            return Block(value, leaf.rank)
        return leaf[..., min(index, leaf.shape[-1] - 1)] if leaf.ndim else leaf

    return jax.tree.map(pick, stacked, is_leaf=lambda leaf: isinstance(leaf, Block))


class _Parts(eqx.Module):
    """A distribution split by its attributes into arrays and static values, to form a pytree.

    A distribution's own flattening drops the attributes that it does not declare.
    """

    numbers: list[Any]
    kind: type = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    others: tuple[Any, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, law: Any, batch: Shape) -> "_Parts":
        attributes = {name: value for name, value in vars(law).items() if name != "_solved"}
        attributes |= {"_batch_shape": (), "_validate_args": False}
        leaves, structure = jax.tree.flatten(
            attributes, lambda node: isinstance(node, dist.Distribution)
        )
        numbers = [cls._number(leaf, batch) for leaf in leaves]
        others = (
            leaf if number is None else None for leaf, number in zip(leaves, numbers, strict=True)
        )
        return cls(numbers, type(law), structure, tuple(others))

    @classmethod
    def _number(cls, leaf: Any, batch: Shape) -> Any:
        if isinstance(leaf, dist.Distribution):
            return cls.of(leaf, batch)
        if not isinstance(leaf, float | np.ndarray | np.floating | jax.Array):
            return None
        shape = jnp.shape(leaf)
        fits = all(
            extent in (1, size) for extent, size in zip(shape[::-1], batch[::-1], strict=False)
        )
        rank = 0 if fits and len(shape) <= len(batch) else max(len(shape) - len(batch), 1)
        return Block(jnp.asarray(leaf, float), rank)

    def names(self) -> list[str]:
        """Return the dotted attribute name of each array, in the order of the leaves."""
        places = self.structure.unflatten(range(len(self.numbers)))
        paths = {index: path for path, index in jax.tree.leaves_with_path(places)}
        names = []
        for index, number in enumerate(self.numbers):
            name = jax.tree_util.keystr(paths[index], simple=True, separator=".")
            if isinstance(number, _Parts):
                names += [f"{name}.{inner}" for inner in number.names()]
            elif number is not None:
                names.append(name)
        return names

    def build(self) -> Any:
        """Reassemble the distribution, without calling its constructor."""
        leaves = [
            static
            if number is None
            else number.value
            if isinstance(number, Block)
            else number.build()
            for number, static in zip(self.numbers, self.others, strict=True)
        ]
        law: Any = object.__new__(self.kind)
        vars(law).update(self.structure.unflatten(leaves))
        return law


class Own(Input):
    """A user's own law, known only through `log_prob`, `cdf` and the ends of its `support`."""

    needs: ClassVar[str] = "possible parameters, and a support within [0, ∞)"
    parts: _Parts

    @property
    def may_be_heavy(self) -> bool:
        return True

    def valid(self) -> Array:
        law, middle = self.parts.build(), self._median()
        valid = (self.bounds()[0] >= 0) & jnp.isfinite(self.log_density(middle))
        for name, constraint in getattr(law, "arg_constraints", {}).items():
            if name in vars(law) and not dist.constraints.is_dependent(constraint):
                valid &= jnp.all(constraint(getattr(law, name)))
        return valid

    def log_density(self, t: Array) -> Array:
        low, high = self.bounds()
        inside = (t >= low) & (t < high)
        safe = lax.stop_gradient(jnp.where(jnp.isinf(high), 2 * low + 1, (low + high) / 2))
        logs = jnp.vectorize(self.parts.build().log_prob)(jnp.where(inside, t, safe))
        return jnp.where(inside, logs, -jnp.inf)

    def moments(self, highest: int) -> Array:
        return window_moments(whole(self, MOMENT_TOLERANCE), highest, self)

    def propose(self, draws: Draws) -> Proposal:
        try:
            return jnp.asarray(self.parts.build().sample(draws.key(), ()), float), True
        except (NotImplementedError, AttributeError):
            return self._quantile(draws.uniform()), True

    def breaks(self) -> list[Array]:
        support = getattr(self.parts.build(), "support", None)
        ends = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
        fixed = (dist.constraints.positive, dist.constraints.nonnegative)
        if any(type(support) is type(constraint) for constraint in fixed):
            return []
        return [jnp.asarray(end, float) for end in ends if end is not None]

    def landmarks(self) -> list[Array]:
        return list(jax.vmap(self._quantile)(jnp.array(LANDMARK_LEVELS)))

    def bounds(self) -> tuple[Array, Array]:
        support = getattr(self.parts.build(), "support", None)
        unbounded = type(support) is type(dist.constraints.real)
        low = getattr(support, "lower_bound", -np.inf if unbounded else 0.0)
        return jnp.asarray(low, float), jnp.asarray(getattr(support, "upper_bound", np.inf), float)

    def power(self) -> Array:
        near, nearer = self.log_density(self._median() * np.array(POWER_PROBES))
        return lax.stop_gradient(
            jnp.clip(
                jnp.nan_to_num(1 + (near - nearer) / np.log(10), nan=MAX_POWER),
                MIN_POWER,
                MAX_POWER,
            )
        )

    def _median(self) -> Array:
        return self._quantile(jnp.asarray(0.5))

    def _quantile(self, level: Array) -> Array:
        frozen = lax.stop_gradient(self)
        law, (low, high) = frozen.parts.build(), frozen.bounds()
        # A cdf that overflows to NaN far out has long since reached the level.
        return first_true(
            lambda t: (t >= high) | ((t > jnp.maximum(low, MIN_QUANTILE)) & ~(law.cdf(t) < level))
        )
