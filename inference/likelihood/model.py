"""The likelihood of measured periods, and the NumPyro model around it."""

import abc
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from ..models.model import Values
from ..models.priors import law_of
from ..models.space import Space
from ..trees import Tree
from .column import Cells
from .observation import Observation


class Likelihood(Tree, abc.ABC):
    @abc.abstractmethod
    def evaluate(self, parameters: Values, xp: ModuleType = np) -> tuple[Any, Any]:
        """The log-likelihood, and terms whose weighted squared slopes add up to the information."""

    @abc.abstractmethod
    def weights(self, xp: ModuleType = np) -> Any: ...


class CellLikelihood(Likelihood):
    observation: Observation
    cells: dict[str, Cells]

    def evaluate(self, parameters: Values, xp: ModuleType = np) -> tuple[Any, Any]:
        terms = xp.concatenate(
            [
                self.cells[kind].log_terms(self.observation, kind, parameters, xp)
                for kind in sorted(self.cells)
            ]
        )
        return self.weights(xp) @ terms, terms

    def weights(self, xp: ModuleType = np) -> Any:
        return xp.concatenate([self.cells[kind].weight for kind in sorted(self.cells)])


class PeriodModel(Tree):
    """A NumPyro model of one set of measured periods. Made by `numpyro_model`."""

    _space: Space
    _likelihood: Likelihood

    @property
    def priors(self) -> dict[str, Distribution]:
        """Of the free parameters. Those of β and φ are by default on the share of their range."""
        return {name: law_of(self._space.priors[name]) for name in self._space.names}

    @property
    def fixed(self) -> dict[str, float]:
        return self._space.fixed

    def __call__(self, **given: ArrayLike) -> dict[str, ArrayLike]:
        """Sample each free parameter that is not given, observe the data, return the parameters."""
        free: dict[str, Any] = {}
        for name in self._space.names:
            if name in given:
                free[name] = given[name]
            else:
                free[name] = numpyro.sample(name, self._space.law(name, free))
        numpyro.factor("periods", self.log_likelihood(**(free | given)))
        return self._space.completed(free)

    def log_likelihood(self, **parameters: ArrayLike) -> Array:
        """The log-likelihood of the data, at one value for each name in `priors`."""
        if parameters.keys() != self.priors.keys():
            raise ValueError(
                f"the free parameters are {sorted(self.priors)}, got {sorted(parameters)}; "
                f"{sorted(self.fixed)} are held fixed, by you or by the data"
            )
        total, _ = self._likelihood.evaluate(self._space.completed(parameters), jnp)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)
