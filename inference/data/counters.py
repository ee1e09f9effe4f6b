"""Where to start a fit of the cycles that a counter records."""

import math
from typing import Any

import numpy as np
from scipy.special import lambertw

from .request import Request


def typical_from_cycles(request: Request, mean: Any, idle: Any, known: dict) -> dict:
    """Return the first of `guesses_from_cycles`, for numbers or for arrays of records."""
    model, known = request.model, known | request.fixed
    guess = model.typical_guess(_parts(mean, idle), known)
    if _takes_lower_rate(request) and "rate" not in known:
        guess["rate"] = guess["rate"] * np.minimum(mirror(model.traffic(guess)[1]), 1)
    return guess


def _parts(mean: Any, idle: Any) -> dict[str, Any]:
    idle = np.minimum(idle, 0.98 * mean)
    return {"busy": mean - idle, "idle": idle}


def _takes_lower_rate(request: Request) -> bool:
    return request.has_two_rates and "rate" not in request.priors


def guesses_from_cycles(request: Request, mean: float, idle: float, known: dict) -> list[dict]:
    """Return starts from the cycles' mean, and from a rough mean of their `idle` part."""
    model, known = request.model, known | request.fixed
    found = model.guesses(_parts(mean, idle), known)
    for share in (0.05, 0.3, 0.7):
        found += model.guesses({"busy": share * mean, "idle": (1 - share) * mean}, known)
    if not model.is_paralysable or "rate" in known:
        return found
    mirrored = [
        guess | {"rate": guess["rate"] * mirror(model.traffic(guess)[1])} for guess in found
    ]
    if _takes_lower_rate(request):
        return [
            min(pair, key=lambda own: own["rate"]) for pair in zip(found, mirrored, strict=True)
        ]
    return found + mirrored


def mirror(load: Any) -> Any:
    """The ratio to it of the other load at which a paralysable counter records as many events."""
    scaled = np.maximum(-load * np.exp(-load), 1e-15 - 1 / math.e)
    return -lambertw(scaled, np.where(load < 1, -1, 0)).real / load


def mean_excess(cycles: Any) -> Any:
    """Return the mean by which cycles exceed their median, for a `Column` or for `Rows`."""
    total, count = cycles.excess_over(cycles.quantile(0.5))
    return np.where(total > 0, total / np.maximum(count, 1), cycles.mean)[()]
