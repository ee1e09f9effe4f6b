"""The choice between the two solvers."""

from typing import Any

import numpy as np

from ..laws.formula import Formula
from ..laws.numerical import Numerical
from .adaptive.laws import Adaptive
from .grid.inputs import with_fixed_rules
from .grid.laws import OnGrids

# Each solver's default tolerance: a law warns where its error may be larger.
TOLERANCES = {"adaptive": 1e-6, "grid": 1e-3}


def checked_solver(solver: Any, tolerance: Any) -> tuple[str, float]:
    """The solver's name, and its tolerance."""
    if not isinstance(solver, str) or solver not in TOLERANCES:
        raise ValueError(f'solver must be "adaptive" or "grid", got {solver!r}')
    if tolerance is None:
        return solver, TOLERANCES[solver]
    if not (isinstance(tolerance, float | np.floating) and 1e-9 <= tolerance <= 1e-2):
        raise ValueError(f"tolerance must be a plain number from 1e-9 to 1e-2, got {tolerance!r}")
    return solver, float(tolerance)


def input_for(solver: str, law: Any) -> Any:
    """A gap or service law, in the form that suits the solver."""
    return with_fixed_rules(law) if solver == "grid" else law


def solved_by(solver: str, tolerance: float, formula: Formula | Numerical, name: str) -> Formula:
    """A closed form needs neither solver. The law's `name` is for the grids' refusal."""
    if not isinstance(formula, Numerical):
        return formula
    return OnGrids.of(formula, tolerance, name) if solver == "grid" else Adaptive(formula)
