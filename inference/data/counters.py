"""Where to start a fit of the cycles that a counter records."""

import math
from typing import Any

import numpy as np
from scipy.special import lambertw

from .column import Column
from .request import Request


def guesses_from_cycles(request: Request, mean: float, idle: float, known: dict) -> list[dict]:
    """`idle` is a rough mean of the part that is."""
    model, known = request.model, known | request.fixed
    idle = min(idle, 0.98 * mean)
    found = model.guesses({"busy": mean - idle, "idle": idle}, known)
    for share in (0.05, 0.3, 0.7):
        found += model.guesses({"busy": share * mean, "idle": (1 - share) * mean}, known)
    if not model.is_paralysable or "rate" in known:
        return found
    mirrored = [
        guess | {"rate": guess["rate"] * mirror(model.traffic(guess)[1])} for guess in found
    ]
    if request.has_two_rates and "rate" not in request.priors:
        return [
            min(pair, key=lambda own: own["rate"]) for pair in zip(found, mirrored, strict=True)
        ]
    return found + mirrored


def mirror(load: Any) -> Any:
    """The ratio to it of the other load at which a paralysable counter records as many events."""
    scaled = np.maximum(-load * np.exp(-load), 1e-15 - 1 / math.e)
    return -lambertw(scaled, np.where(load < 1, -1, 0)).real / load


def mean_excess(cycles: Column) -> float:
    """Over the median."""
    middle = cycles.lengths.quantile(0.5)
    excess = sum(
        (own.values - middle).clip(0) @ own.weights for own in (cycles.lengths, cycles.censored)
    )
    return (
        float(excess / max(cycles.lengths.weights[cycles.lengths.values > middle].sum(), 1))
        or cycles.mean
    )
