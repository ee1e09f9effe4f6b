"""The likelihood of measured periods, and the NumPyro model around it."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from jaxq.numerics.special import log_add, safe_log

from ..compiling import quick_jit
from ..models import Model
from .measurement import log_cell

Parameters = Mapping[str, ArrayLike]
CHUNK = 512


class Cells(NamedTuple):
    """Intervals of measured length, and how often each was seen. See `log_cell`."""

    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray


class Strays(NamedTuple):
    """The outlier component: a share of busy periods, spread evenly from 0 to `top`."""

    share: float
    top: float

    def log_cell(self, low: ArrayLike, high: ArrayLike) -> Array:
        overlap = jnp.clip(high, 0, self.top) - jnp.clip(low, 0, self.top)
        extent = jnp.where(low == high, (low >= 0) & (low < self.top), overlap)  # type: ignore[operator]
        return safe_log(self.share * extent / self.top)


class Observation(eqx.Module):
    """How a model's periods turn into measurements. A parameter `noise` blurs them."""

    model: Model = eqx.field(static=True)
    strays: Strays

    def log_cells(self, kind: str, parameters: Parameters, low: Array, high: Array) -> Array:
        queue = self.model.build(**{name: parameters[name] for name in self.model.parameters})
        noise = jnp.asarray(parameters["noise"], float) if "noise" in parameters else None
        if kind == "idle":
            return log_cell(queue.idle_period(), low, high, noise)
        regular = log_cell(queue.busy_period(), low, high, noise) + jnp.log1p(-self.strays.share)
        return log_add(regular, self.strays.log_cell(low, high))

    def evaluate(
        self, kind: str, parameters: Mapping[str, float], low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """`log_cells` for NumPy arrays of any length, with a single compilation."""
        bounds = np.pad([low, high], ((0, 0), (0, -low.size % CHUNK)), mode="edge")
        numbers = {name: float(value) for name, value in parameters.items()}
        chunks = [
            _log_cells(self, kind, numbers, *bounds[:, start : start + CHUNK])
            for start in range(0, low.size, CHUNK)
        ]
        return np.concatenate(chunks)[: low.size]


_log_cells = quick_jit(Observation.log_cells, static_argnums=1)


class PeriodModel(eqx.Module):
    """A NumPyro model of one set of measured periods. Made by `numpyro_model`."""

    _observation: Observation
    _cells: dict[str, Cells]
    priors: dict[str, Distribution]
    fixed: dict[str, float]

    def __call__(self, **given: ArrayLike) -> dict[str, ArrayLike]:
        """Sample each free parameter that is not given, observe the data, return the parameters."""
        sampled = {
            name: numpyro.sample(name, prior)
            for name, prior in self.priors.items()
            if name not in given
        }
        numpyro.factor("periods", self.log_likelihood(**given, **sampled))
        return {**self.fixed, **given, **sampled}

    def log_likelihood(self, **parameters: ArrayLike) -> Array:
        """The log-likelihood of the data, at one value for each name in `priors`."""
        if parameters.keys() != self.priors.keys():
            raise ValueError(
                f"the free parameters are {sorted(self.priors)}, got {sorted(parameters)}; "
                f"{sorted(self.fixed)} are held fixed, by you or by the data"
            )
        total = jnp.zeros(())
        for kind, (low, high, weight) in self._cells.items():
            terms = self._observation.log_cells(
                kind, {**self.fixed, **parameters}, jnp.asarray(low), jnp.asarray(high)
            )
            total += jnp.sum(weight * terms)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)
