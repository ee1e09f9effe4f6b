"""Find the mode of a fit with a varying rate, or with a service law of free form."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist

from ..batching import Kernel, gather
from ..data.cells import Capacity, PaddedCells
from ..data.columns import Columns, usable
from ..data.design import Design, make_design
from ..data.entries import entries_of, window_cells
from ..data.measurement_models import MeasurementModel, smooth
from ..data.request import Request
from ..data.resolution import Tally
from ..instruments.instrument import Instrument
from ..likelihood.groups import GroupProblem, Pooled, shares_on
from ..likelihood.posterior import Posterior
from ..likelihood.problem import CellProblem, Problem
from ..likelihood.varying import VaryingProblem, VaryingRate, Weights
from ..models import free_service
from ..models.space import Space
from .evaluate import evaluations
from .exact import MAX_SHIFT, instrument_for, possible_shift
from .own_trend import rough_arguments
from .prepared import Flexible, PreparedFit
from .smoothing import slope_calls, smooth_search
from .starts import space_of

NODES = (6, 10, 16, 26)  # rates at which the laws are solved
WIDEST_EFFECT = 2.0  # the sd of the prior on a term's sd
UNSETTLED = "The search for the coefficients did not settle."
TOO_WIDE = "The rate varies too widely for its laws to be interpolated. Fit parts of the record."


async def fit_flexibly(
    request: Request, columns: Columns, plain: PreparedFit | None
) -> PreparedFit:
    """`plain` is the fit with a constant rate, unless the service has a free form."""
    measurement = plain.measurement if plain else _free_form(request, columns)
    instrument, design, rate = instrument_for(request, measurement), None, None
    if request.rate_varies:
        design = make_design(request, _dead_time(request, measurement))
        rate = _varying_rate(request, design)
    space, start = _space(request, measurement, design, rate)
    v, failures = space.coordinates(space.with_zeros(start)), list(plain.failures if plain else [])
    for nodes in NODES[instrument.is_cheap :]:
        problem = _problem(request, measurement.columns, instrument, design, rate, nodes)
        posterior = Posterior(space, problem)
        if plain and isinstance(grouped := plain.posterior.problem, GroupProblem):
            posterior = Posterior(space, replace(grouped, records=problem))
        if request.alone:
            await _compile_ahead(posterior, v, problem, plain is None)
        smoothing = await smooth_search(posterior, v)
        v = smoothing.mode.centre
        if not np.isfinite(smoothing.mode.potential):
            raise request.error(
                f"{request.model.name} gives this data no chance at the start; check the fixed "
                "values, the priors and any function of the trend, which must be positive"
            )
        if (
            not isinstance(problem, VaryingProblem)
            or (await _rows(problem, space.at(v)))[1] < MAX_SHIFT
        ):
            break
    else:
        failures.append(TOO_WIDE)
    fit = PreparedFit(
        request,
        measurement,
        instrument,
        posterior,
        smoothing.mode,
        strays=plain.strays if plain else 0,
        failures=failures + [UNSETTLED] * (not smoothing.mode.found),
        solver_shift=plain.solver_shift if plain else 0.0,
        pooled=plain and (plain.pooled or plain),
        flexible=Flexible(smoothing, design, rate),
    ).moved(smoothing.mode)
    if design and rate:
        return replace(fit, observation=_mixture(fit, period_rates(fit)))
    shift = await possible_shift(fit)
    return replace(fit, solver_shift=shift * (shift > MAX_SHIFT))


_rows = Kernel(VaryingProblem.rows)


async def _compile_ahead(
    posterior: Posterior, v: np.ndarray, problem: Problem, first: bool
) -> None:
    calls, values = slope_calls(posterior, v[None]), posterior.space.at(v)
    if isinstance(problem, VaryingProblem):
        calls.append(_rows(problem, values))
    elif first:
        calls += [evaluations(part, values)[0] for part in problem.parts()]
    await gather(call.only_compile() for call in calls)


def period_rates(fit: PreparedFit) -> np.ndarray:
    """At the mode: the mean rate in each period, of all kinds in turn."""
    assert fit.flexible
    design, rate = fit.flexible.design, fit.flexible.rate
    assert design
    assert rate
    rates, live = np.exp(rate.log_rates(fit.measurement.start, np)), design.live
    size = design.row_of_period.size
    times = np.bincount(live.period, live.length, size)
    means = np.bincount(live.period, live.length * rates[live.row], size) / times
    return np.where(times > 0, means, rates[design.row_of_period])


def trend_p_value(fit: PreparedFit) -> float | None:
    """Of a rate that is constant along the record, against all terms of the trend."""
    if not (fit.flexible and fit.flexible.design) or "rate_slope" in fit.request.priors:
        return None
    terms = [name for name in fit.flexible.design.bases if name in fit.space.sites]
    if not terms:
        return None
    own = np.any([fit.space.coordinates_of(name) for name in terms], 0)
    scales = np.where(fit.space.coordinates_of("rate_slope"), 1 / WIDEST_EFFECT, 1.0)
    return fit.flexible.smoothing.evidence(own, scales[own])


def change_within_periods(fit: PreparedFit) -> float:
    """The root mean square, over the busy time, of the log-rate's change within a period."""
    if not (fit.flexible and (design := fit.flexible.design) and (rate := fit.flexible.rate)):
        return 0.0
    starts, ends = (own[:: 1 + own.size // 4000] for own in design.steady)
    if design.clock is None or not starts.size:
        return 0.0
    times = np.linspace(starts, ends, 4).ravel()
    at = replace(rate, times=times, bases=design.clock.bases(times))
    changes = np.ptp(rate.log_trend(fit.measurement.start, np, at).reshape(4, -1), axis=0)
    return float(np.sqrt(np.average(np.nan_to_num(changes) ** 2, weights=ends - starts)))


def _mixture(fit: PreparedFit, rates: np.ndarray) -> Pooled:
    """For figures and comparisons: the periods together, each at its own rate."""
    logs, shares, first = np.log(rates / fit.measurement.start["rate"]), {}, 0
    grid = np.linspace(logs.min() - 1e-3, logs.max() + 1e-3, 24)
    for kind in fit.request.periods._kinds:
        own, first = (
            logs[first:][: getattr(fit.request.periods, kind).size],
            first + getattr(fit.request.periods, kind).size,
        )
        shares[kind] = shares_on(grid, own, np.ones(own.size))
    floors = {kind: column.floor for kind, column in fit.measurement.columns.items()}
    return Pooled(fit.instrument, floors, grid, shares, "rate", None)


def _free_form(request: Request, columns: Columns) -> MeasurementModel:
    measurement = smooth(request, columns)
    columns = usable(request, columns, measurement.start.get("noise"))
    return replace(measurement, columns=columns, other_starts=[])


def _dead_time(request: Request, measurement: MeasurementModel) -> float:
    at = measurement.start
    return float(request.model.traffic(at)[1] / at["rate"]) if request.is_recorded else 0.0


def _padded(values: np.ndarray, fill: float | None = None) -> np.ndarray:
    """To a few sizes, so that records share compilations. By default it repeats the last row."""
    size = len(values)
    unit = max(1 << max(size.bit_length() - 2, 0), 16)
    widths = [(0, -size % unit)] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, widths, "edge") if fill is None else np.pad(values, widths)


def _varying_rate(request: Request, design: Design) -> VaryingRate:
    exposure = np.bincount(design.time_of_row, design.exposure, design.times.size)
    own = next((trend for trend in request.trends if trend.function), None)
    return VaryingRate(
        _padded(design.times),
        _padded(exposure / exposure.sum(), 0),
        {name: _padded(basis) for name, basis in design.bases.items()},
        _padded(design.time_of_row),
        {name: _padded(values) for name, values in design.covariates.items()},
        own.function if own else None,
        tuple(own.parameters([*request.fixed, *request.priors]) if own else ()),
    )


def _space(
    request: Request, measurement: MeasurementModel, design: Design | None, rate: VaryingRate | None
) -> tuple[Space, dict[str, float]]:
    start, priors, fixed = dict(measurement.start), dict(request.priors), dict(request.fixed)
    vectors: dict[str, tuple[int, float | None]] = {}
    humps = {}
    if request.vary:
        priors.setdefault(f"{request.vary}_spread", dist.HalfNormal(0.7))
    if request.model.has_free_service:
        column, typical = measurement.columns[request.main], start.pop("service_mean")
        shortest = float(column.lengths.where(column.lengths.values > 0).quantile(0.002))
        shortest = min(shortest, typical / 3) if request.is_recorded else shortest
        humps = free_service.ladder(shortest, typical, column.longest)
        del start["service_cv"]
        vectors[free_service.FAMILY] = 3, free_service.FAMILY_SD
        vectors[free_service.BENDS] = free_service.HUMPS - 2, None
    rough = None
    if design and rate:
        for name, values in (design.bases | design.covariates).items():
            if values.ndim == 2:
                vectors[name] = values.shape[1], None
            else:
                priors.setdefault(name, dist.Normal(0.0, WIDEST_EFFECT / values.std()))
                start[name] = 0.0
        for name in (*request.fixed, *request.priors):
            if name.startswith("rate_effect_") and name not in design.covariates:
                effects = ", ".join(design.covariates) or "none"
                raise request.error(f"unknown parameter {name!r}; the effects are: {effects}")
        if rate.function:
            start |= rough_arguments(request, design, rate, start)
            fixed |= {} if "rate" in rate.arguments else {"rate": start["rate"]}
            rough = {name: start[name] for name in rate.arguments}
    changed = replace(request, priors=priors, fixed=fixed)
    space = space_of(changed, replace(measurement, start=start), more=rough)
    return replace(space, fixed=space.fixed | humps).with_vectors(vectors), start


def _problem(
    request: Request,
    columns: Columns,
    instrument: Instrument,
    design: Design | None,
    rate: VaryingRate | None,
    nodes: int,
) -> Problem:
    capacity = instrument.capacity
    if design is None or rate is None:
        # A law with narrow humps needs more cells than a fit's usual sketch.
        roomy = Capacity(capacity.points, 512 if capacity.points else 256)
        cells = {kind: column.sketch(roomy) for kind, column in columns.items()}
        return CellProblem.of(instrument, cells | window_cells(request, columns))
    padded, parts, first = {}, [], 0
    for kind, (shared, period, cell, weight) in sorted(entries_of(request, columns).items()):
        rows = (design.row_of_remainder if kind == "remainder" else design.row_of_period)[period]
        if kind in ("idle", "cycle") and design.live.row.size:
            # The hazard, from two more cells, times the live time that each row was given too much.
            ends = _hazard_probes(columns[kind].lengths, columns[kind].step)
            live, index = design.live, shared.low.size
            shared = shared._replace(
                low=np.append(shared.low, ends), high=np.append(shared.high, [np.inf] * 2)
            )
            excess = np.bincount(
                design.row_of_period[live.period], live.length, design.exposure.size
            )
            excess = (excess - np.bincount(live.row, live.length, excess.size)) / (
                ends[1] - ends[0]
            )
            rows = np.concatenate([rows, *[np.arange(excess.size)] * 2])
            cell = np.concatenate([cell, np.repeat([index, index + 1], excess.size)])
            weight = np.concatenate([weight, excess, -excess])
        numbered = shared._replace(weight=np.arange(1.0, shared.low.size + 1))
        padded[kind] = own = PaddedCells.of(numbered, Capacity(min(capacity.points, 128), 32))
        place = np.argsort(np.where(own.weight > 0, own.weight, np.inf))
        parts.append((rows, first + place[cell], weight))
        first += own.weight.size
    row, cell, weight = map(np.concatenate, zip(*parts, strict=True))
    count = rate.time_of_row.size
    if count * first < max(20 * row.size, 1e6):
        weights = Weights(
            np.bincount(row * first + cell, weight, count * first).reshape(count, first)
        )
    else:
        weights = Weights(_padded(weight, 0), _padded(row), _padded(cell))
    counts = np.bincount(design.row_of_period, minlength=count).astype(float)
    records = _padded(design.record_of_row)
    return VaryingProblem(
        instrument, padded, weights, rate, counts, records, int(records.max()) + 1, nodes
    )


def _hazard_probes(lengths: Tally, step: float) -> np.ndarray:
    low, high = lengths.quantile(np.array([0.5, 0.9]))
    return np.array([low, max(high, low + step, low * (1 + 1e-3))]) + step / 2
