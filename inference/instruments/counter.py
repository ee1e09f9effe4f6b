"""A counter records only the starts of busy periods, and those lie one cycle apart."""

import numpy as np

from ..models.model import Values
from .instrument import Cycles, Effect


class Recorded(Effect):
    """Keep only the cycles' lengths, as a counter does. Their law is the queue's own, unchanged."""

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        nothing = np.zeros(0)
        return Cycles(nothing, nothing, nothing, cycle=cycles.busy + cycles.idle)
