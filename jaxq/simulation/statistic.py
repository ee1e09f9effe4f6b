"""A user's statistic as a traced program, so that compiled code can be used again."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from ..numerics.batching import Shape
from .trace import KINDS, Trace

Statistic = Callable[[Trace], ArrayLike]
# What tracing raises where a statistic hands an array to NumPy, or branches on it.
NEEDS_VALUES = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


@dataclasses.dataclass(frozen=True)
class Program:
    """A statistic's jaxpr without the numbers that it closes over. Equal programs compute alike.

    The function itself is a poor cache key: a new lambda would compile again, and an old one would
    miss a change in a variable that it reads.
    """

    jaxpr: core.ClosedJaxpr = dataclasses.field(compare=False)
    shape: Shape  # of the trace that it takes
    fingerprint: object

    def __call__(self, numbers: list[Array], trace: Trace) -> Array:
        """Evaluate on a trace of shape (sets, periods). The result ends in the same two axes."""
        run = core.jaxpr_as_fun(self.jaxpr)
        return _by_sets(lambda shaped: run(*numbers, *shaped)[0], self.shape, trace)


def traced(statistic: Statistic, shape: Shape) -> tuple[Program, list[Array]]:
    """Trace the statistic for this shape. Return its program and the numbers it closes over."""
    blank = Trace._make(jax.ShapeDtypeStruct(shape, jnp.result_type(kind)) for kind in KINDS)
    jaxpr, numbers = _opened(jax.make_jaxpr(functools.partial(_checked, statistic))(blank))
    return Program(jaxpr, shape, _fingerprint(jaxpr)), numbers


def untraced(statistic: Statistic, shape: Shape) -> Callable[[list[Array], Trace], Array]:
    """Return a stand-in for a `Program`, for a statistic that needs concrete values (NumPy)."""
    return lambda _, trace: _by_sets(functools.partial(_checked, statistic), shape, trace)


def _by_sets(function: Callable[[Trace], Array], shape: Shape, trace: Trace) -> Array:
    """Apply the function to the trace in its batch `shape`, and flatten the batch again."""
    values = function(Trace._make(field.reshape(shape) for field in trace))
    leading = values.shape[: values.ndim - len(shape)]
    return values.reshape(*leading, math.prod(shape[:-1]), shape[-1])


def _checked(statistic: Statistic, trace: Trace) -> Array:
    """Call the statistic, and raise ValueError unless it returns one entry a period."""
    shape = trace.busy.shape
    try:
        values = jnp.asarray(statistic(trace), float)
    except Exception as error:
        error.add_note(f"The statistic is traced by JAX, for periods in blocks of shape {shape}.")
        raise
    if values.shape[values.ndim - len(shape) :] != shape:
        raise ValueError(
            f"the statistic must return one entry a period, of shape {shape}; "
            f"it returned the shape {values.shape}"
        )
    return values


def _opened(closed: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, list[Array]]:
    """Turn constants and literals into first arguments, so a new threshold is the same program."""
    names, numbers = list(closed.jaxpr.constvars), list(closed.consts)

    def variable(operand: Any) -> core.Var:
        if isinstance(operand, core.Var):
            return operand
        names.append(core.Var(operand.aval))
        numbers.append(np.asarray(operand.val, operand.aval.dtype))
        return names[-1]

    steps = [step.replace(invars=list(map(variable, step.invars))) for step in closed.jaxpr.eqns]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*names, *closed.jaxpr.invars], eqns=steps)
    return core.ClosedJaxpr(jaxpr, []), numbers


def _fingerprint(jaxpr: core.ClosedJaxpr) -> object:
    """Return a key that is equal for jaxprs that compute the same values and derivatives.

    A jaxpr's text leaves out inner constants and custom derivatives, so lowered code is added.
    """

    def slopes(*given: Array) -> tuple:
        (*numbers, busy, idle, customers, complete), run = given, core.jaxpr_as_fun(jaxpr)
        times = busy, idle
        return jax.jvp(lambda *times: run(*numbers, *times, customers, complete), times, times)

    if "callback" in (text := str(jaxpr)):
        return object()  # what the host will do cannot be compared
    kinds: list[Any] = jaxpr.in_avals
    blanks = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in kinds)
    return text, jax.jit(slopes).lower(*blanks).as_text()
