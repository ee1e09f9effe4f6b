"""`jaxq sensitivity`: differentiate a quantity by its exact law, or else by simulation."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

import jaxq
from jaxq.studies.sensitivity import simulated_by_name

from ..common.errors import InputError, as_input_error
from ..models.kendall import Kendall, checked_value
from .exact_study import Quantity, exact_study

# Each value of `--law` maps to the queue's method that returns the law, the law's name in words,
# and a function that takes its samples from a simulated trace (None if a trace has none).
LAWS: dict[str, tuple[str, str, Callable[[jaxq.Trace], Any] | None]] = {
    "busy": ("busy_period", "busy period", lambda trace: trace.busy),
    "idle": ("idle_period", "idle period", lambda trace: trace.idle),
    "cycle": ("cycle", "cycle", lambda trace: trace.busy + trace.idle),
    "customers": ("customers_served", "number served", lambda trace: trace.customers),
    "wait": ("waiting_time", "wait", None),
    "queue": ("queue_length", "queue length", None),
}
QUANTITIES = "mean, variance, quantile:LEVEL or tail:LENGTH"
LIMITS = "see the limits in docs/reference/accuracy.md"
MAX_GRID_POINTS = 1000


@dataclass(frozen=True)
class Study:
    """A quantity and its derivatives with respect to a model's parameters.

    Each array has one entry for each value of the parameter that `--grid` varies, which `varied`
    names. Without `--grid`, `varied` is None and the arrays have one entry.
    """

    model: str
    quantity: str
    parameters: dict[str, np.ndarray]
    varied: str | None
    result: Any  # a Sensitivity of NumPy arrays
    periods: int | None  # the number of simulated periods; None for an exact law
    law_error: np.ndarray  # the estimated relative error of the law; NaN where there is none
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        def plain(values: np.ndarray) -> Any:
            numbers = [float(value) if np.isfinite(value) else None for value in values]
            return numbers if self.varied else numbers[0]

        arrays = {
            "parameters": self.parameters,
            **self.result._asdict(),
            "law_error": self.law_error,
        }
        head = {"format": 1, "model": self.model, "quantity": self.quantity, "varied": self.varied}
        body = {name: _each(plain, array) for name, array in arrays.items()}
        return head | {"simulated_periods": self.periods} | body | {"warnings": self.warnings}


def parse_grid(text: str) -> tuple[str, np.ndarray]:
    """Parse NAME=LOW:HIGH[:POINTS] into the name and its equally spaced values."""
    name, _, span = text.partition("=")
    parts = span.split(":")
    count = parts.pop() if len(parts) == 3 else "21"
    if len(parts) != 2 or not (count.isdecimal() and 2 <= int(count) <= MAX_GRID_POINTS):
        raise InputError(
            f"--grid takes NAME=LOW:HIGH or NAME=LOW:HIGH:POINTS (2 to {MAX_GRID_POINTS}), "
            f"got {text!r}"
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
    """Compute a quantity and its derivatives, simulating `periods` periods if it has no formula."""
    varied, points = parse_grid(grid) if grid else (None, np.zeros(1))
    values: dict[str, Any] = model.values(texts | ({varied: str(points[0])} if varied else {}))
    values |= {varied: points} if varied else {}
    (method, words, lengths), (kind, argument) = LAWS[law], parse_quantity(quantity)

    def along_grid(array: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(array, float), points.shape)

    parameters, error, poor = _each(along_grid, values), along_grid(np.nan), np.zeros(1, bool)
    with jax.enable_x64(True), as_input_error(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxq.AccuracyWarning)
        # `eval_shape` finds the queue's type without computing. Building it from concrete values
        # would compile each operation.
        if not hasattr(jax.eval_shape(model.build, values), method):
            raise InputError(f"{model} has no law of the {words}")
        try:
            result, error, poor = exact_study(Quantity(model, method, kind), argument, parameters)
            simulated = None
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

    result = jaxq.Sensitivity._make(_each(along_grid, part) for part in result)
    remarks = [
        str(warning.message) for warning in caught if warning.category is jaxq.AccuracyWarning
    ]
    if poor.any():
        remarks.append(
            f"{_where(poor, varied, points)}the law's relative error may reach "
            f"{error[poor].max():.1g}, and that of the derivatives more; {LIMITS}"
        )
    if simulated is None and (failed := np.isnan(result.value)).any():
        remarks.append(f"{_where(failed, varied, points)}the solver failed; {LIMITS}")
    if np.isinf(result.value).any():
        remarks.append("the value is infinite, so it has no derivatives: is the queue stable?")
    if any(np.isnan(slopes).any() for slopes in result.derivatives.values()) and not remarks:
        remarks.append(
            "some derivatives could not be worked out; see docs/background/simulation.md"
        )
    return Study(
        str(model),
        quantity_title(kind, argument, words),
        parameters,
        varied,
        result,
        simulated,
        error,
        list(dict.fromkeys(remarks)),
    )


def quantity_title(kind: str, argument: float, words: str) -> str:
    titles = {
        "quantile": f"{argument:g} quantile of the {words}",
        "tail": f"P({words} > {argument:g})",
    }
    return titles.get(kind, f"{kind} of the {words}")


def _where(marked: np.ndarray, varied: str | None, points: np.ndarray) -> str:
    """Return the start of a warning that names the `marked` points of the grid."""
    if not varied:
        return ""
    low, high = points[marked].min(), points[marked].max()
    if marked.sum() == 1:
        return f"at {varied} = {low:.6g} "
    return f"at {marked.sum()} points from {varied} = {low:.6g} to {high:.6g} "


def _each(function: Callable[[Any], Any], arrays: Any) -> Any:
    """Apply a function to an array or to each array of a dictionary. None stays None."""
    if isinstance(arrays, dict):
        return {name: function(array) for name, array in arrays.items()}
    return None if arrays is None else function(arrays)


def parse_quantity(text: str) -> tuple[str, float]:
    """Parse `--quantity` into its kind and its level or length, which is 0 for a moment."""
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
