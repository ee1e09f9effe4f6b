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

# Below this tolerance the grid solver's error estimate is seldom small enough, so it is not tried.
WORTH_TRYING = 1e-5


def on_grids(queue: Any, tolerance: float) -> Any:
    """Return the queue with the grid solver, or unchanged if it has no choice of solver."""
    if not hasattr(queue, "solver"):
        return queue
    return dataclasses.replace(queue, solver="grid", tolerance=tolerance)


def quickest(function: Callable[[Any], ArrayLike], subject: Any) -> Any:
    """Switch a batch of queues to the grid solver, if `function` meets its tolerance there.

    The function is called once to find out. A single queue, a traced one, or anything else is
    returned unchanged.
    """
    if getattr(subject, "solver", None) != "adaptive" or not subject.batch_shape:
        return subject
    if subject.tolerance < WORTH_TRYING or not is_concrete((subject, jnp.zeros(()))):
        return subject
    # The grid solver does not estimate a moment's error and could not warn of it, so moments are
    # made to raise during this trial.
    token = MOMENTS_REFUSED.set(True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", AccuracyWarning)
            queue = on_grids(subject, subject.tolerance)
            value = jnp.asarray(function(queue), float)
    except (AccuracyWarning, TypeError, ValueError):
        # An error that the grid solver did not cause is raised again by the adaptive solver.
        return subject
    finally:
        MOMENTS_REFUSED.reset(token)
    return queue if is_concrete(value) and not np.isnan(jax.device_get(value)).any() else subject
