"""The sensitivity of an exact quantity, point by point along a grid, and how far to trust it."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxq
from jaxq.studies.grids import on_grids

from ..models.kendall import Kendall
from ..runtime.compiling import on_all_cores, quick_jit

# A point whose estimated error is above the grids' tolerance goes to the adaptive solver.
ON_GRIDS, ADAPTIVE = 1e-4, 1e-6


@dataclass(frozen=True)
class Quantity:
    model: Kendall
    method: str  # of the queue, which gives the law
    kind: str  # mean, variance, quantile or tail
    grids: bool = False

    def law(self, values: dict[str, Any]) -> jaxq.Law:
        queue = self.model.build(values)
        return getattr(on_grids(queue, ON_GRIDS) if self.grids else queue, self.method)()

    def with_error(self, argument: Any, values: dict[str, Any]) -> jax.Array:
        """A traced law cannot warn, so its estimated error comes along. A poor moment is NaN."""
        law = self.law(values)
        if self.kind in ("mean", "variance"):
            return jnp.stack([getattr(law, self.kind), jnp.nan])
        value = law.icdf(argument) if self.kind == "quantile" else law.sf(argument)
        place = value if self.kind == "quantile" else argument
        return jnp.stack([value, law.error(jax.lax.stop_gradient(place))])


def exact_study(
    quantity: Quantity, argument: float, values: dict[str, np.ndarray]
) -> tuple[jaxq.Sensitivity, np.ndarray, np.ndarray]:
    """The result, the law's estimated relative error, and where that is more than was asked for.

    Each of the `values` runs along the grid.
    """
    points = [dict(zip(values, point, strict=True)) for point in zip(*values.values(), strict=True)]
    found: dict[int, Any] = {}
    # The grids do not estimate the error of a moment.
    if (
        len(points) > 1
        and quantity.kind in ("quantile", "tail")
        and _has_grids(quantity, points[0])
    ):
        tried = _along(_gridded(quantity), argument, points)
        found = {index: one for index, one in enumerate(tried) if _is_good(one)}
    rest = [index for index in range(len(points)) if index not in found]
    if rest:
        quantity.law(values)  # Only concrete values are checked.
        found |= zip(rest, _along(quantity, argument, [points[one] for one in rest]), strict=True)
    both = jax.tree.map(lambda *each: np.stack(each), *map(found.get, range(len(points))))
    derivatives, elasticities = ({name: one[name][:, 0] for name in values} for one in both[1:3])
    value, error = both.value.T
    poor = (error > ADAPTIVE) & np.isin(range(len(points)), rest)
    return jaxq.Sensitivity(value, derivatives, elasticities), error, poor


def _gridded(quantity: Quantity) -> Quantity:
    return Quantity(quantity.model, quantity.method, quantity.kind, grids=True)


def _has_grids(quantity: Quantity, point: dict) -> bool:
    """It compiles nothing, and so checks no value: a wrong one gives NaN on the grids."""
    try:
        jax.eval_shape(lambda point: _gridded(quantity).law(point).batch_shape, point)
    except ValueError:
        return False
    return True


def _is_good(found: jaxq.Sensitivity) -> bool:
    (value, error), slopes = found.value, [pair[0] for pair in found.derivatives.values()]
    return bool(error <= ON_GRIDS and (np.isinf(value) or np.isfinite(slopes).all()))


def _along(quantity: Quantity, argument: float, points: list[dict]) -> list[jaxq.Sensitivity]:
    """The code for one point compiles faster than that for a batch, and suits any grid."""

    def run(point: dict) -> jaxq.Sensitivity:
        return jax.device_get(_at_point(quantity, argument, point))

    # The first compiles, which the threads would otherwise all do.
    return [run(points[0]), *on_all_cores(run, points[1:])]


@functools.partial(quick_jit, static_argnums=0)
def _at_point(quantity: Quantity, argument: float, values: dict[str, Any]) -> jaxq.Sensitivity:
    return jaxq.sensitivity(functools.partial(quantity.with_error, argument), values)
