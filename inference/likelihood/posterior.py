"""Join priors and a likelihood into a NumPyro model, with a density in unbounded coordinates."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution
from numpyro.infer.util import log_density

from ..models.kinds import is_vector
from ..models.model import Values
from ..models.priors import law_of
from ..models.space import Space, roughness_of
from ..runtime.trees import Tree
from .frame import Frame
from .groups import OwnValues
from .problem import Problem, log_terms


class Posterior(Tree):
    """A parameter space with its priors, and a likelihood."""

    space: Space
    problem: Problem
    # A centre and a matrix that widen the posterior to the sandwich covariance. At the coordinates
    # u, the likelihood is evaluated at centre + matrix @ (u − centre).
    sandwich_transform: tuple[np.ndarray, np.ndarray] | None = None
    frame: Frame | None = None  # if given, `potential` takes the frame's coordinates

    def likelihood_values(self, u: Any, xp: ModuleType = np) -> dict[str, Any]:
        """Return the parameters at which the likelihood is read, for `u` of (..., coordinates)."""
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
        """Return the NumPyro model's negative log-density at the unbounded coordinates `u`."""
        u, total = self.frame.unfold(u, jnp) if self.frame else (u, 0.0)
        values = self.space.parameters(u, jnp)
        free = {name: values[name] for name in self.space.sites}
        # Hide the sample sites, or an enclosing NumPyro model would count them again.
        with numpyro.handlers.block():
            total += log_density(PeriodModel(self), (), {}, free)[0] + self.space.log_jacobian(u)
        return jnp.where(jnp.isfinite(total), -total, jnp.inf)


class PeriodModel(Tree):
    """A NumPyro model of one set of measured periods. Made by `numpyro_model`."""

    _posterior: Posterior
    _records: OwnValues | None = None  # if the periods are those of several records

    @property
    def priors(self) -> dict[str, Distribution]:
        """The priors of the free parameters, by name.

        The default priors of β and φ apply to the relative position in the allowed range, from 0 to
        1. The priors of a trend's or free-form law's coefficients are shown with the roughness
        (their unknown prior sd) set to 1.
        """
        space = self._posterior.space
        unit = {
            roughness_of(name): 1.0
            for name, _ in space.vectors
            if roughness_of(name) in space.names
        }
        laws = {name: law_of(space.priors[name]) for name in space.names}
        return laws | {name: space.law(name, unit) for name, _ in space.vectors}

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that are held, by you or by the data."""
        return self._posterior.space.fixed

    def __call__(self, **given: ArrayLike) -> dict[str, ArrayLike]:
        """Sample each free parameter that is not given, and observe the data.

        Args:
            **given: Values for any of the free parameters, as for `log_likelihood`.

        Returns:
            All parameters, by name.
        """
        space = self._posterior.space
        free: dict[str, Any] = {}
        for name in space.sites:
            if name in given:
                free[name] = given[name]
            else:
                free[name] = numpyro.sample(name, space.law(name, free))
        numpyro.factor("periods", self.log_likelihood(**(free | given)))
        return space.completed(free)

    def log_likelihood(self, **parameters: ArrayLike) -> Array:
        """Return the log-likelihood of the data.

        Args:
            **parameters: One value for each name in `priors`. If the data is several records,
                any may be a vector with a value for each record, in the order of `split()`.

        Returns:
            The log-likelihood, which is -inf at impossible values.

        Raises:
            ValueError: If a name is missing or unknown, or a value has the wrong shape.
        """
        if parameters.keys() != set(free := self._posterior.space.sites):
            raise ValueError(
                f"the free parameters are {sorted(free)}, got {sorted(parameters)}; "
                f"{sorted(self.fixed)} are held fixed, by you or by the data"
            )
        per_record = tuple(
            name for name, value in parameters.items() if np.ndim(value) and not is_vector(name)
        )
        if not per_record:
            return self._posterior.log_likelihood(parameters)
        if self._records is None:
            raise ValueError(
                f"{per_record[0]} must be one number. A value for each record needs periods "
                "with groups, a model with a formula, and no vary, trend, covariate or "
                "service law G"
            )
        for name in per_record:
            if np.shape(parameters[name]) != (count := self._records.count,):
                raise ValueError(
                    f"{name} must be one number, or one for each of the {count} records; got the "
                    f"shape {np.shape(parameters[name])}"
                )
        values = self._posterior.space.completed(parameters)
        total = self._records.log_likelihood(
            {name: jnp.asarray(value, float) for name, value in values.items()}, per_record
        )
        return jnp.where(jnp.isnan(total), -jnp.inf, total)
