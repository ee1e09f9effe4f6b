"""The busy period by Takács' series: its first terms, and its sum for Gamma service.

At time t the density is Σ_n (α_n(t) C + β_n(t) C′) ∗ S^(∗n). S^(∗n) is the law of n services, C the
warm-up's law ("plain"), and C′ that law weighted by the warm-up's length ("biased"). `weights`
computes α_n and β_n.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....laws.input import Input, Proposal
from ....laws.single_server.workload import Workload
from ....laws.windows import whole
from ....numerics.atoms import Atoms
from ....numerics.measure import Measure
from ....numerics.special import log_poisson, safe_log
from ....numerics.stream import Draws
from ..arithmetic import Measures


class Weights(NamedTuple):
    """The weights α_n and β_n for n = 1, 2, … along the last axis, in units of e^log_unit."""

    log_unit: Array
    plain: Array
    biased: Array


def weights(work: Workload, t: Array, table: Array | None, count: int) -> Weights:
    """Return the first `count` weights at t. `table` is `Sizes.powers`, or None without batches."""
    batches, t = np.arange(1.0, count + 1), t[..., None]
    logs = log_poisson(batches - 1, work.rate * t) - np.log(batches)
    log_unit = lax.stop_gradient(logs.max(-1, keepdims=True))
    plain = jnp.exp(logs - log_unit)
    biased = plain * (batches - 1) / jnp.where(t > 0, t, 1)
    if table is not None:
        plain, biased = plain @ table, biased @ table
    return Weights(log_unit, plain, biased)


class FirstTerms(NamedTuple):
    """The laws of a warm-up plus n services, with axes for (plain or biased warm-up, n)."""

    sums: Measure
    warmup_mean: Array

    @classmethod
    def of(cls, work: Workload, arithmetic: Measures, count: int) -> "FirstTerms":
        tolerance, warmup = arithmetic.grid.tolerance, work.random_warmup
        service, mean = whole(work.service, tolerance), work.warmup_mean

        def chain(power: Array) -> Measure:
            first = arithmetic.zero()
            if warmup is not None:
                first = arithmetic.fitted(whole(_Biased(warmup, power, mean), tolerance))
            return lax.scan(
                lambda sum_, _: (arithmetic.add(sum_, service),) * 2, first, length=count
            )[1]

        return cls(lax.map(chain, jnp.arange(1.0 if warmup is None else 2.0)), mean)

    def density(self, x: Array, weight: Weights) -> tuple[Array, Array]:
        """Return the weighted sum of the terms' densities at x, and its absolute error."""
        both = jax.vmap(jax.vmap(lambda table: (table.value(x), table.absolute_error(x))))
        values, errors = (
            jnp.sum(weight.plain.T * terms[0] + self.warmup_mean * weight.biased.T * terms[-1], 0)
            * jnp.exp(weight.log_unit[:, 0])
            for terms in both(self.sums.table)
        )
        return values, lax.stop_gradient(errors)

    def atoms(self, weight: Weights) -> Atoms:
        """Return the terms' weighted atoms. `weight` is taken at the places of `sums.atoms`."""
        place, mass = self.sums.atoms
        diagonal = np.eye(place.shape[1])[:, None]
        plain, biased = (
            jnp.sum(series * diagonal * jnp.exp(weight.log_unit), -1) for series in weight[1:]
        )
        kind = np.arange(len(place))[:, None, None]
        shares = (kind == 0) * plain + (kind == len(place) - 1) * self.warmup_mean * biased
        return Atoms(place.ravel(), (mass * shares).ravel())


class _Biased(Input):
    """A law weighted by (x / mean)^power, for a power of 0 or 1."""

    needs: ClassVar[str] = ""
    law: Input
    exponent: Array
    mean: Array

    @property
    def has_density(self) -> bool:
        return self.law.has_density

    def valid(self) -> Array:
        return self.law.valid()

    def log_density(self, t: Array) -> Array:
        return self.law.log_density(t) + self.exponent * safe_log(t / self.mean)

    def atoms(self) -> Atoms:
        atoms = self.law.atoms()
        return atoms.scaled(jnp.where(self.exponent > 0, atoms.place / self.mean, 1))

    def moments(self, highest: int) -> Array:
        moments = self.law.moments(highest + 1)
        return jnp.where(self.exponent > 0, moments[1:] / self.mean, moments[:-1])

    def propose(self, draws: Draws) -> Proposal:
        raise NotImplementedError("it is only ever tabulated")

    def breaks(self) -> list[Array]:
        return self.law.breaks()

    def landmarks(self) -> list[Array]:
        return self.law.landmarks()

    def bounds(self) -> tuple[Array, Array]:
        return self.law.bounds()

    def power(self) -> Array | None:
        return self.law.power()


def gamma_series(count: Array, shape: Array, x: Array) -> Array:
    """Return Σ_n Poisson(n; count) · x · (the density at x of Gamma(n · shape, 1)) / count.

    The terms form a smooth peak in n. Where that is wide, only every k-th term is summed, times k.
    """
    mean, power, length = lax.stop_gradient((count, shape, x))
    peak = jnp.exp((jnp.log(mean) + power * jnp.log(length / power)) / (1 + power))
    stride = jnp.maximum(jnp.floor(jnp.sqrt(peak / (1 + power)) / 1.25), 1)[:, None]
    n = jnp.maximum(jnp.round(peak[:, None]) - 20 * stride, 1) + stride * np.arange(48)
    logs = log_poisson(n, count[:, None]) + log_poisson(n * shape, x[:, None])
    return jnp.sum(stride * n * shape * jnp.exp(logs - jnp.log(count[:, None])), 1)


def gamma_terms(work: Workload, weight: Weights, shape: Array, x: Array) -> tuple[Array, Array]:
    """Return the terms' sum for Gamma service and a fixed warm-up, and a bound on the rest."""
    shapes = shape * np.arange(1, weight.plain.shape[-1] + 1)
    scaled = (x * shape / work.service.moments(1)[1])[:, None]
    logs = log_poisson(shapes, scaled) + jnp.log(shapes / x[:, None])
    total = jnp.sum(
        (weight.plain + work.delay * weight.biased) * jnp.exp(logs + weight.log_unit), 1
    )
    # The weights add up to less than this, and later densities at x are lower than the last.
    rest = (1 + work.delay * work.rate) * jnp.exp(logs[:, -1])
    return total, lax.stop_gradient(jnp.where(shapes[-1] > scaled[:, 0] + 1, rest, jnp.inf))
