"""The choice between the adaptive and the grid solver. Queues reach both through this module."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..laws.elementary import Exponential
from ..laws.formula import Formula
from ..laws.input import Input
from ..laws.numerical import Numerical
from ..laws.single_server.workload import Spectra, Workload
from ..numerics.batching import map_batch
from .adaptive import gi_d as adaptive_gi_d
from .adaptive.laws import Adaptive
from .adaptive.spectrum import spectra_of
from .grid import gi_d as grid_gi_d
from .grid.inputs import with_fixed_rules
from .grid.laws import OnGrids, check_inputs
from .grid.work import on_own_grids

# Each solver's default tolerance: a law warns where its error may be larger.
TOLERANCES = {"adaptive": 1e-6, "grid": 1e-3}
CHANCES_AT_ONCE = 256  # parameter sets whose gap probabilities are computed in one batch


def checked_solver(solver: Any, tolerance: Any) -> tuple[str, float]:
    """Validate the user's options, and return the solver's name and its tolerance."""
    if not isinstance(solver, str) or solver not in TOLERANCES:
        raise ValueError(f'solver must be "adaptive" or "grid", got {solver!r}')
    if tolerance is None:
        return solver, TOLERANCES[solver]
    if not (isinstance(tolerance, float | np.floating) and 1e-9 <= tolerance <= 1e-2):
        raise ValueError(f"tolerance must be a plain number from 1e-9 to 1e-2, got {tolerance!r}")
    return solver, float(tolerance)


def input_for(solver: str, law: Any) -> Any:
    """Return a gap or service law in the form that suits the solver."""
    return with_fixed_rules(law) if solver == "grid" else law


def solved_by(solver: str, tolerance: float, formula: Formula | Numerical, name: str) -> Formula:
    """Pair a numerical law with its solver, and return a closed form unchanged.

    The law's `name` appears in the error if the grid solver has no rule for it.
    """
    if not isinstance(formula, Numerical):
        return formula
    return OnGrids.of(formula, tolerance, name) if solver == "grid" else Adaptive(formula)


def spectra_for(solver: str, work: Workload) -> Spectra:
    """Prepare the Laplace transforms of a single server's service and warm-up laws.

    If a density has a jump or kink, the adaptive solver does this even when `solver` is "grid".
    """
    on_grids = solver == "grid" and not any(law.breaks() for law in work.inputs)
    return on_own_grids(work) if on_grids else spectra_of(work)


def gap_chances(solver: str, tolerance: float, gaps: Input, duration: Array) -> tuple[Array, Array]:
    """Return the log-probabilities that a gap is at most the duration, and that it is longer."""
    if solver == "grid" and not isinstance(gaps, Exponential):
        check_inputs(gaps)
        return _gap_chances_on_grids(gaps, duration)
    return _gap_chances(gaps, duration, jnp.asarray(tolerance))


@jax.jit
def _gap_chances(gaps: Input, duration: Array, tolerance: Array) -> tuple[Array, Array]:
    at_once = None if isinstance(gaps, Exponential) else CHANCES_AT_ONCE
    return map_batch(
        lambda given: adaptive_gi_d.gap_chances(*given), (gaps, duration, tolerance), at_once
    )


@jax.jit
def _gap_chances_on_grids(gaps: Input, duration: Array) -> tuple[Array, Array]:
    return map_batch(lambda given: grid_gi_d.gap_chances(*given), (gaps, duration), CHANCES_AT_ONCE)
