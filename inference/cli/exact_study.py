"""Differentiate a quantity of an exact law at each point of a sweep, for `jaxq sensitivity`.

The sweep is the parameter values of `--grid`. It is unrelated to the grid solver, which computes a
law on a fixed mesh and compiles faster than the adaptive solver.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxq
from jaxq.studies.grids import on_grids

from ..models.kendall import Kendall
from ..runtime.programs import compiled
from ..runtime.threads import on_all_cores

# The two solvers' tolerances. A point that misses the grid solver's goes to the adaptive solver.
ON_GRIDS, ADAPTIVE = 1e-4, 1e-6


@dataclass(frozen=True)
class Quantity:
    """A mean, variance, quantile or tail probability of one of a model's laws."""

    model: Kendall
    method: str  # the name of the queue's method that returns the law
    kind: str  # mean, variance, quantile or tail
    grids: bool = False  # whether to use the grid solver

    def law(self, values: dict[str, Any]) -> jaxq.Law:
        queue = self.model.build(values)
        return getattr(on_grids(queue, ON_GRIDS) if self.grids else queue, self.method)()

    def with_error(self, argument: Any, values: dict[str, Any]) -> jax.Array:
        """Return [value, the law's estimated error], since a law cannot warn while JAX traces it.

        `argument` is a quantile's level or a tail's length, and `values` are the parameters. A
        moment has no error estimate (NaN). If a moment is inaccurate, its value is NaN too.
        """
        law = self.law(values)
        if self.kind in ("mean", "variance"):
            return jnp.stack([getattr(law, self.kind), jnp.nan])
        value = law.icdf(argument) if self.kind == "quantile" else law.sf(argument)
        place = value if self.kind == "quantile" else argument
        return jnp.stack([value, law.error(jax.lax.stop_gradient(place))])


def exact_study(
    quantity: Quantity, argument: float, values: dict[str, np.ndarray]
) -> tuple[jaxq.Sensitivity, np.ndarray, np.ndarray]:
    """Return the sensitivity, the law's estimated relative error, and a mask of too large errors.

    `argument` is a quantile's level or a tail's length. Each of the parameters in `values`, and
    each array returned, has one entry for each point of the sweep.
    """
    points = [dict(zip(values, point, strict=True)) for point in zip(*values.values(), strict=True)]
    by_point: dict[int, Any] = {}
    # The grid solver does not estimate the error of a moment.
    if (
        len(points) > 1
        and quantity.kind in ("quantile", "tail")
        and _has_grids(quantity, points[0])
    ):
        tried = _along(_gridded(quantity), argument, points)
        by_point = {index: result for index, result in enumerate(tried) if _is_good(result)}
    rest = [index for index in range(len(points)) if index not in by_point]
    if rest:
        quantity.law(values)  # Raises for invalid parameters, which traced code cannot do.
        by_point |= zip(
            rest, _along(quantity, argument, [points[index] for index in rest]), strict=True
        )
    both = jax.tree.map(lambda *each: np.stack(each), *map(by_point.get, range(len(points))))
    derivatives, elasticities = (
        {name: slopes[name][:, 0] for name in values} for slopes in both[1:3]
    )
    value, error = both.value.T
    poor = (error > ADAPTIVE) & np.isin(range(len(points)), rest)
    return jaxq.Sensitivity(value, derivatives, elasticities), error, poor


def _gridded(quantity: Quantity) -> Quantity:
    return Quantity(quantity.model, quantity.method, quantity.kind, grids=True)


def _has_grids(quantity: Quantity, point: dict) -> bool:
    """Tell whether the grid solver covers this law.

    Only shapes are traced, so no parameter is checked. An invalid one later gives NaN.
    """
    try:
        jax.eval_shape(lambda point: _gridded(quantity).law(point).batch_shape, point)
    except ValueError:
        return False
    return True


def _is_good(result: jaxq.Sensitivity) -> bool:
    """Tell whether the grid solver met its tolerance, with finite derivatives of a finite value."""
    (value, error), slopes = result.value, [pair[0] for pair in result.derivatives.values()]
    return bool(error <= ON_GRIDS and (np.isinf(value) or np.isfinite(slopes).all()))


def _along(quantity: Quantity, argument: float, points: list[dict]) -> list[jaxq.Sensitivity]:
    """Return the sensitivity at each point, by calling one compiled function once per point.

    That function compiles faster than a batched one, and serves any number of points.
    """

    def run(point: dict) -> jaxq.Sensitivity:
        return jax.device_get(_at_point(quantity, argument, point))

    # The first point runs alone, so that the program is compiled before the threads start.
    return [run(points[0]), *on_all_cores(run, points[1:])]


@compiled(constants=1)
def _at_point(quantity: Quantity, argument: float, values: dict[str, Any]) -> jaxq.Sensitivity:
    return jaxq.sensitivity(functools.partial(quantity.with_error, argument), values)
