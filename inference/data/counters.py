"""Guess starting values for a fit of the cycles that a counter records."""

import math
from typing import Any

import numpy as np
from scipy.special import lambertw

from .request import Request

MAX_IDLE_SHARE = 0.98  # of a cycle, so that a guessed dead time is positive


def typical_from_cycles(request: Request, mean: Any, idle: Any, known: dict) -> dict:
    """Guess typical parameters from the cycles' `mean` and the mean of their `idle` part.

    This is the first of `guesses_from_cycles`, but it also takes arrays of records.
    """
    model, known = request.model, known | request.fixed
    guess = model.typical_guess(_parts(mean, idle), known)
    if _takes_lower_rate(request) and "rate" not in known:
        guess["rate"] = guess["rate"] * np.minimum(mirror(model.traffic(guess)[1]), 1)
    return guess


def _parts(mean: Any, idle: Any) -> dict[str, Any]:
    """Split a mean cycle into its busy and idle parts."""
    idle = np.minimum(idle, MAX_IDLE_SHARE * mean)
    return {"busy": mean - idle, "idle": idle}


def _takes_lower_rate(request: Request) -> bool:
    return request.has_two_rates and "rate" not in request.priors


def guesses_from_cycles(request: Request, mean: float, idle: float, known: dict) -> list[dict]:
    """Return starts from the cycles' mean, and from a rough mean of their `idle` part."""
    model, known = request.model, known | request.fixed
    guesses = model.guesses(_parts(mean, idle), known)
    for share in (0.05, 0.3, 0.7):
        guesses += model.guesses({"busy": share * mean, "idle": (1 - share) * mean}, known)
    if not model.is_paralysable or "rate" in known:
        return guesses
    mirrored = [
        guess | {"rate": guess["rate"] * mirror(model.traffic(guess)[1])} for guess in guesses
    ]
    if _takes_lower_rate(request):
        return [
            min(pair, key=lambda guess: guess["rate"])
            for pair in zip(guesses, mirrored, strict=True)
        ]
    return guesses + mirrored


def mirror(load: Any) -> Any:
    """Return ρ′ / ρ, where ρ is `load` and ρ′ is the other solution of ρ′ e^(−ρ′) = ρ e^(−ρ).

    A paralysable counter records events at the same rate under both loads.
    """
    scaled = np.maximum(-load * np.exp(-load), 1e-15 - 1 / math.e)
    return -lambertw(scaled, np.where(load < 1, -1, 0)).real / load


def mean_excess(cycles: Any) -> Any:
    """Return the mean by which cycles exceed their median, for a `Column` or for `Rows`."""
    total, count = cycles.excess_over(cycles.quantile(0.5))
    return np.where(total > 0, total / np.maximum(count, 1), cycles.mean)[()]
