"""Records simulated from a fit's posterior."""

from dataclasses import replace

import jax
import numpy as np

from .data.request import checked_seed
from .errors import InputError
from .findings import Findings
from .instruments.coarse import Censoring, Rounding
from .instruments.cycles import simulate_cycles
from .instruments.instrument import Cycles, Instrument
from .instruments.noise import Noise
from .instruments.row import make_instrument
from .instruments.strays import Strays
from .models.kendall import Kendall
from .models.model import Model
from .periods import KINDS, Histogram, Periods

MAX_CUSTOMERS = 2**20


def predictive(
    result: Findings, family: Model | None, periods: int, draws: int, seed: int
) -> list[Periods]:
    if not all(isinstance(count, int | np.integer) and count > 0 for count in (periods, draws)):
        raise InputError("periods and draws must be whole numbers, 1 or more")
    if family is None and "/" not in result.model:
        raise InputError("a saved result does not hold your own model's function; fit it again")
    shape = {name: result.options.get(name) for name in ("batch", "warmup")}
    model = family or Kendall.parse(result.model, result.options.get("order", 1), **shape)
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
            cycles = _cycles(_instrument(result, model, values), values, periods, rng)
        records.append(_as_periods(result, cycles))
    return records


def _instrument(result: Findings, model: Model, values: dict[str, float]) -> Instrument:
    options, measurement = result.options, result.measurement
    thresholds = {kind: options[f"min_{kind}"] for kind in KINDS if f"min_{kind}" in options}
    noise, strays = Noise() if "noise" in values else None, None
    if model.edge and measurement["strays"]:
        strays = Strays(measurement["strays"] / result.counts["busy"], values[model.edge.name])
    instrument = make_instrument(model, thresholds, options.get("short_busy"), noise, strays)
    coarse = Censoring(measurement.get("censoring_limits", {})), Rounding(measurement["step"])
    return replace(instrument, effects=instrument.effects + coarse)


def _cycles(instrument: Instrument, values: dict, periods: int, rng: np.random.Generator) -> Cycles:
    parts: list[Cycles] = []
    seed = int(rng.integers(2**32))
    while sum(part.busy.size for part in parts) < periods:
        cycles, endless = simulate_cycles(instrument.model, values, seed, len(parts), MAX_CUSTOMERS)
        parts.append(instrument.record(cycles, values, rng))
        if endless or not parts[-1].busy.size:
            raise InputError("at these parameters periods do not end, or are never recorded")
    columns = zip(*parts, strict=True)
    return Cycles._make(
        None if own[0] is None else np.concatenate(own)[:periods] for own in columns
    )


def _as_periods(result: Findings, cycles: Cycles) -> Periods:
    fields = cycles._asdict() | {kind: getattr(cycles, kind).clip(0) for kind in KINDS}
    for kind, bins in result.measurement.get("bins", {}).items():
        edges = np.array([np.inf if edge is None else edge for edge in bins["edges"]])
        index = edges.searchsorted(fields[kind], "left" if bins["closed"] == "right" else "right")
        counts = np.bincount(index, minlength=edges.size + 1)[1:-1]
        fields[kind] = Histogram(edges, counts, bins["closed"])
        if kind == "busy":
            del fields["customers"]
    return Periods(**fields, unit=result.unit)
