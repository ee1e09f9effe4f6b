"""`jaxq predict`: estimate a mean, variance, quantile or tail of a saved result's queue."""

from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..results.predicting.predict import predict
from ..results.predicting.prediction import Prediction
from ..results.predicting.scenario import scenario_of
from ..results.result import load_result
from .studying import LAWS, parse_quantity, quantity_title


def predict_saved(
    path: Path, law: str | None, quantity: str, scale: dict, given: dict, seed: int
) -> Prediction:
    """Predict from a saved fit. The default law is the wait, or the busy period if nobody waits."""
    result, (kind, argument) = load_result(path), parse_quantity(quantity)
    model = scenario_of(result, None, scale, given).model
    law = law or ("wait" if model.line_servers else "busy")
    if law == "wait" and not model.line_servers:
        raise InputError(
            f"nobody waits in {model.name}; give a number of servers with --set servers=N"
        )
    method, words, _ = LAWS[law]

    def function(queue: Any) -> Any:
        distribution = getattr(queue, method)()
        if kind in ("mean", "variance"):
            return getattr(distribution, kind)
        return distribution.icdf(argument) if kind == "quantile" else distribution.sf(argument)

    title = f"{model}, {quantity_title(kind, argument, words)}"
    if result.unit and kind in ("mean", "quantile") and law not in ("queue", "customers"):
        title += f" [{result.unit}]"
    changes = [f"{name} × {factor}" for name, factor in scale.items()]
    changes += [f"{name} = {value}" for name, value in given.items() if name != "servers"]
    return predict(result, None, function, scale, given, seed, ", ".join([title, *changes]))
