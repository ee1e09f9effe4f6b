"""`Measured`: add noise and rounding to any law, for a user's own NumPyro model."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxq.laws import tasks
from jaxq.laws.formula import Curve, Formula, with_sums
from jaxq.laws.law import Law, knots_of
from jaxq.laws.single_server.served import is_lattice
from jaxq.numerics.batching import Shape, batch_shape_of, map_solved
from jaxq.numerics.skipping import map_first
from jaxq.numerics.special import is_positive
from jaxq.queues.checks import positive

from .interpolation import Smoothed, interpolate
from .lengths import lattice_near, log_between
from .noise import REACH, log_noisy_cell

MANY_VALUES = 500  # from this many values for each parameter set, the quadrature is interpolated
KNOT_REACH = REACH + 1  # the values within so many sd of a knot are interpolated separately
GAPS_AT_ONCE = 4  # for each cell, the gaps between a lattice's atoms that are evaluated together


class Measured(Distribution):
    """A length with Gaussian noise, which is then rounded.

    With a step, `log_prob` is the log-probability of the cell of that width around the value; with
    noise alone it is a log-density. The noise is integrated out by quadrature. On a CPU, with 500
    or more values for each parameter set, the quadrature is interpolated wherever the estimated
    error of the interpolation is below 1e-7 (3e-5 in float32).

    Args:
        law: The law of the true length.
        noise: The noise's sd, if there is any.
        step: The step of the rounding, if there is one.

    Raises:
        ValueError: If the noise or the step is not positive.
    """

    pytree_data_fields = ("law", "noise", "step")
    support = constraints.real

    def __init__(
        self, law: Law, noise: ArrayLike | None = None, step: ArrayLike | None = None
    ) -> None:
        self.law = law
        self.noise = None if noise is None else positive("noise", noise)
        self.step = None if step is None else positive("step", step)
        super().__init__(validate_args=False)

    @property
    def batch_shape(self) -> Shape:
        """The broadcast shape of the law's batch, the noise and the step."""
        effects = (effect.shape for effect in (self.noise, self.step) if effect is not None)
        return jnp.broadcast_shapes(self.law.batch_shape, *effects)

    @property
    def has_rsample(self) -> bool:
        """Whether draws carry gradients, which rounded ones do not."""
        return self.step is None and self.law.has_rsample

    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log-density, or the log-probability of a rounded value.

        Args:
            value: Measured lengths.

        Returns:
            One number for each, broadcast against the batch.
        """
        value = jnp.asarray(value, float)
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, self.batch_shape))
        if self.noise is None:
            logs = _log_noiseless(self.law, value, self.step)
        else:
            logs = _log_noisy(self.law, value, self.noise, self.step)
        return logs if self.step is None else jnp.where(is_positive(self.step), logs, -jnp.inf)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draw measured lengths.

        Args:
            key: A JAX random key.
            sample_shape: The shape of the draws for each parameter set.

        Returns:
            An array of the shape `sample_shape + batch_shape`.
        """
        law_key, noise_key = jax.random.split(key)
        lengths = self.law.expand(self.batch_shape).sample(law_key, sample_shape)
        if self.noise is not None:
            lengths = lengths + self.noise * jax.random.normal(noise_key, lengths.shape)
        return lengths if self.step is None else self.step * jnp.round(lengths / self.step)


def _cell(value: Array, step: Array | None) -> tuple[Array, Array]:
    """Return the ends of the cell around each value. Without a step, both are the value."""
    return (value, value) if step is None else (value - step / 2, value + step / 2)


@jax.jit
def _log_noiseless(law: Law, value: Array, step: Array | None) -> Array:
    """Return the log-probability of each cell, or `log_prob` where the cell has no width."""
    low, high = _cell(value, step)
    return jnp.where(low == high, law.log_prob(low), log_between(law, low, high))


@jax.jit
def _log_noisy(law: Law, value: Array, noise: Array, step: Array | None) -> Array:
    """Return the log-probability of each cell with noise, or without a step the log-density."""
    parameters = law._formula, law._guard, noise, step
    has_many = value.size >= MANY_VALUES * max(math.prod(batch_shape_of(parameters)), 1)
    # Interpolation takes many small steps in sequence, which suit only a CPU.
    if has_many and jax.default_backend() == "cpu":
        kind = _SolvedLattice if is_lattice(law) else _Solved
        logs = map_solved(kind.of, kind.interpolated, parameters, value, law._formula.sets_at_once)
    else:
        low, high = _cell(value, step)
        knots = lattice_near(knots_of(law), low, high) if is_lattice(law) else knots_of(law)
        logs = log_noisy_cell(law, knots, low, high, noise)
    return jnp.where(is_positive(noise), logs, -jnp.inf)


class _Solved(eqx.Module):
    """The solved law for one parameter set, with its noise and step."""

    curve: Curve
    knots: Array
    guard: Array
    noise: Array
    step: Array | None

    @classmethod
    def of(cls, parameters: tuple[Formula, Array, Array, Array | None]) -> "_Solved":
        formula, guard, noise, step = parameters
        return cls(with_sums(tasks.solve(formula, guard)), formula.knots(), guard, noise, step)

    def log_sf(self, t: Array) -> Array:
        """Return the log-survival of the length without noise."""
        task = tasks.Pointwise("log_sf", 0.0, tasks.same)
        return tasks.on_curves(self.curve, (), t, task) * self.guard

    def knots_near(self, low: Array, high: Array) -> Array:
        return self.knots

    def by_quadrature(self, values: Array) -> Array:
        """Return `Measured.log_prob` at a vector of values, with one quadrature for each."""
        low, high = _cell(values, self.step)
        return log_noisy_cell(self, self.knots_near(low, high), low, high, self.noise)

    def interpolated(self, values: Array) -> Array:
        """Return the same as `by_quadrature`, with few quadratures for many values."""
        reach = KNOT_REACH * self.noise + (0 if self.step is None else self.step / 2)
        cuts = jnp.append(self.knots - reach, self.knots + reach)
        function = Smoothed(_Solved.by_quadrature, _Solved.log_sf, self, self.noise, cuts)
        return interpolate(function, values)


class _SolvedLattice(_Solved):
    """A solved law of equally spaced atoms, whose `knots` are the first two."""

    def log_sf(self, t: Array) -> Array:
        """Return the log-survival at the quadrature's nodes, which have a column for each cell.

        It is constant between two atoms, so successive nodes there share one evaluation.
        """
        (first, second), t = lax.stop_gradient((self.knots, t))
        gaps, cells = jnp.floor((t - first) / (second - first)), t.shape[1]
        rows = jnp.cumsum(jnp.diff(gaps, axis=0, prepend=gaps[:1]) != 0, 0)
        middles = first + (gaps + 0.5) * (second - first)
        distinct = middles.at[rows, np.arange(cells)].set(middles).ravel()
        needed = cells * (rows.max() + 1)
        logs = map_first(_Solved.log_sf, self, distinct, needed, GAPS_AT_ONCE * cells)
        return jnp.take_along_axis(logs.reshape(t.shape), rows, 0)

    def knots_near(self, low: Array, high: Array) -> Array:
        return lattice_near(self.knots, low, high)
