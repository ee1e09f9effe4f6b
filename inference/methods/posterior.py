"""The posterior in unbounded coordinates."""

import time
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..compiling import on_all_cores, quick_jit
from ..likelihood.model import Likelihood
from ..models.space import Space
from ..trees import Tree

PRIOR_CHUNK = 32
WORTH_THREADS = 0.003  # seconds for one value


class Heights(NamedTuple):
    """Of several problems, at several points each. See `Likelihood.evaluate` for the terms."""

    potential: np.ndarray  # problem, point
    terms: np.ndarray  # problem, point, term
    weights: np.ndarray  # problem, term


class Posterior(Tree):
    space: Space
    likelihood: Likelihood
    # A centre and a matrix: the likelihood is read at centre + matrix @ (u − centre).
    squeeze: tuple[np.ndarray, np.ndarray] | None = None

    def potentials(self, points: np.ndarray) -> np.ndarray:
        """Minus the log-density at each row."""
        return self.heights(points[None]).potential[0]

    def heights(self, points: np.ndarray, which: np.ndarray | None = None) -> Heights:
        """Every problem is this one. No derivative is compiled, which would take far longer."""
        flat = points.reshape(-1, points.shape[-1])
        parameters = [self.space.at(u) for u in self._squeezed(flat)]
        found = [self.likelihood.evaluate(one) for one in parameters[:1]]
        start = time.perf_counter()
        found += [self.likelihood.evaluate(one) for one in parameters[1:2]]
        if time.perf_counter() - start > WORTH_THREADS:
            found += on_all_cores(self.likelihood.evaluate, parameters[2:])
        else:
            found += [self.likelihood.evaluate(one) for one in parameters[2:]]
        values, terms = (np.array(part) for part in zip(*found, strict=True))
        padded = np.resize(flat, (-(-len(flat) // PRIOR_CHUNK), PRIOR_CHUNK, flat.shape[1]))
        log_prior = np.concatenate([_log_priors(self.space, part) for part in padded])
        total = values + log_prior[: len(flat)]
        shape, weights = points.shape[:2], self.likelihood.weights()
        return Heights(
            np.where(np.isfinite(total), -total, np.inf).reshape(shape),
            terms.reshape(*shape, -1),
            np.broadcast_to(weights, (shape[0], weights.size)),
        )

    def _squeezed(self, u: np.ndarray) -> np.ndarray:
        if self.squeeze is None:
            return u
        centre, matrix = self.squeeze
        return centre + (u - centre) @ matrix.T


@quick_jit
def _log_priors(space: Space, points: Array) -> Array:
    return jax.vmap(space.log_prior)(points)
