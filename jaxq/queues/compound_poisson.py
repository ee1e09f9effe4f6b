"""The compound Poisson process."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from ..laws.adapt import as_distribution, as_input
from ..laws.elementary import Fixed
from ..laws.families import Mixture
from ..laws.input import Input
from ..laws.law import Law
from ..laws.single_server.compound import CompoundSum
from ..numerics.batching import Shape, batch_shape_of, map_keys
from ..numerics.special import is_positive
from ..numerics.stream import branch, draw_many, seed_from
from ..numerics.tracing import is_concrete
from ..solvers.choice import checked_solver, solved_by
from .checks import (
    check_broadcast,
    checked,
    checked_law,
    is_valid,
    mean_of,
    positive,
    require,
)


class CompoundPoisson(eqx.Module):
    """X(t), the sum of independent `jumps` ≥ 0 that come at `rate`. Two processes add with +.

    The law of X(t) needs the default `solver`, "adaptive", and warns where its relative error may
    exceed `tolerance` (1e-6).
    """

    rate: Array
    jumps: Distribution
    tolerance: float = eqx.field(static=True)
    solver: str = eqx.field(static=True)

    def __init__(
        self,
        rate: ArrayLike,
        jumps: Distribution,
        *,
        tolerance: float | None = None,
        solver: str = "adaptive",
    ) -> None:
        self.rate = checked("rate", rate, _is_time, "finite and ≥ 0")
        self.jumps = checked_law("jumps", jumps, solver)
        self.solver, self.tolerance = checked_solver(solver, tolerance)
        check_broadcast(rate=self.rate, jumps=as_input(self.jumps))
        require(mean_of(as_input(self.jumps)) > 0, "jumps must have a positive mean")

    @property
    def batch_shape(self) -> Shape:
        return batch_shape_of((self.rate, as_input(self.jumps)))

    def at(self, t: ArrayLike) -> Law:
        """The law of X(t). It has an atom at 0."""
        t = checked("t", t, _is_time, "finite and ≥ 0")
        check_broadcast(t=t, process=(self.rate, as_input(self.jumps)))
        count = self.rate * t
        # With no time for a jump, the least count leaves the atom a mass of 1.
        count += jnp.finfo(count.dtype).tiny ** 0.5 * (count == 0)
        law = CompoundSum(count, as_input(self.jumps), tolerance=jnp.asarray(self.tolerance))
        solved = solved_by(self.solver, self.tolerance, law, "a compound Poisson sum")
        return Law(solved, self._valid() & _is_time(t))

    def normal_approximation(self, t: ArrayLike) -> dist.Normal:
        """The normal law with the mean and variance of X(t), which it tends to as t grows."""
        law = self.at(positive("t", t))
        variance = law.variance
        require(~jnp.isinf(variance), "the jumps have no variance, so X(t) tends to no normal law")
        return dist.Normal(law.mean, jnp.sqrt(jnp.where(jnp.isinf(variance), jnp.nan, variance)))

    def split(self) -> tuple["CompoundPoisson", ...]:
        """Independent processes that add up to this one: one for each law in a mixture of jumps.

        For a mixture of `Delta` laws, each is a Poisson process of jumps of one size.
        """
        jumps = as_input(self.jumps)
        if not isinstance(jumps, Mixture | Fixed):
            raise ValueError("only jumps from a mixture, such as one of Delta laws, can be split")
        return tuple(
            CompoundPoisson(
                rate, as_distribution(part), tolerance=self.tolerance, solver=self.solver
            )
            for rate, part in _parts(self.rate, jumps)
            if not (isinstance(part, Fixed) and _all_zero(part.value))
        )

    def __add__(self, other: "CompoundPoisson") -> "CompoundPoisson":
        if not isinstance(other, CompoundPoisson):
            return NotImplemented
        rate, shape = (
            self.rate + other.rate,
            jnp.broadcast_shapes(self.batch_shape, other.batch_shape),
        )
        shares = [jnp.broadcast_to(one.rate / rate, shape) for one in (self, other)]
        if any(isinstance(one.jumps, Input) for one in (self, other)):
            jumps = Mixture(tuple(shares), (as_input(self.jumps), as_input(other.jumps)))
        else:
            jumps = dist.MixtureGeneral(
                dist.Categorical(jnp.stack(shares, -1)),
                [one.jumps.expand(shape) for one in (self, other)],
                support=dist.constraints.nonnegative,
            )
        finer = min(self, other, key=lambda one: one.tolerance)
        return CompoundPoisson(rate, jumps, tolerance=finer.tolerance, solver=finer.solver)

    def sample_paths(self, key: Array, times: ArrayLike, sample_shape: Shape = ()) -> Array:
        """X at a vector of times in rising order, of shape `sample_shape + batch_shape + (times,)`.

        The result carries no gradient: a pathwise one would miss the jumps that come and go.
        """
        times = checked("times", times, _is_time, "finite and ≥ 0")
        if times.ndim != 1:
            raise ValueError(f"times must be a vector, got the shape {times.shape}")
        require(jnp.diff(times) >= 0, "times must be in rising order")
        process = lax.stop_gradient((self.rate, as_input(self.jumps), self._valid()))
        paths = _paths(process, key, lax.stop_gradient(times), math.prod(sample_shape))
        return jnp.moveaxis(paths, -2, 0).reshape(*sample_shape, *self.batch_shape, times.size)

    def _valid(self) -> Array:
        jumps = as_input(self.jumps)
        return _is_time(self.rate) & is_valid(jumps) & (mean_of(jumps) > 0)


def _is_time(value: Array) -> Array:
    return is_positive(value) | (value == 0)


def _all_zero(value: Array) -> bool:
    return is_concrete(value) and not np.asarray(value).any()


def _parts(rate: Array, jumps: Input) -> list[tuple[Array, Input]]:
    if not isinstance(jumps, Mixture):
        return [(rate, jumps)]
    pairs = zip(jumps.weights, jumps.parts, strict=True)
    return [found for share, part in pairs for found in _parts(rate * share, part)]


@functools.partial(jax.jit, static_argnums=3)
def _paths(process: tuple[Array, Input, Array], key: Array, times: Array, count: int) -> Array:
    def draw(one: tuple[Array, Input, Array], key: Array) -> Array:
        (rate, jumps, valid), (count_key, jump_key) = one, jax.random.split(key)
        spans = jnp.diff(times, prepend=0)
        valid &= _is_time(spans).all()
        numbers = jax.random.poisson(
            count_key, jnp.where(valid, rate * spans, 0), (count, times.size)
        )

        def add_jump(index: Array, total: Array) -> Array:
            sizes = draw_many(jumps.propose, branch(seed_from(jump_key), index), total.size)
            return total + jnp.where(index < numbers, sizes.reshape(total.shape), 0)

        steps = lax.fori_loop(0, numbers.max(initial=0), add_jump, jnp.zeros(numbers.shape))
        return jnp.where(valid, jnp.cumsum(steps, 1), jnp.nan)

    return map_keys(draw, process, key)
