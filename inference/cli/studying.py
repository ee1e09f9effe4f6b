"""The sensitivity study of the command line."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

import jaxq
from jaxq.studies.sensitivity import simulated_by_name

from ..errors import InputError, as_input_error
from ..models.kendall import Kendall, checked_value

# The queue's method, the words for it, and the same from a trace if there is one.
LAWS: dict[str, tuple[str, str, Callable[[jaxq.Trace], Any] | None]] = {
    "busy": ("busy_period", "busy period", lambda trace: trace.busy),
    "idle": ("idle_period", "idle period", lambda trace: trace.idle),
    "cycle": ("cycle", "cycle", lambda trace: trace.busy + trace.idle),
    "customers": ("customers_served", "number served", lambda trace: trace.customers),
    "wait": ("waiting_time", "wait", None),
    "queue": ("queue_length", "queue length", None),
}
QUANTITIES = "mean, variance, quantile:LEVEL or tail:LENGTH"


@dataclass(frozen=True)
class Study:
    """Each array runs along the grid, which has one point if nothing is `varied`."""

    model: str
    quantity: str
    parameters: dict[str, np.ndarray]
    varied: str | None
    result: Any  # a Sensitivity of NumPy arrays
    periods: int | None  # if it was simulated
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        def plain(values: np.ndarray) -> Any:
            numbers = [float(one) if np.isfinite(one) else None for one in values]
            return numbers if self.varied else numbers[0]

        arrays = {"parameters": self.parameters, **self.result._asdict()}
        head = {"format": 1, "model": self.model, "quantity": self.quantity, "varied": self.varied}
        body = {name: _each(plain, found) for name, found in arrays.items()}
        return head | {"simulated_periods": self.periods} | body | {"warnings": self.warnings}


def parse_grid(text: str) -> tuple[str, np.ndarray]:
    name, _, span = text.partition("=")
    parts = span.split(":")
    count = parts.pop() if len(parts) == 3 else "21"
    if len(parts) != 2 or not (count.isdecimal() and 2 <= int(count) <= 1000):
        raise InputError(
            f"--grid takes NAME=LOW:HIGH or NAME=LOW:HIGH:POINTS (2 to 1000), got {text!r}"
        )
    if name.startswith("phi_"):
        raise InputError("--grid cannot vary one φ, because they must add up to 1")
    low, high = (checked_value(name, part) for part in parts)
    return name.strip(), np.linspace(low, high, int(count))


def study(
    model: Kendall,
    texts: dict[str, str],
    grid: str | None,
    law: str,
    quantity: str,
    periods: int,
    seed: int,
) -> Study:
    varied, points = parse_grid(grid) if grid else (None, np.zeros(1))
    values: dict[str, Any] = model.values(texts | ({varied: str(points[0])} if varied else {}))
    values |= {varied: points} if varied else {}
    (method, words, lengths), (kind, argument) = LAWS[law], _quantity(quantity)

    def exact(values: dict[str, Any]) -> Any:
        found = getattr(model.build(values), method)()
        if kind in ("mean", "variance"):
            return getattr(found, kind)
        return found.icdf(argument) if kind == "quantile" else found.sf(argument)

    with jax.enable_x64(True), as_input_error(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxq.AccuracyWarning)
        if not hasattr(model.build(values), method):
            raise InputError(f"{model} has no law of the {words}")
        try:
            # Only concrete values are checked, and warned of.
            exact(values)
            result, simulated = jaxq.sensitivity(exact, values), None
        except NotImplementedError:
            if lengths is None or kind not in ("mean", "tail"):
                raise InputError(
                    f"{model} has no formula for the {words}; use its mean or a tail"
                ) from None
            statistic = lengths if kind == "mean" else lambda trace: lengths(trace) > argument
            key = jax.random.key(seed)
            result, simulated = (
                simulated_by_name(statistic, model.build, values, key, periods),
                periods,
            )

    def along_grid(array: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(array), points.shape)

    result = jaxq.Sensitivity._make(_each(along_grid, part) for part in result)
    remarks = [str(one.message) for one in caught if one.category is jaxq.AccuracyWarning]
    if np.isinf(result.value).any():
        remarks.append("the value is infinite, so it has no derivatives: is the queue stable?")
    if any(np.isnan(one).any() for one in result.derivatives.values()) and not remarks:
        remarks.append(
            "some derivatives could not be worked out; see docs/background/simulation.md"
        )
    title = {
        "quantile": f"{argument:g} quantile of the {words}",
        "tail": f"P({words} > {argument:g})",
    }.get(kind, f"{kind} of the {words}")
    return Study(
        str(model),
        title,
        _each(along_grid, values),
        varied,
        result,
        simulated,
        list(dict.fromkeys(remarks)),
    )


def _each(function: Callable[[Any], Any], found: Any) -> Any:
    if isinstance(found, dict):
        return {name: function(one) for name, one in found.items()}
    return None if found is None else function(found)


def _quantity(text: str) -> tuple[str, float]:
    kind, _, given = text.partition(":")
    if kind in ("mean", "variance") and not given:
        return kind, 0.0
    try:
        argument = float(given)
    except ValueError:
        argument = np.nan
    if (kind == "quantile" and 0 < argument < 1) or (kind == "tail" and 0 <= argument < np.inf):
        return kind, argument
    raise InputError(f"--quantity takes {QUANTITIES}, with a level between 0 and 1; got {text!r}")
