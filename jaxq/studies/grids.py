"""The grid solver in place of the adaptive one, where that loses no accuracy."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..laws import tasks
from ..laws.law import AccuracyWarning
from ..numerics.tracing import is_concrete

# Below this tolerance the grids' estimate of their error seldom passes, and a try is wasted.
WORTH_TRYING = 1e-5
_MOMENTS = (tasks.moments.__name__, tasks.variance.__name__)  # type: ignore[attr-defined]


def on_grids(queue: Any, tolerance: float) -> Any:
    """The queue with the grid solver, if it has solvers. A law that has no rule there raises."""
    if not hasattr(queue, "solver"):
        return queue
    return dataclasses.replace(queue, solver="grid", tolerance=tolerance)


def quickest(function: Callable[[Any], ArrayLike], subject: Any) -> Any:
    """The subject, on grids if it is a batch whose function meets the tolerance there throughout.

    Only a concrete call can tell that, and so only a concrete subject changes.
    """
    if getattr(subject, "solver", None) != "adaptive" or not subject.batch_shape:
        return subject
    if subject.tolerance < WORTH_TRYING or not is_concrete((subject, jnp.zeros(()))):
        return subject
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", AccuracyWarning)
            queue = on_grids(subject, subject.tolerance)
            if _takes_moments(jax.make_jaxpr(function)(queue)):
                return subject
            value = jnp.asarray(function(queue), float)
    except (AccuracyWarning, TypeError, ValueError):
        # A fault that is not the grids' own comes up again with the other solver.
        return subject
    return queue if is_concrete(value) and not np.isnan(jax.device_get(value)).any() else subject


def _takes_moments(program: Any) -> bool:
    """The grids do not estimate a moment's error, so no warning would tell that it is too large."""
    if isinstance(program, tuple):
        return any(map(_takes_moments, program))
    return any(
        step.params.get("name") in _MOMENTS or _takes_moments(tuple(step.params.values()))
        for step in getattr(program, "eqns", ())
    )
