"""The NumPyro distribution that every queue hands out."""

import math
import operator
import warnings
from contextvars import ContextVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from ..numerics.batching import (
    Shape,
    align_batch,
    batch_shape_of,
    map_batch,
)
from ..numerics.tracing import current_trace, is_concrete
from . import tasks
from .atomic import LengthsWithAtoms, mixture_asking, on_an_atom
from .formula import Curve, Formula
from .tasks import Limit, Quantity, Task

# True while a sweep tries the grid solver. That solver does not estimate a moment's error, so
# asking for a moment then raises `AccuracyWarning`, which ends the trial.
MOMENTS_REFUSED = ContextVar("moments_refused", default=False)


class AccuracyWarning(UserWarning):
    """A result may be less accurate than the queue's `tolerance`, or is NaN for a stated cause.

    Only concrete results can warn. Under `jit` or `grad`, check `Law.error`.
    """


class Law(Distribution):
    """The law of a length or a count, as a NumPyro distribution. Get one from a queue.

    A law solves once for each parameter set and, unless the batch is large, keeps the result.
    Impossible traced parameters give NaN, and −inf from `log_prob`. Where the estimated error of a
    concrete result exceeds the queue's tolerance, the law issues an `AccuracyWarning`.

    Args:
        formula: How the law is computed. Only a queue passes this.
        valid: Where the queue's parameters are possible.

    Examples:
        >>> import jaxq
        >>> blobs = jaxq.MDInf(rate=1.0, duration=1.0).busy_period()
        >>> print(f"{blobs.mass(1.0):.3f}")  # a lone bubble
        0.368
        >>> print(f"{blobs.sf(2.0):.3f}")  # 1 − 2/e
        0.264
    """

    pytree_data_fields = ("_formula", "_guard")

    def __init__(self, formula: Formula, valid: ArrayLike = True) -> None:
        # The guard is 1, or NaN for impossible parameters. Results are multiplied by it rather than
        # masked, so that gradients become NaN along with values.
        self._formula, self._guard = align_batch((formula, jnp.where(valid, 1.0, jnp.nan)))
        super().__init__(validate_args=False)

    @property
    def batch_shape(self) -> Shape:
        """The shape to which the queue's parameters broadcast."""
        # Read from the parameters each time: a stored shape goes stale under vmap.
        return batch_shape_of((self._formula, self._guard))

    @property
    def support(self) -> constraints.Constraint:
        """The whole numbers for a count, and [0, ∞) for a length."""
        if self._formula.discrete:
            return constraints.nonnegative_integer
        return LengthsWithAtoms() if self._formula.has_atoms else constraints.nonnegative

    @property
    def has_rsample(self) -> bool:
        """Whether draws have derivatives: true if the law has a density."""
        # A draw from atoms alone jumps as the parameters move, which no derivative shows.
        return self._formula.has_density

    def log_prob(self, value: ArrayLike) -> Array:
        """Return the log-density, or at an atom the log of its mass.

        Args:
            value: Lengths or counts, which broadcast against `batch_shape`.

        Returns:
            The logarithm at each value; −inf outside the support.
        """
        result = self._at(tasks.log_prob, value, -math.inf, tasks.same)
        if (mixture := mixture_asking()) is not None:
            on_own_atom = self.mass(value) > 0
            result = jnp.where(
                on_an_atom(mixture, jnp.asarray(value)) & ~on_own_atom, -jnp.inf, result
            )
        return jnp.where(jnp.isnan(self._guard), -jnp.inf, result)

    def mass(self, value: ArrayLike) -> Array:
        """Return the probability of exactly this value.

        Args:
            value: Lengths or counts, which broadcast against `batch_shape`.

        Returns:
            P(X = value), which is 0 except at an atom.
        """
        return jnp.exp(self._at("log_mass", value, -math.inf, tasks.same))

    def cdf(self, value: ArrayLike) -> Array:
        """Evaluate the cumulative distribution function.

        Args:
            value: Lengths or counts, which broadcast against `batch_shape`.

        Returns:
            P(X ≤ value).
        """
        return self._at("cdf", value, 0.0, tasks.complement)

    def sf(self, value: ArrayLike) -> Array:
        """Evaluate the survival function.

        Args:
            value: Lengths or counts, which broadcast against `batch_shape`.

        Returns:
            P(X > value).
        """
        return self._at("sf", value, 1.0, jnp.exp)

    def log_sf(self, value: ArrayLike) -> Array:
        """Return the log of the survival function, usable far beyond where `sf` underflows.

        Args:
            value: Lengths or counts, which broadcast against `batch_shape`.

        Returns:
            log P(X > value).
        """
        return self._at("log_sf", value, 0.0, tasks.same)

    def error(self, value: ArrayLike) -> Array:
        """Estimate the relative error of the density, `cdf` and `sf`.

        Args:
            value: Lengths or counts, which broadcast against `batch_shape`.

        Returns:
            The estimate at each value, with no gradient. It is not a bound, and says nothing of
            moments or derivatives.
        """
        return lax.stop_gradient(self._run(tasks.DENSITY_ERROR, jnp.asarray(value, float)))

    def icdf(self, q: ArrayLike) -> Array:
        """Evaluate the quantile function.

        Args:
            q: Probabilities, which broadcast against `batch_shape`.

        Returns:
            The smallest value whose `cdf` reaches q; inf for q = 1, and NaN outside [0, 1].
        """
        quantiles = self._run(tasks.quantiles, jnp.asarray(q, float))
        return self._warned(quantiles, jnp.nan_to_num(quantiles, posinf=jnp.inf))

    def moment(self, r: int) -> Array:
        """Return a raw moment, that is, a moment about 0.

        Args:
            r: Its order, a concrete whole number ≥ 0.

        Returns:
            E X^r, of shape `batch_shape`; inf if it does not exist.

        Raises:
            ValueError: If r is not such a number.
        """
        try:
            order = operator.index(r)
        except TypeError:
            order = -1
        if order < 0:
            raise ValueError(f"the order of a moment must be a whole number ≥ 0, got {r!r}")
        _check_moments_allowed()
        highest = max(order, self._formula.moments_at_once)
        return self._warn_if_failed(tasks.moments(self._formula, highest)[..., order] * self._guard)

    @property
    def mean(self) -> Array:
        """E X, of shape `batch_shape`; inf if it does not exist."""
        return self.moment(1)

    @property
    def variance(self) -> Array:
        """Var X, of shape `batch_shape`; inf if it does not exist."""
        _check_moments_allowed()
        return self._warn_if_failed(tasks.variance(self._formula) * self._guard)

    def laplace(self, s: ArrayLike) -> Array:
        """Evaluate the Laplace transform.

        Args:
            s: Real or complex numbers, which broadcast against `batch_shape`.

        Returns:
            E e^(−sX). Where that diverges: inf, or NaN for complex s.
        """
        s = jnp.asarray(s, complex if jnp.iscomplexobj(s) else float)
        return self._warned(self._run(tasks.transforms, s))

    def characteristic(self, u: ArrayLike) -> Array:
        """Evaluate the characteristic function.

        Args:
            u: Real numbers, which broadcast against `batch_shape`.

        Returns:
            E e^(iuX).
        """
        return self.laplace(-1j * jnp.asarray(u, float))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draw independent samples from the solved law.

        Args:
            key: A JAX random key.
            sample_shape: The shape of the draws for each parameter set.

        Returns:
            An array of shape `sample_shape + batch_shape`. Counts come as floats.
        """
        batch, count = self.batch_shape, math.prod(sample_shape)
        key = (
            key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
        )
        keys = jax.random.split(key, batch) if batch else key
        draws = self._run(tasks.draws, jnp.broadcast_to(keys, (max(count, 1), *batch)))[:count]
        return self._warned(draws.reshape((*sample_shape, *batch)))

    def _curve(self) -> Curve:
        """Return the cached solution. A traced one is reused only within the trace that made it."""
        trace = current_trace()
        if "_solved" not in vars(self) or self._solved[0] not in (None, trace):
            curve = tasks.solve(self._formula, self._guard)
            self._solved: tuple[object, Curve] = None if is_concrete(curve) else trace, curve
        return self._solved[1]

    def _run(self, task: Task, points: Array) -> Array:
        return self._run_all((task,), points)[0]

    def _run_all(self, wanted: tuple[Task, ...], points: Array) -> list[Array]:
        at_once = self._formula.sets_at_once
        if at_once is not None and math.prod(self.batch_shape) > at_once:
            results = tasks.in_chunks(self._formula, self._guard, points, wanted)
        else:
            results = [
                tasks.on_curves(self._curve(), self.batch_shape, points, task) for task in wanted
            ]
        return [result * self._guard for result in results]

    def _at(self, quantity: Quantity, t: ArrayLike, below: float, above: Limit) -> Array:
        """Evaluate a quantity at t, and warn if it is inaccurate. See `tasks.Pointwise`."""
        t, task = jnp.asarray(t, float), tasks.Pointwise(quantity, below, above)
        if not self._can_warn(t):
            return self._run(task, t)
        estimate = tasks.DENSITY_ERROR if quantity is tasks.log_prob else tasks.ERROR
        result, errors = self._run_all((task, estimate), t)
        self._warn(errors, t)
        return result

    def _can_warn(self, values: Array) -> bool:
        if self._formula.allowed_error is None:
            return False
        # `_guard + 0` detects `jit`, under which even arithmetic on constants gives a tracer.
        return is_concrete((self._formula, self._guard, values, self._guard + 0))

    def _warned(self, result: Array, t: ArrayLike = 0.0) -> Array:
        """Return `result`, and warn of too large an error at t or, by default, in the whole law."""
        if self._can_warn(result):
            self._warn(self._run(tasks.ERROR, jnp.asarray(t, float)), t)
        return result

    def _warn(self, errors: Array, t: ArrayLike) -> None:
        warn_beyond(np.max(self._formula.allowed_error), errors, t, stacklevel=6)  # type: ignore[arg-type]

    def _warn_if_failed(self, moment: Array) -> Array:
        """Return the moment, and warn if it is NaN although the parameters are possible."""
        if is_concrete(moment) and np.any(np.isnan(moment) & ~np.isnan(self._guard)):
            warn_inaccurate("the solver failed, so the result is NaN")
        return moment


def warn_beyond(allowed: float, errors: Array, t: ArrayLike, stacklevel: int) -> None:
    """Warn if any estimated error exceeds `allowed`, and name the worst point."""
    estimated = np.asarray(errors)
    if (estimated > allowed).any():
        worst = np.nanargmax(estimated)
        place = np.broadcast_to(t, estimated.shape).flat[worst]
        cause = f"at {place:g} the relative error may be {estimated.flat[worst]:.1g}"
        warn_inaccurate(cause, stacklevel)


def warn_inaccurate(cause: str, stacklevel: int = 4) -> None:
    message = f"{cause}; see the limits in jaxq's docs/reference/accuracy.md"
    warnings.warn(message, AccuracyWarning, stacklevel=stacklevel)


def knots_of(law: Law) -> Array:
    """Return the lower end of a law's support, then its atoms and main kinks, on a last axis."""
    return map_batch(lambda formula: formula.knots(), law._formula)


def _check_moments_allowed() -> None:
    if MOMENTS_REFUSED.get():
        raise AccuracyWarning("the error of a moment is not known")
