"""How a rate may vary along a record: the terms of its logarithm, and their bases."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..reading.names import SECONDS, standard_unit

HARMONICS = 12
TrendOption = str | Callable[..., Any] | Sequence[str | Callable[..., Any]] | None


class Trend(NamedTuple):
    kind: str  # linear, smooth, periodic or function
    period: float = 0.0
    unit: str | None = None  # of the period, if that is not the data's
    function: Callable[..., Any] | None = None

    def __str__(self) -> str:
        if self.kind == "periodic":
            return f"periodic:{self.period:.12g}{self.unit or ''}"
        return getattr(self.function, "__name__", self.kind).strip("<>")

    def parameters(self, mentioned: Sequence[str]) -> list[str]:
        """Name the trend's parameters.

        An argument of the user's function that has a default counts only if it is in `mentioned`.
        """
        if self.function is None:
            return [] if self.kind == "periodic" else ["rate_slope"]
        _, *arguments = inspect.signature(self.function).parameters.values()
        named = [one for one in arguments if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
        return [one.name for one in named if one.default is one.empty or one.name in mentioned]

    def period_in(self, unit: str | None) -> float:
        if self.unit is None:
            return self.period
        if standard_unit(unit or "") not in SECONDS:
            raise InputError(
                f"--trend {self} needs to know the data's unit of time: give --unit, or write the "
                "period as a bare number in that unit"
            )
        return self.period * _seconds(self.unit) / SECONDS[standard_unit(unit or "")]


def parse_trends(given: TrendOption) -> tuple[Trend, ...]:
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    trends = list(dict.fromkeys(map(_parse, listed)))
    if sum(trend.kind == "function" for trend in trends) > 1:
        raise InputError("a trend takes one function; multiply yours together")
    if Trend("smooth") in trends and Trend("linear") in trends:
        trends.remove(Trend("linear"))  # a smooth trend has a slope
    return tuple(trends)


def _parse(given: Any) -> Trend:
    if callable(given):
        if not inspect.signature(given).parameters:
            raise InputError("a trend's function must take the position first, then its parameters")
        return Trend("function", function=given)
    text = str(given).strip()
    if text.lower() in ("linear", "smooth"):
        return Trend(text.lower())
    found = re.fullmatch(r"(?i:periodic):\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([a-zA-Zµ]*)", text)
    if found and 0 < float(found[1]) < np.inf and (not found[2] or _seconds(found[2])):
        return Trend("periodic", float(found[1]), found[2] or None)
    raise InputError(
        f"--trend must be linear, smooth or periodic:PERIOD, as in periodic:24h; got {given!r}"
    )


def _seconds(unit: str) -> float:
    return (
        7 * SECONDS["d"] if unit in ("w", "week", "weeks") else SECONDS.get(standard_unit(unit), 0)
    )


@functools.lru_cache(16)
def random_walk_basis(size: int) -> np.ndarray:
    """Return the basis of a second-order random walk, of shape (size, size - 2).

    With independent coefficients, the second differences are independent too. With standard normal
    ones, the values have a mean square of 1.
    """
    differences = np.diff(np.eye(size), 2, axis=0)
    stiffness, shapes = np.linalg.eigh(differences.T @ differences)
    basis = shapes[:, 2:] * np.sign(shapes[0, 2:]) / np.sqrt(stiffness[2:])
    return basis / np.sqrt(np.sum(basis**2) / size)


def spline_basis(x: np.ndarray, size: int) -> np.ndarray:
    """Return the basis of a cubic P-spline on [0, 1] (Eilers and Marx), less its linear part."""
    distance = np.abs((size - 3) * x.clip(0, 1)[:, None] + 1 - np.arange(size))
    bells = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    return bells @ random_walk_basis(size)


def periodic_basis(turns: np.ndarray) -> np.ndarray:
    """Return a Fourier basis of shape (points, 2 × HARMONICS), at positions given in periods.

    Harmonic k is divided by k², so that a normal prior on the coefficients penalises curvature.
    """
    orders = np.arange(1, HARMONICS + 1)
    angles = 2 * np.pi * turns[:, None] * orders
    return np.hstack([np.cos(angles) / orders**2, np.sin(angles) / orders**2])
