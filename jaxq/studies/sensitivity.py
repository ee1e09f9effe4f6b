"""Derivatives and elasticities by parameter name, exact or simulated."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..laws.law import AccuracyWarning
from ..numerics.batching import map_batch
from ..numerics.forward import forward_mode
from ..numerics.tracing import is_concrete
from ..queues.checks import whole_number
from ..queues.queue import MOST_CUSTOMERS, Queue
from ..simulation.estimator import Statistic, terms
from ..simulation.lanes import limit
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
    """How `function(queue)` moves with each parameter, or with those that are named.

    A queue with arrays for parameters gives the whole grid at once. A dict of parameters may stand
    in for the queue. A probability such as `phi_2` moves with the others scaled to keep the sum.
    """
    values = chosen(queue, names)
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

    The statistic has one entry a period, which depends on that period alone. The mean is NaN if a
    period was cut off. docs/background/simulation.md has the method and its limits.
    """
    mean = _terms(statistic, queue, key, periods, max_customers).mean(-1)
    return mean + map_batch(
        lambda one: forward_mode(type(one).blind_spots, one), queue._simulator()
    )


def simulated_sensitivity(
    statistic: Statistic,
    queue: Queue,
    key: Array,
    periods: int,
    *,
    names: Names = None,
    max_customers: int = MOST_CUSTOMERS,
) -> Sensitivity:
    """`expectation` and its derivatives by name, with their standard errors."""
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

    def each_period(changed: Any) -> Array:
        one = build(changed)
        # Not through a Jacobian, in which one derivative that is NaN would spoil the others.
        blind = map_batch(lambda simulator: simulator.blind_spots(), one._simulator())
        return _terms(statistic, one, key, periods, max_customers) + blind[..., None]

    slopes, found = _by_name(each_period, subject, values)
    value, means = jax.tree.map(lambda each: each.mean(-1), (found, slopes))
    errors = jax.tree.map(lambda each: each.std(-1, ddof=1) / math.sqrt(periods), (found, slopes))
    ordered = [{name: one[name] for name in values} for one in (means, errors[1])]
    return Sensitivity(
        value, ordered[0], _elasticities(value, means, values), errors[0], ordered[1]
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


def _terms(statistic: Statistic, queue: Queue, key: Array, periods: int, most: int) -> Array:
    periods, most = whole_number("periods", periods, 1), whole_number("max_customers", most, 1)
    valid = queue._valid()
    found, trace = terms(statistic, queue._simulator(), valid, key, periods, limit(most))
    whole = lax.stop_gradient(trace.complete.all(-1))
    if is_concrete((whole, valid)) and np.any(valid & ~whole):
        warnings.warn(
            f"periods were cut off at {most:,} customers, so the mean is NaN: "
            "the queue is unstable, or max_customers is too small",
            AccuracyWarning,
            stacklevel=3,
        )
    return found * jnp.where(whole, 1.0, jnp.nan)[..., None]
