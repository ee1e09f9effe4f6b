"""Records simulated from a fit's posterior."""

from typing import Any

import jax
import numpy as np

from .errors import InputError
from .likelihood.recording import Cycles, seen
from .likelihood.simulated import run
from .models.kendall import Kendall
from .periods import KINDS, Periods
from .request import checked_seed
from .result import FitResult

MOST_CUSTOMERS = 2**20


def predictive(result: FitResult, periods: int, draws: int, seed: int) -> list[Periods]:
    if not all(isinstance(count, int | np.integer) and count > 0 for count in (periods, draws)):
        raise InputError("periods and draws must be whole numbers, 1 or more")
    if result._family is None and "/" not in result.model:
        raise InputError("a saved result does not hold your own model's function; fit it again")
    shape = {name: result.options.get(name) for name in ("batch", "warmup")}
    model = result._family or Kendall.parse(result.model, result.options.get("order", 1), **shape)
    if missing := [name for name in model.parameters if name not in result.parameters]:
        raise InputError(f"the data said nothing of {', '.join(missing)}, so nothing follows")
    if not result.draws:
        raise InputError("this result holds no draws; fit its record with `fit`")
    rng, records = np.random.default_rng(checked_seed(seed)), []
    for index in rng.integers(next(iter(result.draws.values())).size, size=draws):
        values = {name: one.estimate for name, one in result.parameters.items()}
        values |= {name: float(one.flat[index]) for name, one in result.draws.items()}
        if name := result.options.get("vary"):
            values[name] *= float(np.exp(values[f"{name}_spread"] * rng.standard_normal()))
        with jax.enable_x64(True):
            cycles = _cycles(model, values, result.options, periods, int(rng.integers(2**32)))
        lengths = {}
        for kind in KINDS:
            noisy = getattr(cycles, kind) + values.get("noise", 0) * rng.standard_normal(periods)
            step = result.measurement["step"].get(kind)
            lengths[kind] = (step * np.round(noisy / step) if step else noisy).clip(0)
        records.append(Periods(**lengths, customers=cycles.customers, unit=result.unit))
    return records


def _cycles(model: Any, values: dict, options: dict, periods: int, seed: int) -> Cycles:
    parts: list[Cycles] = []
    own = {name: values[name] for name in model.parameters}
    while sum(part.busy.size for part in parts) < periods:
        cycles, endless = run(model, own, seed, len(parts), MOST_CUSTOMERS)
        merge = options.get("short_busy") == "merge"
        parts.append(seen(cycles, options.get("min_idle"), options.get("min_busy"), merge))
        if endless or not parts[-1].busy.size:
            raise InputError("at these parameters periods do not end, or are never recorded")
    return Cycles._make(np.concatenate(column)[:periods] for column in zip(*parts, strict=True))
