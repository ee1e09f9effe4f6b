"""Derivatives and elasticities by parameter name, exact or simulated."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..laws.law import AccuracyWarning
from ..numerics.batching import flatten_batch
from ..numerics.tracing import is_concrete
from ..queues.checks import whole_number
from ..queues.queue import MOST_CUSTOMERS, Queue
from ..simulation.estimator import estimate
from ..simulation.statistic import Statistic
from .grids import quickest
from .names import chosen, logarithms_of, moved

Names = Iterable[str] | None


class Sensitivity(NamedTuple):
    """A value, and how it moves with each parameter. Every array has the value's shape.

    Attributes:
        value: The quantity itself.
        derivatives: Its derivative by each parameter, by name.
        elasticities: Its change in % when a parameter rises by 1%, by name. They do not depend on
            the unit. A log-normal law's `loc` is a logarithm, so its entry is for a 1% rise in
            e^loc. That law also has entries for its mean and CV.
        value_error: The standard error of the value; None if nothing was simulated.
        errors: The standard errors of the derivatives, by name; None if nothing was simulated.
    """

    value: Array
    derivatives: dict[str, Array]
    elasticities: dict[str, Array]
    value_error: Array | None = None
    errors: dict[str, Array] | None = None


def sensitivity(
    function: Callable[[Any], ArrayLike], queue: Any, *, names: Names = None
) -> Sensitivity:
    """How an exact quantity moves with each parameter of a queue.

    A probability such as `phi_2` moves with the others scaled to keep the sum.

    Args:
        function: Takes the queue, and returns an array whose shape ends in its `batch_shape`.
        queue: A queue, or a dict of parameters from which the function builds one. Arrays for
            parameters give a whole sweep at once. A sweep switches to the grid solver, which
            compiles faster, if the queue's tolerance is 1e-5 or more and that solver meets it at
            every point.
        names: The parameters to move, such as "rate" or "service.scale"; by default all.

    Returns:
        The `Sensitivity` of `function(queue)`. Where that is not finite, derivatives are NaN.

    Raises:
        TypeError: If `queue` is neither a queue nor a dict.
        ValueError: If a name is no parameter, or the result's shape does not fit the parameters'.

    Examples:
        >>> import jaxq
        >>> found = jaxq.sensitivity(lambda queue: queue.busy_period().mean, jaxq.MDInf(1.0, 1.0))
        >>> print(f"{found.derivatives['rate']:.3f} {found.elasticities['duration']:.3f}")
        1.000 1.582
    """
    values, queue = chosen(queue, names), quickest(function, queue)
    slopes, value = _by_name(lambda one: jnp.asarray(function(one), float), queue, values)
    return Sensitivity(value, slopes, _elasticities(value, slopes, values, queue))


def expectation(
    statistic: Statistic,
    queue: Queue,
    key: Array,
    periods: int,
    *,
    max_customers: int = MOST_CUSTOMERS,
) -> Array:
    """The mean of a statistic over simulated periods, with an unbiased gradient.

    docs/background/simulation.md has the method and its limits.

    Args:
        statistic: Takes a `Trace` and returns one entry a period, along the last axis, which
            depends on that period alone. JAX traces it, and calls it on a block of periods at a
            time. If it needs concrete values, as NumPy does, it gets all the periods at once.
        queue: The queue to simulate.
        key: A JAX random key. It gives the same periods as in `Queue.simulate`.
        periods: The number of cycles for each parameter set.
        max_customers: The number of customers at which a cycle is cut off.

    Returns:
        The mean. It is NaN if a cycle was cut off, with an `AccuracyWarning` if it is concrete.

    Raises:
        ValueError: If `periods` or `max_customers` is not a concrete whole number ≥ 1, or the
            statistic has not one entry a period.

    Examples:
        >>> import jax, jaxq
        >>> def mean_busy(rate):
        ...     queue = jaxq.MDInf(rate, 1.0)
        ...     return jaxq.expectation(lambda trace: trace.busy, queue, jax.random.key(0), 200_000)
        >>> print(f"{jax.grad(mean_busy)(1.0):.1f}")  # the exact derivative is 1
        1.0
    """
    return _estimate(statistic, queue, key, periods, max_customers)[0]


def simulated_sensitivity(
    statistic: Statistic,
    queue: Queue,
    key: Array,
    periods: int,
    *,
    names: Names = None,
    max_customers: int = MOST_CUSTOMERS,
) -> Sensitivity:
    """How a simulated mean moves with each parameter, with standard errors.

    Args:
        statistic: Takes a `Trace` and returns one entry a period, as for `expectation`.
        queue: The queue to simulate.
        key: A JAX random key. It gives the same periods as in `Queue.simulate`.
        periods: The number of cycles for each parameter set, at least 2.
        names: The parameters to move, such as "rate" or "service.scale"; by default all.
        max_customers: The number of customers at which a cycle is cut off.

    Returns:
        The `Sensitivity` of the statistic's `expectation`. It is NaN if a cycle was cut off.

    Raises:
        ValueError: If a name is no parameter, `periods` or `max_customers` is too small or not a
            concrete whole number, or the statistic has not one entry a period.

    Examples:
        >>> import jax, jaxq
        >>> queue, key = jaxq.MDInf(1.0, 1.0), jax.random.key(0)
        >>> found = jaxq.simulated_sensitivity(lambda trace: trace.busy, queue, key, 200_000)
        >>> print(f"{found.derivatives['rate']:.1f} ± {found.errors['rate']:.2f}")
        1.0 ± 0.01
    """
    return simulated_by_name(
        statistic, lambda same: same, queue, key, periods, names, max_customers
    )


def simulated_by_name(
    statistic: Statistic,
    build: Callable[[Any], Queue],
    subject: Any,
    key: Array,
    periods: int,
    names: Names = None,
    max_customers: int = MOST_CUSTOMERS,
) -> Sensitivity:
    """Return the simulated sensitivity of `build(subject)` to the subject's parameters."""
    values, periods = chosen(subject, names), whole_number("periods", periods, least=2)

    def parameters(changes: Array) -> list[Array]:
        queue = build(moved(subject, dict(zip(values, changes, strict=True))))
        return jax.tree.leaves(flatten_batch((queue._simulator(), queue._valid()))[0])

    directions = [
        jnp.moveaxis(one, -1, 1) for one in jax.jacfwd(parameters)(jnp.zeros(len(values)))
    ]
    queue = build(moved(subject, {}))
    (value, *slopes), (value_error, *errors) = (
        jnp.unstack(one)
        for one in _estimate(statistic, queue, key, periods, max_customers, directions)
    )
    derivatives, spreads = (
        {
            name: jnp.where(jnp.isfinite(value), one, jnp.nan)
            for name, one in zip(values, found, strict=True)
        }
        for found in (slopes, errors)
    )
    return Sensitivity(
        value, derivatives, _elasticities(value, derivatives, values, subject), value_error, spreads
    )


def _by_name(
    function: Callable[[Any], Array], subject: Any, values: dict[str, Array]
) -> tuple[dict[str, Array], Array]:
    def twice(changes: Array) -> tuple[Array, Array]:
        return (function(moved(subject, dict(zip(values, changes, strict=True)))),) * 2

    slopes, value = jax.jacfwd(twice, has_aux=True)(jnp.zeros(len(values)))
    slopes = jnp.where(jnp.isfinite(value)[..., None], slopes, jnp.nan)
    return dict(zip(values, jnp.unstack(slopes, axis=-1), strict=True)), value


def _elasticities(
    value: Array, slopes: dict[str, Array], values: dict[str, Array], subject: Any
) -> dict[str, Array]:
    for name, parameter in values.items():
        try:
            fits = jnp.broadcast_shapes(value.shape, parameter.shape) == value.shape
        except ValueError:
            fits = False
        if not fits:
            raise ValueError(
                f"the result's shape {value.shape} must end in that of {name}, {parameter.shape}"
            )
    scales = values | dict.fromkeys(logarithms_of(subject) & values.keys(), jnp.ones(()))
    return {name: slopes[name] * scale / value for name, scale in scales.items()}


def _estimate(
    statistic: Statistic,
    queue: Queue,
    key: Array,
    periods: int,
    most: int,
    directions: list[Array] | None = None,
) -> tuple[Array, Array]:
    periods, most = whole_number("periods", periods, 1), whole_number("max_customers", most, 1)
    valid = queue._valid()
    *found, cut = estimate(statistic, queue._simulator(), valid, key, periods, most, directions)
    if is_concrete((cut, valid)) and np.any(valid & cut):
        warnings.warn(
            f"periods were cut off at {most:,} customers, so the mean is NaN: "
            "the queue is unstable, or max_customers is too small",
            AccuracyWarning,
            stacklevel=3,
        )
    return jax.tree.map(lambda one: one * jnp.where(cut, jnp.nan, 1.0), tuple(found))
