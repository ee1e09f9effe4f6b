"""A counter records only the starts of busy periods, and those lie one cycle apart."""

import numpy as np

from ..models.model import Values
from .instrument import Cycles, Effect


class Recorded(Effect):
    """A counter's view, of cycles only. No law changes, since every queue has a law of cycles."""

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        nothing = np.zeros(0)
        return Cycles(nothing, nothing, nothing, cycle=cycles.busy + cycles.idle)
