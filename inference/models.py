"""The models that can be fitted by name."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy.optimize import brentq

from jaxq.queues.md_inf import MDInf
from jaxq.queues.queue import Queue

from .errors import InputError


@dataclass(frozen=True)
class Model:
    """A family of queues. Every parameter is positive."""

    name: str
    parameters: tuple[str, ...]
    build: Callable[..., Queue]
    # Rough parameters from the mean length of each kind of period and a value for `edge`.
    guess: Callable[[dict[str, float], float], dict[str, float]]
    # The parameter that is the shortest busy period; the busy law has an atom there.
    edge: str
    # The parameters on which idle periods do not depend.
    busy_only: tuple[str, ...]


def _guess_md_inf(means: dict[str, float], duration: float) -> dict[str, float]:
    if "busy" not in means:
        return {"rate": 1 / means["idle"], "duration": duration}
    ratio = min(max(means["busy"] / duration, 1.002), 1e12)
    load = brentq(lambda load: math.expm1(load) / load - ratio, 1e-3, 40)
    return {"rate": load / duration, "duration": duration}


MODELS = (Model("M/D/inf", ("rate", "duration"), MDInf, _guess_md_inf, "duration", ("duration",)),)


def find_model(name: str) -> Model:
    spelling = str(name).replace("∞", "inf").replace(" ", "").lower()
    for model in MODELS:
        if model.name.lower() == spelling:
            return model
    known = ", ".join(model.name for model in MODELS)
    raise InputError(f"unknown model {name!r}; the models are: {known}")
