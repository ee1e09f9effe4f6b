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
from ..laws.stacked import unrolled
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
    """The process X(t): the sum of the independent jumps that have come by time t.

    A process is a pytree that broadcasts like a queue. `first + second` is the sum of two
    independent processes, with the smaller of their tolerances.

    Args:
        rate: The mean number of jumps in a unit of time, λ ≥ 0.
        jumps: The law of a jump, on [0, ∞). It needs a positive mean.
        tolerance: The relative error, from 1e-9 to 1e-2, beyond which the law of X(t) warns. By
            default it is 1e-6.
        solver: The law of X(t) needs the default, "adaptive".

    Raises:
        TypeError: If a parameter is not a number, or a law is not a NumPyro distribution.
        ValueError: If a concrete parameter is impossible, or the shapes do not broadcast.

    Examples:
        >>> import jaxq, numpyro.distributions as dist
        >>> total = jaxq.CompoundPoisson(2.0, dist.Exponential(0.5)).at(3.0)
        >>> print(f"{total.mean:.1f} {total.variance:.1f}")
        12.0 48.0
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
        """The shape to which the parameters broadcast."""
        return batch_shape_of((self.rate, as_input(self.jumps)))

    def at(self, t: ArrayLike) -> Law:
        """Return the law of X(t).

        Args:
            t: A time ≥ 0, or an array that broadcasts against `batch_shape`.

        Returns:
            A `Law` with an atom at 0.

        Raises:
            ValueError: If t is negative or not finite, or the solver is "grid".
        """
        t = checked("t", t, _is_time, "finite and ≥ 0")
        check_broadcast(t=t, process=(self.rate, as_input(self.jumps)))
        count = self.rate * t
        # A mean count of 0 is replaced by a tiny one, which still leaves the atom a mass of 1.
        count += jnp.finfo(count.dtype).tiny ** 0.5 * (count == 0)
        law = CompoundSum(count, as_input(self.jumps), tolerance=jnp.asarray(self.tolerance))
        solved = solved_by(self.solver, self.tolerance, law, "a compound Poisson sum")
        return Law(solved, self._valid() & _is_time(t))

    def normal_approximation(self, t: ArrayLike) -> dist.Normal:
        """Return the normal law that X(t) tends to as t grows.

        Args:
            t: A time > 0, or an array that broadcasts against `batch_shape`.

        Returns:
            NumPyro's `Normal` with the mean and variance of X(t).

        Raises:
            ValueError: If t is not positive and finite, the jumps have no finite variance, or the
                solver is "grid".
        """
        law = self.at(positive("t", t))
        variance = law.variance
        require(~jnp.isinf(variance), "the jumps have no variance, so X(t) tends to no normal law")
        return dist.Normal(law.mean, jnp.sqrt(jnp.where(jnp.isinf(variance), jnp.nan, variance)))

    def split(self) -> tuple["CompoundPoisson", ...]:
        """Split the process into independent processes that add up to it.

        Returns:
            One process for each law in a mixture of jumps, except jumps of size 0. For a mixture
            of `Delta` laws, each is a Poisson process of jumps of one size.

        Raises:
            ValueError: If the law of the jumps is neither a mixture nor a `Delta`.
        """
        jumps = unrolled(as_input(self.jumps))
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
        shares = [jnp.broadcast_to(process.rate / rate, shape) for process in (self, other)]
        if any(isinstance(process.jumps, Input) for process in (self, other)):
            jumps = Mixture(tuple(shares), (as_input(self.jumps), as_input(other.jumps)))
        else:
            jumps = dist.MixtureGeneral(
                dist.Categorical(jnp.stack(shares, -1)),
                [process.jumps.expand(shape) for process in (self, other)],
                support=dist.constraints.nonnegative,
            )
        finer = min(self, other, key=lambda process: process.tolerance)
        return CompoundPoisson(rate, jumps, tolerance=finer.tolerance, solver=finer.solver)

    def sample_paths(self, key: Array, times: ArrayLike, sample_shape: Shape = ()) -> Array:
        """Simulate X at the given times.

        The result carries no gradient: a pathwise one would miss the jumps that come and go.

        Args:
            key: A JAX random key.
            times: A vector of times ≥ 0, in rising order.
            sample_shape: The shape of the independent paths for each parameter set.

        Returns:
            An array of shape `sample_shape + batch_shape + (times,)`.

        Raises:
            ValueError: If the times are not such a vector.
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
    """Flatten nested mixtures of jumps into pairs of a rate and an unmixed law."""
    jumps = unrolled(jumps)
    if not isinstance(jumps, Mixture):
        return [(rate, jumps)]
    pairs = zip(jumps.weights, jumps.parts, strict=True)
    return [pair for share, part in pairs for pair in _parts(rate * share, part)]


@functools.partial(jax.jit, static_argnums=3)
def _paths(process: tuple[Array, Input, Array], key: Array, times: Array, count: int) -> Array:
    def draw(parameters: tuple[Array, Input, Array], key: Array) -> Array:
        (rate, jumps, valid), (count_key, jump_key) = parameters, jax.random.split(key)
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
