"""One server's service and warm-up laws on the grids, and the scales that size those grids."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...laws.input import Input
from ...laws.single_server.workload import Spectra, Workload
from ...laws.transforms import Pieces, Transform, closed_form
from ...numerics.atoms import Atoms
from .grids import Grids, Rule, Size
from .inputs import Spread, masses_on


class Ruled(NamedTuple):
    """A service or warm-up law, as masses at the nodes of the grids' quadrature rule."""

    law: Input
    grids: Grids
    rule: Rule
    masses: Array

    @classmethod
    def of(cls, law: Input, grids: Grids) -> "Ruled":
        rule = grids.rule()
        masses = masses_on(law, rule)
        if law.has_density:
            # Normalise the total mass to 1, since near a load of 1 its last digits matter.
            total = masses.sum()
            masses *= (1 - law.atoms().mass.sum()) / jnp.where(total > 0, total, 1)
        return cls(law, grids, rule, masses)

    def points(self) -> Atoms:
        """Return the law as weighted points: the rule's nodes, and the law's atoms."""
        if not self.law.has_density:
            return self.law.atoms()
        return Atoms(self.rule.place.ravel(), self.masses.ravel()).joined(self.law.atoms())

    def whole(self, s: Array) -> Transform:
        """Return the transform of the whole law at a few real s ≥ 0."""
        if self.law.has_transform:
            return closed_form(self.law, s)
        place, mass = self.points()
        return Pieces(place, mass, jnp.zeros(mass.size), jnp.ones(mass.size)).transform(s, "extra")

    def smooth(self, tilt: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the density's transform and its derivative, at the frequencies plus `tilt`."""
        if self.law.has_transform and self.law.has_density:
            transform = closed_form(self.law, tilt + self.grids.frequencies())
            return transform.value, -transform.biased
        if not self.law.has_density:
            return (jnp.zeros_like(self.grids.frequencies()),) * 2
        masses = self.masses * jnp.exp(-tilt * self.rule.place)
        value, slope = self.grids.transform(jnp.stack([masses, -self.rule.place * masses]))
        return value, slope

    def atomic(self, u: Array) -> tuple[Array, Array]:
        """Return the atoms' transform at u, and its derivative."""
        place, mass = self.law.atoms()
        terms = mass * jnp.exp(-u[..., None] * place)
        return terms.sum(-1), -(terms * place).sum(-1)

    def error(self) -> Array:
        """Return the rule's relative error in the mean, which shows a density too narrow for it."""
        if self.law.has_transform:
            return jnp.zeros(())
        place, mass = lax.stop_gradient(self.points())
        mean = lax.stop_gradient(self.law).moments(1)[1]
        return jnp.where(mean < np.inf, jnp.abs(jnp.sum(place * mass) / mean - 1), 0)


class Layout(NamedTuple):
    """The scales of a batch's work. They carry no gradient."""

    service: Spread
    longest: Array
    drift: Array  # 1 − load, or 1 − 1 / load above a load of 1
    variance: Array  # the variance of the work that arrives in a unit of time
    heavy: bool

    @classmethod
    def of(cls, work: Workload, kinks: bool = False) -> "Layout":
        """Find the work's scales. With `kinks`, the grids also suit a fixed warm-up's kinks."""
        work = lax.stop_gradient(work)
        service, (_, size, pairs) = Spread.of(work.service), work.sizes.around_one(2)
        longest, load = service.longest + 2 * pairs / size * service.mean, work.load
        variance = work.rate * size * service.mean * longest
        # Given that it ends, a period above a load of 1 is like one below.
        drift = jnp.maximum(1 - jnp.minimum(load, 1 / load), 1e-6)
        longest = longest * jnp.minimum(load, 1) / drift + longest
        if work.warmup is not None:
            warmup = Spread.of(work.warmup)
            longest += warmup.longest
            if kinks and warmup.fixed is not None:
                fixed = warmup.fixed if service.fixed is None else service.fixed
                service = service._replace(fixed=jnp.maximum(fixed, warmup.fixed))
        return cls(service, longest, drift, variance, any(law.may_be_heavy for law in work.inputs))

    def grids(self, count: int, size: Size, more: Any = 0.0) -> Grids:
        """Return `count` grids that cover sums of work, and `more` time that adds to them."""
        reach = 25 * (self.longest * (8 if self.heavy else 1) + more)
        return Grids.covering(
            self.service.mean / 50, reach, self.service.anchor(reach, size), count, size
        )


def ruled(work: Workload, grids: Grids) -> Any:
    """Return the service and warm-up as `Ruled` laws, in the `Spectra` that `Workload` takes."""
    inputs: list[Any] = [law and Ruled.of(law, grids) for law in (work.service, work.warmup)]
    return Spectra(*inputs)


def on_own_grids(work: Workload) -> Any:
    """Return the inputs on default grids, for transforms that are needed outside a solve."""
    return ruled(work, Layout.of(work).grids(8, Size()))
