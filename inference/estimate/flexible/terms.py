"""Find the mode of a fit with a varying rate, or with a service law of free form."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist

from ...data.bins import bin_design
from ...data.cells import Capacity
from ...data.columns import Columns, usable
from ...data.design import Design, make_design
from ...data.entries import offset_of, window_cells
from ...data.measurement_models import MeasurementModel, smooth
from ...data.request import Request
from ...instruments.instrument import Instrument
from ...likelihood.groups import GroupProblem
from ...likelihood.posterior import Posterior
from ...likelihood.problem import CellProblem, Problem
from ...likelihood.varying import VaryingProblem, VaryingRate
from ...models import free_service
from ...models.space import Space
from ...runtime.batching import gather
from ..modes.binned import bin_problem
from ..modes.evaluate import evaluations
from ..modes.exact import MAX_SHIFT, instrument_for, possible_shift
from ..modes.hierarchy import SPREAD_SCALE
from ..modes.starts import space_of
from ..pooled import Pooled, shares_on
from ..prepared import Flexible, PreparedFit
from .own_trend import rough_arguments, rough_rates
from .rates import period_rates
from .smoothing import slope_calls, smooth_search
from .varying import WIDEST_EFFECT, interpolation_shift, varying_problem, varying_rate

NODES = (6, 10, 16, 26)  # numbers of rates at which the laws are solved, tried in turn
UNSETTLED = "The search for the coefficients did not settle."
TOO_WIDE = "The rate varies too widely for its laws to be interpolated. Fit parts of the record."
LOG_RATE_RANGES = [2.2, 3.2]  # a log-rate with a wider range skips the first one or two `NODES`


async def fit_flexibly(
    request: Request, columns: Columns, constant_fit: PreparedFit | None
) -> PreparedFit:
    """Find the mode, with more interpolation nodes until the likelihood is accurate enough.

    `constant_fit` is the fit with a constant rate, or None if the service law has a free form.
    """
    measurement = constant_fit.measurement if constant_fit else _free_form(request, columns)
    instrument, design, rate = instrument_for(request, measurement), None, None
    if request.rate_varies:
        dead_time = _dead_time(request, measurement)
        design = bin_design(request) if request.is_binned else make_design(request, dead_time)
        rate = varying_rate(request, design)
    space, start = _space(request, measurement, design, rate)
    v, failures = (
        space.coordinates(space.with_zeros(start)),
        list(constant_fit.failures if constant_fit else []),
    )
    for nodes in NODES[max(instrument.is_cheap, _too_few(design)) :]:
        problem: Problem
        if request.is_binned:
            problem = bin_problem(request, design, rate)
        elif design and rate:
            problem = varying_problem(request, measurement.columns, instrument, design, rate, nodes)
        else:
            problem = _constant_problem(request, measurement.columns, instrument)
        posterior = Posterior(space, problem)
        if constant_fit and isinstance(grouped := constant_fit.posterior.problem, GroupProblem):
            posterior = Posterior(space, replace(grouped, records=problem))
        if request.alone:
            await _compile_ahead(posterior, v, problem)
        smoothing = await smooth_search(posterior, v, space.indices(measurement.bounds))
        v = smoothing.mode.centre
        if not np.isfinite(smoothing.mode.potential):
            raise request.error(
                f"{request.model.name} gives this data no chance at the start; check the fixed "
                "values, the priors and any function of the trend, which must be positive"
            )
        if (
            not isinstance(problem, VaryingProblem)
            or await interpolation_shift(problem, space.at(v)) < MAX_SHIFT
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
        strays=constant_fit.strays if constant_fit else 0,
        failures=failures if smoothing.mode.found else [*failures, UNSETTLED],
        solver_shift=constant_fit.solver_shift if constant_fit else 0.0,
        secondary_modes=constant_fit.secondary_modes if constant_fit else [],
        pooled=constant_fit and (constant_fit.pooled or constant_fit),
        flexible=Flexible(smoothing, design, rate),
    ).moved(smoothing.mode)
    if request.is_binned:
        return fit
    if design and rate:
        return replace(fit, observation=_mixture(fit, period_rates(fit)))
    shift = await possible_shift(fit)
    return replace(fit, solver_shift=shift * (shift > MAX_SHIFT))


def _too_few(design: Design | None) -> int:
    """Return how many entries of `NODES` to skip, as too few for the log-rate's rough range."""
    if design is None or design.clock is None:
        return 0
    return int(np.searchsorted(LOG_RATE_RANGES, np.ptp(rough_rates(design, 1.0)[1])))


async def _compile_ahead(posterior: Posterior, v: np.ndarray, problem: Problem) -> None:
    calls, values = slope_calls(posterior, v[None]), posterior.space.at(v)
    if isinstance(problem, CellProblem):
        calls += [evaluations(part, values)[0] for part in problem.parts()]
    await gather(call.only_compile() for call in calls)


def _mixture(fit: PreparedFit, rates: np.ndarray) -> Pooled:
    """Return the mixture law of all periods, each at its own rate, for figures and comparisons."""
    logs, shares = np.log(rates / fit.measurement.start["rate"]), {}
    grid = np.linspace(logs.min() - 1e-3, logs.max() + 1e-3, 24)
    for kind in fit.request.periods._kinds:
        kind_logs = logs[offset_of(fit.request, kind) :][: getattr(fit.request.periods, kind).size]
        shares[kind] = shares_on(grid, kind_logs, np.ones(kind_logs.size))
    floors = {kind: column.floor for kind, column in fit.measurement.columns.items()}
    return Pooled(fit.instrument, floors, grid, shares, "rate", None)


def _free_form(request: Request, columns: Columns) -> MeasurementModel:
    measurement = smooth(request, columns)
    columns = usable(request, columns, measurement.start.get("noise"))
    return replace(measurement, columns=columns, other_starts=[])


def _dead_time(request: Request, measurement: MeasurementModel) -> float:
    """Return a counter's mean dead time at the start, or 0 for other data."""
    at = measurement.start
    return float(request.model.traffic(at)[1] / at["rate"]) if request.is_recorded else 0.0


def _space(
    request: Request, measurement: MeasurementModel, design: Design | None, rate: VaryingRate | None
) -> tuple[Space, dict[str, float]]:
    """Return the parameter space with the flexible terms' coefficients, and a start in it."""
    start, priors, fixed = dict(measurement.start), dict(request.priors), dict(request.fixed)
    vectors: dict[str, tuple[int, float | None]] = {}
    humps = {}
    if request.vary:
        priors.setdefault(f"{request.vary}_spread", dist.HalfNormal(SPREAD_SCALE))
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


def _constant_problem(request: Request, columns: Columns, instrument: Instrument) -> CellProblem:
    # The free-form law's narrow components need more cells than data is usually compressed to.
    points = instrument.capacity.points
    roomy = Capacity(points, 512 if points else 256)
    cells = {kind: column.sketch(roomy) for kind, column in columns.items()}
    return CellProblem.of(instrument, cells | window_cells(request, columns))
