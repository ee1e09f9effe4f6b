"""Simulate records from the posterior predictive law, for `FitResult.predictive`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..common.errors import InputError
from ..data.options import checked_seed
from ..data.request import Setup, Ticks
from ..instruments.coarse import Censoring, Rounding
from ..instruments.instrument import Cycles, Instrument
from ..instruments.noise import Noise
from ..instruments.records import Window, binned_record, placed_records, recorded_cycles
from ..instruments.row import make_instrument
from ..instruments.strays import Strays
from ..models import free_service
from ..models.counters import parse_model
from ..models.model import Model
from ..periods import KINDS, Periods
from ..periods.recording import Recording
from ..periods.summaries import Histogram
from .findings import Findings


def predictive(
    result: Findings, family: Model | None, periods: int, draws: int, seed: int
) -> list[Periods]:
    """Return `draws` records of about `periods` periods, each from a random posterior draw."""
    if not all(isinstance(count, int | np.integer) and count > 0 for count in (periods, draws)):
        raise InputError("periods and draws must be whole numbers, 1 or more")
    model = model_of(result, family)
    if not result.draws:
        raise InputError("this result holds no draws; fit its record with `fit`")
    if result.measurement.get("rows"):
        model = getattr(model, "real", model)  # a log's rows give the periods of its queue
    rng, curves = np.random.default_rng(checked_seed(seed)), result._curve_draws
    rows = curves.get("row", np.arange(next(iter(result.draws.values())).size))
    with jax.enable_x64(True):
        turns = rng.integers(rows.size, size=draws)
        return [_record(result, model, turn, rows[turn], periods, rng) for turn in turns]


def model_of(result: Findings, family: Model | None) -> Model:
    """Return a result's model: `family` if that is given, or else the one that its name spells.

    `family` is the model object of the fit, which a result loaded from a file no longer has.
    """
    if family is None and "/" not in result.model:
        raise InputError("a saved result does not hold your own model's function; fit it again")
    model = family or parse_model(result.model, result.options)
    if missing := [name for name in model.parameters if name not in result.parameters]:
        raise InputError(f"the data said nothing of {', '.join(missing)}, so nothing follows")
    return model


def _record(
    result: Findings, model: Model, turn: int, row: int, count: int, rng: np.random.Generator
) -> Periods:
    """Simulate one record of about `count` periods from one posterior draw.

    `row` is the draw's index in the flattened `result.draws`, and `turn` its index in
    `result._curve_draws`, which keeps curves for only some of the draws.
    """
    curves, measurement, curve = result._curve_draws, result.measurement, None
    values: dict[str, Any] = {name: fitted.estimate for name, fitted in result.parameters.items()}
    values |= {name: float(draws.flat[row]) for name, draws in result.draws.items()}
    if "time" in curves:
        curve = curves["time"], curves["rate"][turn] / values["rate"]
    if model.has_free_service:
        values |= {name: curves[name] for name in (free_service.PLACES, free_service.WIDTHS)}
        values[free_service.WEIGHTS] = curves[free_service.WEIGHTS][turn]
    if name := result.options.get("vary"):
        if result.populations:
            shares = np.array([population["share"].estimate for population in result.populations])
            chosen = result.populations[rng.choice(shares.size, p=shares / shares.sum())]
            values |= {key: fitted.estimate for key, fitted in chosen.items()}
        values[name] *= float(np.exp(values[f"{name}_spread"] * rng.standard_normal()))
    window = None
    if "window" in measurement:
        low, high = measurement["window"]
        window = Window(low, high, measurement["whole_only"])
    instrument = _instrument(result, model, values, censors=not (window or curve))
    if width := measurement.get("bin_width"):
        return binned_record(
            instrument, values, count, width, rng, curve, measurement["live_time"], result.unit
        )
    if not (window or curve):
        return _as_periods(result, recorded_cycles(instrument, values, count, rng))
    record = placed_records(instrument, values, count, rng, window, curve)
    vars(record).update(unit=result.unit, recording=_recording(result))
    return record


def _instrument(result: Findings, model: Model, values: dict, censors: bool) -> Instrument:
    """Rebuild the instrument that a result's options and `measurement` describe."""
    options, measurement = result.options, result.measurement
    setup = Setup(
        {kind: options[f"min_{kind}"] for kind in KINDS if f"min_{kind}" in options},
        options.get("short_busy"),
        Ticks(measurement.get("sampled", 0.0), duration=measurement.get("sampled_duration")),
        measurement.get("noise_on", "lengths"),
        bool(result.counts.keys() & {"cycle", "bin"}),
    )
    noise, strays = Noise() if values.get("noise") else None, None
    if model.edge and measurement["strays"]:
        strays = Strays(measurement["strays"] / result.counts["busy"], values[model.edge.name])
    instrument = make_instrument(model, setup, noise, strays)
    limits = measurement.get("censoring_limits", {}) if censors else {}
    coarse = Censoring(limits), Rounding(measurement["step"])
    return replace(instrument, effects=instrument.effects + coarse)


def _recording(result: Findings) -> Recording:
    """Return the `Recording` with which a simulated record is fitted as the data was."""
    step, on_edges = (
        result.measurement.get("sampled"),
        result.measurement.get("noise_on") == "edges",
    )
    return Recording(step or 0.0, has_edges=bool(step or on_edges))


def _as_periods(result: Findings, cycles: Cycles) -> Periods:
    """Return simulated cycles as `Periods`, binned wherever the data was a histogram."""
    fields = {kind: getattr(cycles, kind).clip(0) for kind in cycles.kinds}
    fields |= {f"{kind}_censored": getattr(cycles, f"{kind}_censored") for kind in cycles.kinds}
    if cycles.cycle is None and "busy" not in result.measurement.get("bins", {}):
        fields["customers"] = cycles.customers
    for kind, bins in result.measurement.get("bins", {}).items():
        edges = np.array([np.inf if edge is None else edge for edge in bins["edges"]])
        index = edges.searchsorted(fields[kind], "left" if bins["closed"] == "right" else "right")
        counts = np.bincount(index, minlength=edges.size + 1)[1:-1]
        fields[kind] = Histogram(edges, counts, bins["closed"])
    return Periods(**fields, unit=result.unit, recording=_recording(result))
