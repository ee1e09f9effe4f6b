"""A counter records only the starts of busy periods, and those lie one cycle apart."""

import numpy as np

from ..models.model import Values
from .instrument import Cycles, Effect


class Recorded(Effect):
    """It changes no law, since every queue knows that of its cycle."""

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        nothing = np.zeros(0)
        return Cycles(nothing, nothing, nothing, cycle=cycles.busy + cycles.idle)
