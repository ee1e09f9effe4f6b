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
from .names import chosen, moved

Names = Iterable[str] | None


class Sensitivity(NamedTuple):
    """Every array has the value's shape. An elasticity is the change in % for 1% of a parameter."""

    value: Array
    derivatives: dict[str, Array]
    elasticities: dict[str, Array]
    # Standard errors of the value and of the derivatives; None if nothing was simulated.
    value_error: Array | None = None
    errors: dict[str, Array] | None = None


def sensitivity(
    function: Callable[[Any], ArrayLike], queue: Any, *, names: Names = None
) -> Sensitivity:
    """How `function(queue)` moves with each parameter, or with those in `names`.

    A queue with arrays for parameters gives the whole grid at once: from the grid solver, if the
    queue's tolerance is 1e-5 or more and is met at every point. A dict of parameters may stand in
    for the queue. A probability such as `phi_2` moves with the others scaled to keep the sum.
    """
    values, queue = chosen(queue, names), quickest(function, queue)
    slopes, value = _by_name(lambda one: jnp.asarray(function(one), float), queue, values)
    return Sensitivity(value, slopes, _elasticities(value, slopes, values))


def expectation(
    statistic: Statistic,
    queue: Queue,
    key: Array,
    periods: int,
    *,
    max_customers: int = MOST_CUSTOMERS,
) -> Array:
    """The mean of `statistic(trace)` over simulated periods, with an unbiased gradient.

    The `queue`, `key`, `periods` and `max_customers` are as for `queue.simulate`, and give the same
    periods. The mean is NaN if one was cut off. JAX traces the statistic, and calls it on a block
    of periods at a time; one that needs concrete counts gets them all at once. It has one entry a
    period, which depends on that period alone.
    docs/background/simulation.md has the method and its limits.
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
    """`expectation` of the same arguments and its derivatives, with their standard errors.

    The derivatives are by all the queue's parameters, or by those in `names`.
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
    """For the queue that `build` makes of the subject, which has the parameters."""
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
        value, derivatives, _elasticities(value, derivatives, values), value_error, spreads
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
    value: Array, slopes: dict[str, Array], values: dict[str, Array]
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
    return {name: slopes[name] * parameter / value for name, parameter in values.items()}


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
