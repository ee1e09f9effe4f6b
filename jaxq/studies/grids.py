"""Choose the grid solver for a sweep, which compiles faster, where that loses no accuracy."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..laws.law import MOMENTS_REFUSED, AccuracyWarning
from ..numerics.tracing import is_concrete

# Below this tolerance the grids' estimate of their error seldom passes, and a try is wasted.
WORTH_TRYING = 1e-5


def on_grids(queue: Any, tolerance: float) -> Any:
    """Return the queue with the grid solver, or unchanged if it has no choice of solver."""
    if not hasattr(queue, "solver"):
        return queue
    return dataclasses.replace(queue, solver="grid", tolerance=tolerance)


def quickest(function: Callable[[Any], ArrayLike], subject: Any) -> Any:
    """Return a batch of queues on grids if the function meets its tolerance there, else unchanged.

    Only a concrete call can tell that, and so only a concrete subject changes.
    """
    if getattr(subject, "solver", None) != "adaptive" or not subject.batch_shape:
        return subject
    if subject.tolerance < WORTH_TRYING or not is_concrete((subject, jnp.zeros(()))):
        return subject
    # The grids do not estimate a moment's error, so no warning would tell that it is too large.
    token = MOMENTS_REFUSED.set(True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", AccuracyWarning)
            queue = on_grids(subject, subject.tolerance)
            value = jnp.asarray(function(queue), float)
    except (AccuracyWarning, TypeError, ValueError):
        # A fault that is not the grids' own comes up again with the other solver.
        return subject
    finally:
        MOMENTS_REFUSED.reset(token)
    return queue if is_concrete(value) and not np.isnan(jax.device_get(value)).any() else subject
