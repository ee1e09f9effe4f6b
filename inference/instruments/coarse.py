"""Simulate rounding and censoring. Neither changes a law: each turns a length into an interval."""

import numpy as np

from ..models.model import Values
from .instrument import Cycles, Effect


class Rounding(Effect):
    steps: dict[str, float]  # by kind

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        steps = {kind: step for kind, step in self.steps.items() if step}
        return cycles._replace(
            **{kind: step * np.round(getattr(cycles, kind) / step) for kind, step in steps.items()}
        )


class Censoring(Effect):
    # By kind: equally likely lengths at which a period is cut off. None means no cut.
    limits: dict[str, list[float | None]]

    def record(self, cycles: Cycles, values: Values, rng: np.random.Generator) -> Cycles:
        for kind, limits in self.limits.items():
            lengths = getattr(cycles, kind)
            drawn = rng.choice([np.inf if at is None else at for at in limits], lengths.size)
            cut = {kind: np.minimum(lengths, drawn), f"{kind}_censored": lengths > drawn}
            cycles = cycles._replace(**cut)
        return cycles
