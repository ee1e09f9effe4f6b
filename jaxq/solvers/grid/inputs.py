"""The gap and service laws that the grids can take, and what they need to know of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.adapt import Own
from ...laws.families import Mixture
from ...laws.input import Input
from ...laws.windows import far_moments
from ...numerics.precision import is_double
from .deposit import panel_edges
from .grids import Grids, Rule, Size

# A grid ends where a ripple fades, if the ripple lasts for more mean lengths than this.
MIN_RIPPLE_MEANS = 4


def refusal(what: str) -> ValueError:
    """Return the error to raise for something that only the adaptive solver can compute."""
    return ValueError(f'the grid solver has no rule for {what}; use solver="adaptive"')


def check_smooth(law: Input) -> None:
    """Raise unless the law is atoms and a density with no jump."""
    if isinstance(law, Mixture):
        for part in law.parts:
            check_smooth(part)
    elif law.breaks():
        name = (law.parts.kind if isinstance(law, Own) else type(law)).__name__
        raise refusal(f"a {name} law, whose density may jump at the ends of its support")


class Smooth(Own):
    """A user-defined law whose moments come from quadrature at a fixed number of nodes."""

    def moments(self, highest: int) -> Array:
        middle = self._median()
        grids = Grids.covering(middle, 1e4 * middle, middle, 8, Size())
        return moments_on(grids, self, highest).at[0].set(1)


def with_fixed_rules(law: Any) -> Any:
    """Return the law with each smooth user-defined part made `Smooth`, so no loop is adaptive."""

    def convert(part: Any) -> Any:
        return Smooth(part.parts) if type(part) is Own and not part.breaks() else part

    if not isinstance(law, Input):
        return law
    return jax.tree.map(convert, law, is_leaf=lambda part: isinstance(part, Own))


def masses_on(law: Input, rule: Rule, start: Array | float = 0.0) -> Array:
    """Return the mass that the law's density gives each node of a rule shifted to `start`."""
    if not law.has_density:
        return jnp.zeros(jnp.shape(start + rule.place))
    logs = law.log_density(start + rule.place)
    return jnp.exp(jnp.where(logs > -1e20, logs, -1e20)) * rule.weight


def moments_on(
    grids: Grids,
    law: Input,
    highest: int,
    start: Array | float = 0.0,
    log_mass: Array | float = 0.0,
) -> Array:
    """Return ∫ (x − start)^r g(x) dx / mass from `start` on, for r ≤ highest; inf if divergent."""
    rule, (_, grid_edges, far) = grids.rule(), panel_edges(grids.size.panels, is_double())
    rule = Rule(*(part[:, : 1 - far.size] for part in rule))
    masses = masses_on(law, rule, start) * jnp.exp(-log_mass)
    top = start + grids.periods[-1] * np.exp(grid_edges[-1])
    return power_sums(masses, rule, highest) + far_moments(law, top, highest, log_mass, start)


def power_sums(masses: Array, rule: Rule, highest: int) -> Array:
    """Return Σ mass · x^r over the rule's nodes, for r = 0 … highest."""
    powers = jnp.where(masses != 0, rule.place, 1)[..., None] ** np.arange(highest + 1.0)
    return jnp.sum(masses[..., None] * powers, (0, 1))


class Spread(NamedTuple):
    """An input law's typical lengths, which set the grids' ranges. They carry no gradient."""

    mean: Array
    longest: Array  # E X² / E X, the scale of the tail
    heavy: bool
    fixed: Array | None  # the longest fixed length

    @classmethod
    def of(cls, law: Input) -> "Spread":
        law = lax.stop_gradient(law)
        _, mean, square = law.moments(2)
        if law.may_be_heavy:
            mean = jnp.fmin(mean, 1e3 * jnp.array([*law.landmarks(), *law.atoms().place]).max())
        mean = jnp.where(mean > 0, mean, 1)
        fixed = law.atoms().place.max() if law.atoms_count else None
        return cls(mean, jnp.clip(square / mean, mean, 1e3 * mean), law.may_be_heavy, fixed)

    def anchor(self, reach: Array, size: Size) -> Array:
        """Return a length at which a grid should end, to suit any ripple of nearly equal lengths.

        Sums of nearly equal lengths have an oscillating density (a ripple), and the anchor is about
        where that fades. With no ripple it is just beyond `reach`; with a fixed length, near that
        length. It changes in discrete steps, between which a law is a smooth function of its
        parameters.
        """
        ripple = 0.63 * self.mean / jnp.maximum(self.longest / self.mean - 1, 0.015)
        # With k times the resolution, a grid follows the ripple √k times as far.
        further = (size.panels / Size().panels) ** 0.5
        anchor = jnp.where(ripple > MIN_RIPPLE_MEANS * self.mean, further * ripple, 1.2 * reach)
        if self.fixed is None:
            return in_steps(anchor)
        # The kinks of a fixed length all fit one grid.
        return 1.07 * in_steps(jnp.where(self.fixed > 0, self.fixed, anchor))


def in_steps(length: Array) -> Array:
    """Round a length to a power of 2^(1/3), with no gradient."""
    return lax.stop_gradient(jnp.exp2(jnp.round(3 * jnp.log2(length) + 0.1) / 3))
