"""Priors and a likelihood: the NumPyro model, and its density in unbounded coordinates."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from numpyro.infer.util import log_density

from ..models.model import Values
from ..models.priors import law_of
from ..models.space import Space
from ..trees import Tree
from .problem import Problem, log_terms


class Posterior(Tree):
    space: Space
    problem: Problem
    # A centre and a matrix: the likelihood is read at centre + matrix @ (u − centre).
    sandwich_transform: tuple[np.ndarray, np.ndarray] | None = None

    def likelihood_values(self, u: Any, xp: ModuleType = np) -> dict[str, Any]:
        """The parameters at which the likelihood is read, for coordinates along a last axis."""
        if self.sandwich_transform is not None:
            centre, matrix = self.sandwich_transform
            u = centre + (u - centre) @ matrix.T
        return self.space.parameters(u, xp)

    def log_likelihood(self, free: Values) -> Array:
        values = self.space.completed(free)
        if self.sandwich_transform is not None:
            values = self.likelihood_values(self.space.coordinates(values, jnp), jnp)
        return log_terms(self.problem, values).log_likelihood

    def potential(self, u: Array) -> Array:
        """Minus the log-density of the NumPyro model, in coordinates."""
        values = self.space.parameters(u, jnp)
        free = {name: values[name] for name in self.space.names}
        with numpyro.handlers.block():  # or a model around this one would count its sites again
            total = log_density(PeriodModel(self), (), {}, free)[0] + self.space.log_jacobian(u)
        return jnp.where(jnp.isfinite(total), -total, jnp.inf)


class PeriodModel(Tree):
    """A NumPyro model of one set of measured periods. Made by `numpyro_model`."""

    _posterior: Posterior

    @property
    def priors(self) -> dict[str, Distribution]:
        """Of the free parameters. Those of β and φ are by default on the share of their range."""
        space = self._posterior.space
        return {name: law_of(space.priors[name]) for name in space.names}

    @property
    def fixed(self) -> dict[str, float]:
        return self._posterior.space.fixed

    def __call__(self, **given: ArrayLike) -> dict[str, ArrayLike]:
        """Sample each free parameter that is not given, observe the data, return the parameters."""
        space = self._posterior.space
        free: dict[str, Any] = {}
        for name in space.names:
            if name in given:
                free[name] = given[name]
            else:
                free[name] = numpyro.sample(name, space.law(name, free))
        numpyro.factor("periods", self.log_likelihood(**(free | given)))
        return space.completed(free)

    def log_likelihood(self, **parameters: ArrayLike) -> Array:
        """The log-likelihood of the data, at one value for each name in `priors`."""
        if parameters.keys() != set(free := self._posterior.space.names):
            raise ValueError(
                f"the free parameters are {sorted(free)}, got {sorted(parameters)}; "
                f"{sorted(self.fixed)} are held fixed, by you or by the data"
            )
        return self._posterior.log_likelihood(parameters)
