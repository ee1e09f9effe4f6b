"""The Laplace transform of an input law, in closed form or by quadrature."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from ..numerics.atoms import Atoms
from .input import Input


class Transform(NamedTuple):
    """The Laplace transform of a law that is split into two parts, `base` and `extra`.

    Usually all of the law is in `extra`. For a heavy tail, the adaptive solver may put the short
    lengths in `base` and the long ones in `extra`. Some mass may be in neither part.
    """

    base: Array
    extra: Array
    deficit: Array  # base + extra − 1, accurate where it is small
    biased: Array  # ∫ x e^(−sx) over the extra part, which is minus its derivative in s

    @property
    def value(self) -> Array:
        return self.base + self.extra


class Pieces(NamedTuple):
    """A quadrature rule's nodes and weights, and each weight's share in `base` and `extra`."""

    place: Array
    mass: Array
    base: Array
    extra: Array

    def transform(self, s: Array, *parts: str) -> Transform:
        """Evaluate the transform at a vector s. The parts that are not named are taken to be 0."""
        place, rows = self.rows(parts)
        sums = rows @ jnp.exp(-s * place[:, None])
        deficit = (self.mass * self.kept) @ jnp.expm1(-s * place[:, None])
        return self.assembled(parts, sums, deficit)

    @property
    def kept(self) -> Array:
        """The share of each weight that lies in either part."""
        return self.base + self.extra

    def rows(self, parts: tuple[str, ...]) -> tuple[Array, Array]:
        """Return the nodes, with 0 for those that are left out, and each named part's weights."""
        place = jnp.where(self.kept * self.mass > 0, self.place, 0)
        shares = {"base": self.base, "extra": self.extra, "biased": self.extra * place}
        return place, self.mass * jnp.stack([shares[name] for name in parts])

    def assembled(self, parts: tuple[str, ...], sums: Array, deficit: Array) -> Transform:
        """Build a `Transform` from the weighted sums of e^(−sx) for the named `parts`.

        `deficit` is Σ weight × (e^(−sx) − 1) over both parts. The omitted mass is subtracted here.
        """
        fields = dict.fromkeys(("base", "extra", "biased"), jnp.zeros_like(deficit))
        fields |= dict(zip(parts, sums, strict=True))
        return Transform(deficit=deficit - self.mass @ (1 - self.kept), **fields)


def poisson_counts(length: Atoms, rate: Array, count: int) -> Array:
    """Return P(n Poisson events within a random length), for n < count.

    `length` holds that length's law as quadrature nodes and weights.
    """
    # The logarithm of a smaller mean would overflow in its second derivative.
    least = jnp.finfo(length.place.dtype).tiny ** 0.45
    n, mean = np.arange(count)[:, None], jnp.maximum(rate * length.place, least)
    return jnp.exp(n * jnp.log(mean) - mean - gammaln(n + 1)) @ length.mass


def closed_form(law: Input, s: Array) -> Transform:
    """Return the transform of a law that `has_transform`, with all of it in the `extra` part."""
    log_value, tilted_mean = law.log_transform(s)
    value = jnp.exp(log_value)
    return Transform(jnp.zeros_like(value), value, jnp.expm1(log_value), value * tilted_mean)
