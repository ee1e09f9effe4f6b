"""Run a prepared fit to its end, and put its numbers and words together."""

import functools
from dataclasses import replace

from . import remarks
from .batching import gather, run
from .estimate.chains import Progress
from .estimate.curves import fitted_curves
from .estimate.estimates import DERIVED, with_edge
from .estimate.hierarchy import record_estimates, record_factors
from .estimate.identify import Doubts, find_doubts
from .estimate.methods import Outcome, run_method
from .estimate.prepared import PreparedFit
from .estimate.rates import period_rates, trend_p_value
from .estimate.verdict import Checks, check
from .findings import Estimate, Provenance
from .models.space import is_vector
from .result import FitResult
from .symptoms import symptoms

CLIFF = "The search ended at a cliff of the likelihood. Check the model and the step."
# With more than this, in sd, the solver's error is a reason not to trust a result.
MAX_SOLVER_SHIFT = 2.0


async def finish(fit: PreparedFit, seed: int, progress: Progress, whole: bool = True) -> FitResult:
    """Unless it is to be `whole`, the result holds only what its JSON does."""
    doubts, checks = await gather([find_doubts(fit), _check(fit)])
    outcome = await run_method(fit, doubts.spare, seed, progress)
    result = _assemble(fit, doubts, outcome, checks, seed)
    if not whole:
        return result
    points, periods = outcome.draw(), fit.request.periods
    flat, bands = points.reshape(-1, points.shape[-1]), outcome.bands
    if bands:
        draws = {name: own.reshape(points.shape[:2]) for name, own in bands.quantities.items()}
    else:
        draws = {
            name: own
            for name, own in fit.space.parameters(points).items()
            if name not in fit.space.fixed
        }
    return replace(
        result,
        groups=await record_estimates(fit, flat[:: len(flat) // 24]) if fit.request.vary else {},
        draws={name: draws[name] for name in result.parameters if name in draws},
        provenance=Provenance(periods.source, periods.checksum),
        _curves=functools.cache(lambda: run(fitted_curves(fit))),
        _curve_draws=bands.curve_draws if bands else {},
        _family=fit.request.model,
    )


async def _check(fit: PreparedFit) -> Checks:
    if not fit.request.rate_varies or fit.request.vary not in (None, "rate"):
        return await check(fit)
    return await check(
        fit, period_rates(fit) * (await record_factors(fit) if fit.request.vary else 1)
    )


def _assemble(
    fit: PreparedFit, doubts: Doubts, outcome: Outcome, checks: Checks, seed: int
) -> FitResult:
    request, model, periods = fit.request, fit.request.model, fit.request.periods
    found = with_edge(request, fit.measurement, outcome.estimates)
    found |= {name: Estimate(value, 0.0, value, value) for name, value in request.fixed.items()}
    names = [
        *model.parameters,
        *_terms(fit),
        *([f"{request.vary}_spread"] if request.vary else []),
        "noise",
    ]
    rivals = [] if doubts.spare else _outside(fit.rivals, found)
    doubted = {*doubts.names, *(name for rival in rivals for name in rival)}
    unidentified = [
        name for name in (*model.parameters, *_terms(fit)) if name not in found or name in doubted
    ]
    failures = [*fit.failures, CLIFF] if fit.mode.sd.min() < 1e-9 else fit.failures
    warnings = [*failures, *outcome.warnings]
    warnings += [*request.cautions, *remarks.data_warnings(fit, checks.p_value)]
    warnings += symptoms(fit, checks, found) + remarks.rate_warnings(fit, found)
    warnings += remarks.doubt_warnings(fit, unidentified, rivals)
    measurement = remarks.describe_measurement(fit)
    options = model.options | {f"min_{kind}": one for kind, one in request.thresholds.items()}
    options |= {name: one for name in ("short_busy", "vary") if (one := getattr(request, name))}
    if request.trends:
        options["trend"] = [str(trend) for trend in request.trends]
    diagnostics = outcome.diagnostics | {
        f"{name}_p_value": own for name, own in checks.p_values.items()
    }
    diagnostics |= {
        name: own.estimate for name, own in found.items() if name.endswith("_roughness")
    }
    if (p_value := trend_p_value(fit)) is not None:
        diagnostics["trend_p_value"] = p_value
    curves = outcome.bands.curves if outcome.bands else {}
    converged = outcome.converged and not failures and fit.solver_shift <= MAX_SOLVER_SHIFT
    return FitResult(
        model=model.name,
        options=options,
        method=request.method,
        counts=periods.counts,
        parameters={name: found[name] for name in names if name in found},
        derived={
            name.removeprefix(DERIVED): one
            for name, one in found.items()
            if name.startswith(DERIVED) and name.removeprefix(DERIVED) not in names
        },
        groups={},
        status="ok" if converged else "unconverged",
        converged=converged,
        fit_p_value=checks.p_value,
        unidentified=unidentified,
        warnings=warnings,
        assumptions=remarks.assumptions(fit, measurement),
        fixed=list(request.fixed),
        measurement=measurement,
        diagnostics=diagnostics,
        unit=periods.unit,
        seed=seed,
        rate_curve=curves.get("rate_curve"),
        service_curve=curves.get("service_curve"),
    )


def _terms(fit: PreparedFit) -> list[str]:
    """The parameters of a varying rate."""
    if not (rate := fit.flexible and fit.flexible.rate):
        return []
    names = (*rate.arguments, *rate.bases, *rate.covariates)
    return [
        name for name in names if not is_vector(name) and name not in fit.request.model.parameters
    ]


def _outside(rivals: list[dict[str, float]], found: dict[str, Estimate]) -> list[dict[str, float]]:
    """Of each rival mode, the parameters that lie well outside their intervals."""
    apart = [
        {
            name: value
            for name, value in rival.items()
            if (one := found.get(name))
            and one.sd
            and not one.low - 2 * one.sd < value < one.high + 2 * one.sd
        }
        for rival in rivals
    ]
    return [rival for rival in apart if rival]
