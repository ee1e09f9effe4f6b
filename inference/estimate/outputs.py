"""The plain data in which estimates and fitted curves are handed to a result."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """One quantity of a fit.

    Args:
        estimate: The posterior's median, or its mode.
        sd: The posterior's standard deviation; 0 for a value that is fixed or exact.
        low, high: The ends of a 95% interval.
    """

    estimate: float
    sd: float
    low: float
    high: float


class Curves(NamedTuple):
    """The observed and fitted histogram and survival function of one kind of measurement.

    The observed probabilities allow for censoring (Kaplan–Meier).
    """

    edges: np.ndarray
    observed: np.ndarray  # the probability of each bin
    fitted: np.ndarray
    periods: np.ndarray  # the effective sample size for each bin's observed probability
    lengths: np.ndarray
    observed_sf: np.ndarray
    fitted_sf: np.ndarray
    # The place of the law's atom, if any; and whether the atom has a bin to itself.
    atom: np.ndarray
