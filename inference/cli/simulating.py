"""`jaxq simulate`: make a CSV file of simulated periods, as an instrument would record them."""

import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from ..common.errors import InputError, as_input_error, finite
from ..common.wording import counted
from ..data.options import check_noise_on, checked_window
from ..data.request import Setup, Ticks
from ..instruments.coarse import Rounding
from ..instruments.cycles import RateCurve
from ..instruments.instrument import Cycles, Instrument
from ..instruments.noise import Noise
from ..instruments.records import Window, binned_record, placed_records, recorded_cycles
from ..instruments.row import make_instrument
from ..models.counters import RealCounter
from ..models.kendall import Kendall
from ..models.trends import Trend, parse_trends, spline_basis
from ..periods import Periods

MAX_PERIODS = 20_000_000
RECORDS = 20  # With `--covariate`, this many records are made, each at its own value.
PILOT_CYCLES = 4000  # simulated first, to find how long a record with a trend must be
ARRIVALS_PER_BIN = 10  # on average, at the default width
# The rate's curve has POINTS_PER_PERIOD points in each period of a periodic trend, but no fewer
# than MIN_POINTS and no more than MAX_POINTS in all.
MIN_POINTS, POINTS_PER_PERIOD, MAX_POINTS = 2000, 100, 10**7
# By kind of trend, the parameter that gives its strength.
SIZES = {"linear": "rate_slope", "smooth": "rate_roughness", "periodic": "rate_amplitude"}
Columns = dict[str, list[str]]


class Simulated(NamedTuple):
    """The text of a simulated file, with its number of rows and any warnings."""

    text: str
    rows: int
    warnings: list[str]
    noun: str  # what one row is called


def simulate_file(model: Kendall, texts: dict[str, str], options: Namespace) -> Simulated:
    """Simulate the file that the flags ask for. `texts` holds the values of `--set`, by name."""
    if not 1 <= options.periods <= MAX_PERIODS:
        raise InputError(f"--periods must be from 1 to {MAX_PERIODS:,}, got {options.periods}")
    amounts = {name: getattr(options, name) for name in ("noise", "step", "sampled", "min_idle")}
    for name, value in amounts.items():
        if not 0 <= value < math.inf:
            raise InputError(f"--{name.replace('_', '-')} must be a finite number ≥ 0, got {value}")
    trends, covariate = parse_trends(options.trend), options.covariate
    names = [SIZES[trend.kind] for trend in trends]
    if covariate:
        names.append(f"rate_effect_{covariate}")
    if missing := [name for name in names if name not in texts]:
        raise InputError(f"this rate needs --set for {', '.join(missing)}")
    values = model.values({name: text for name, text in texts.items() if name not in names})
    values |= {name: finite(name, texts[name]) for name in names} | {"noise": options.noise}
    is_binned = options.binned is not None or options.live
    options.recorded |= options.cycle or is_binned or isinstance(model, RealCounter)
    instrument, rng = _instrument(model, options), np.random.default_rng(options.seed)
    placed = (
        options.window or options.recorded or trends or covariate or options.noise_on == "edges"
    )
    with jax.enable_x64(True), as_input_error():
        model.build(values)  # only to check the values
        warnings: list[str] = []
        if is_binned:
            columns = _bins(instrument, values, options, trends, rng)
        elif placed:
            columns = _with_places(instrument, values, options, trends, rng)
        else:
            columns = _lengths(instrument, values, options, rng, warnings)
    settings = values | {name: value for name, value in amounts.items() if value or name == "step"}
    origin = [f"{name}={value:.12g}" for name, value in settings.items()] + [f"seed={options.seed}"]
    lines = [f"# simulated: {model} {' '.join(origin)}".replace(",", ""), ",".join(columns)]
    lines += map(",".join, zip(*columns.values(), strict=True))
    return Simulated(
        "\n".join(lines) + "\n", len(lines) - 2, warnings, "bin" if is_binned else "period"
    )


def _instrument(model: Kendall, options: Namespace) -> Instrument:
    """Check the flags that describe the measurement, and build their instrument."""
    if options.recorded and options.min_idle:
        raise InputError("--min-idle needs busy and idle periods, not recorded events")
    if options.sampled and options.step:
        raise InputError("runs of samples are not rounded again; give --sampled or --step")
    if options.covariate and not options.covariate.isidentifier():
        raise InputError("--covariate takes a name of letters, digits and underscores")
    check_noise_on(options.noise_on, model)
    setup = Setup(
        {"idle": options.min_idle},
        ticks=Ticks(options.sampled),
        noise_on=options.noise_on or ("edges" if options.sampled or options.window else "lengths"),
        is_recorded=options.recorded,
    )
    instrument = make_instrument(model, setup, Noise() if options.noise else None)
    kinds = ("cycle",) if options.recorded else ("busy", "idle")
    rounding = Rounding(dict.fromkeys(kinds, options.step or options.sampled))
    return replace(instrument, effects=(*instrument.effects, rounding))


def _lengths(
    instrument: Instrument,
    values: dict[str, float],
    options: Namespace,
    rng: np.random.Generator,
    warnings: list[str],
) -> Columns:
    """Return columns of busy and idle lengths and of customers, and add to `warnings`."""
    if options.sampled or options.min_idle or options.noise_on == "diameters":
        cycles = recorded_cycles(instrument, values, options.periods, rng)
        complete = np.ones(options.periods, bool)
    else:
        key = jax.random.split(jax.random.key(options.seed))[0]
        trace = jax.device_get(instrument.model.build(values).simulate(key, options.periods))
        complete, idle = trace.complete, np.where(trace.complete, trace.idle, np.nan)
        cycles = instrument.record(Cycles(trace.busy, idle, trace.customers), values, rng)
    if lost := np.sum(cycles.busy < 0) + np.sum(cycles.idle < 0):
        warnings.append(f"the noise made {counted(lost, 'length')} negative; such cells are empty")
    # Unrounded lengths keep every digit, so that a length on an atom, such as exactly one duration,
    # is read back exactly.
    write = _writer(options.step or options.sampled)
    columns = {
        kind: [
            write(abs(length)) if length >= 0 else "" for length in getattr(cycles, kind).tolist()
        ]
        for kind in cycles.kinds
    }
    columns["customers"] = list(map(str, cycles.customers.tolist()))
    if cut := np.sum(~complete):
        warnings.append(f"{counted(cut, 'period')} did not end; see the column 'censored'")
        columns["censored"] = ["0" if whole else "1" for whole in complete]
    return columns


def _with_places(
    instrument: Instrument,
    values: dict[str, float],
    options: Namespace,
    trends: tuple[Trend, ...],
    rng: np.random.Generator,
) -> Columns:
    """Return columns of the periods' starts and ends, or of the times of events."""
    ends, window, curve = checked_window(options.window), None, None
    if ends:
        window = Window(*ends, "busy" if options.cut == "drop" and not options.recorded else None)
    count = options.periods / (RECORDS if options.covariate else 1)
    if trends:
        if not ends:  # Without a window, make one record that holds about `count` periods.
            pilot = recorded_cycles(instrument, values, PILOT_CYCLES, rng)
            ends, count = (0.0, count * sum(getattr(pilot, kind).mean() for kind in pilot.kinds)), 1
        curve = _curve(trends, values, *ends, rng)
    parts = [
        (level, placed_records(instrument, level_values, count, rng, window, curve))
        for level, level_values in _settings(values, options)
    ]
    return _table(parts, options)


def _bins(
    instrument: Instrument,
    values: dict[str, float],
    options: Namespace,
    trends: tuple[Trend, ...],
    rng: np.random.Generator,
) -> Columns:
    """Count the pulses in bins. With a covariate, each of its values has a record."""
    width = options.binned or ARRIVALS_PER_BIN / values["rate"]
    if not 0 < width < math.inf or options.window or options.noise or options.sampled:
        raise InputError("--binned takes a positive width, and no --window, --noise or --sampled")
    count = max(options.periods // (RECORDS if options.covariate else 1), 1)
    curve = _curve(trends, values, 0.0, count * width, rng) if trends else None
    parts = []
    for number, (level, level_values) in enumerate(_settings(values, options), 1):
        bins = binned_record(instrument, level_values, count, width, rng, curve, options.live)
        part: dict = {"record": np.full(count, number), options.covariate: np.full(count, level)}
        part = part if options.covariate else {}
        part |= {"time": bins.cycle_start, "counts": bins.recording.events}
        parts.append(part | ({"live_time": bins.recording.live} if options.live else {}))
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {name: list(map("{:.12g}".format, column.tolist())) for name, column in joined.items()}


def _settings(values: dict[str, float], options: Namespace) -> list[tuple[float, dict]]:
    """Return (covariate value, model parameters) pairs, with the rate scaled for each value."""
    effect = values.get(f"rate_effect_{options.covariate}", 0.0)
    levels = np.linspace(-1, 1, RECORDS).tolist() if options.covariate else [0.0]
    return [
        (level, values | {"rate": values["rate"] * math.exp(effect * level)}) for level in levels
    ]


def _curve(
    trends: tuple[Trend, ...], values: dict, low: float, high: float, rng: np.random.Generator
) -> RateCurve:
    """Return times from `low` to `high`, and the factor by which the trends scale the rate at each.

    The factors have mean 1. A smooth trend is a spline with random coefficients.
    """
    periods = [trend.period_in("s") for trend in trends if trend.period]
    count = max([MIN_POINTS, *(POINTS_PER_PERIOD * (high - low) / period for period in periods)])
    times = np.linspace(low, high, min(round(count), MAX_POINTS))
    logs = values.get("rate_slope", 0.0) * (times - times.mean())
    for period in periods:
        logs += values["rate_amplitude"] * np.sin(2 * np.pi * times / period)
    if "rate_roughness" in values:
        wiggles = spline_basis((times - low) / (high - low), 16) @ rng.standard_normal(14)
        logs += values["rate_roughness"] * wiggles
    factors = np.exp(logs - logs.max())
    return times, factors / factors.mean()


def _table(parts: list[tuple[float, Periods]], options: Namespace) -> Columns:
    """Join (covariate value, periods) pairs into columns of text, and number their records."""
    kind, step = "cycle" if options.recorded else "busy", options.step or options.sampled
    rows, records = [], 0
    for level, periods in parts:
        lengths, censored, group, starts = periods._series(kind)
        if not (options.window or options.recorded):  # the record's end cut its last blob
            whole = ~censored
            lengths = lengths[whole]
            starts, group = (None if marks is None else marks[whole] for marks in (starts, group))
        if not lengths.size:
            raise InputError("no period fits into the window; widen it, or ask for more periods")
        assert starts is not None  # `placed_records` gives every period a start
        group = np.ones(starts.size, int) if group is None else group
        rows.append([records + group, np.full(starts.size, level), starts, lengths])
        records += group.max()
    record, levels, starts, lengths = (np.concatenate(part) for part in zip(*rows, strict=True))
    # Round starts and lengths before adding them, so that equal lengths are still equal when a
    # reader computes end − start.
    digits = 12 - math.ceil(math.log10(np.abs(starts + lengths).max()))
    starts = step * np.round(starts / step) if step else starts.round(digits)
    columns = {"record": list(map(str, record.tolist()))} if records > 1 else {}
    if options.covariate:
        columns[options.covariate] = [f"{value:.6g}" for value in levels.tolist()]
    places = (
        {"time": starts}
        if options.recorded
        else {"start": starts, "end": starts + lengths.round(digits)}
    )
    if options.cycle:  # the time since the event before, as counters write it
        firsts = np.diff(record, prepend=0) != 0
        places["cycle"] = np.where(firsts, 0, np.diff(starts, prepend=0).round(digits))
    return columns | {
        name: list(map(_writer(1), column.tolist())) for name, column in places.items()
    }


def _writer(step: float) -> Callable[[float], str]:
    """Return a formatter: 15 digits for rounded numbers, or every digit if `step` is 0."""
    return "{:.15g}".format if step else repr
