"""Run a prepared fit to its end, and put its numbers and words together."""

import functools
from dataclasses import replace

from . import remarks
from .batching import gather, run
from .estimate.chains import Progress
from .estimate.curves import fitted_curves
from .estimate.estimates import DERIVED, with_edge
from .estimate.goodness import check_fit
from .estimate.hierarchy import record_estimates
from .estimate.identify import Doubts, find_doubts
from .estimate.methods import Outcome, run_method
from .estimate.prepared import PreparedFit
from .findings import Estimate, Provenance
from .result import FitResult

CLIFF = "The search ended at a cliff of the likelihood. Check the model and the step."
# With more than this, in sd, the solver's error is a reason not to trust a result.
MAX_SOLVER_SHIFT = 2.0


async def finish(fit: PreparedFit, seed: int, progress: Progress, whole: bool = True) -> FitResult:
    """Unless it is to be `whole`, the result holds only what its JSON does."""
    doubts, p_value = await gather([find_doubts(fit), check_fit(fit)])
    outcome = await run_method(fit, doubts.spare, seed, progress)
    result = _assemble(fit, doubts, outcome, p_value, seed)
    if not whole:
        return result
    points, periods = outcome.draw(), fit.request.periods
    draws, flat = fit.space.parameters(points), points.reshape(-1, points.shape[-1])
    return replace(
        result,
        groups=await record_estimates(fit, flat[:: len(flat) // 24]) if fit.request.vary else {},
        draws={name: draws[name] for name in result.parameters if name not in fit.space.fixed},
        provenance=Provenance(periods.source, periods.checksum),
        _curves=functools.cache(lambda: run(fitted_curves(fit))),
        _family=fit.request.model,
    )


def _assemble(
    fit: PreparedFit, doubts: Doubts, outcome: Outcome, p_value: float | None, seed: int
) -> FitResult:
    request, model, periods = fit.request, fit.request.model, fit.request.periods
    found = with_edge(request, fit.measurement, outcome.estimates)
    found |= {name: Estimate(value, 0.0, value, value) for name, value in request.fixed.items()}
    names = [*model.parameters, *([f"{request.vary}_spread"] if request.vary else []), "noise"]
    rivals = [] if doubts.spare else _outside(fit.rivals, found)
    doubted = {*doubts.names, *(name for rival in rivals for name in rival)}
    unidentified = [name for name in model.parameters if name not in found or name in doubted]
    failures = [*fit.failures, CLIFF] if fit.mode.sd.min() < 1e-9 else fit.failures
    warnings = [*failures, *outcome.warnings]
    warnings += remarks.data_warnings(fit, p_value)
    warnings += remarks.doubt_warnings(fit, unidentified, rivals)
    measurement = remarks.describe_measurement(fit)
    options = model.options | {f"min_{kind}": one for kind, one in request.thresholds.items()}
    options |= {name: one for name in ("short_busy", "vary") if (one := getattr(request, name))}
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
        fit_p_value=p_value,
        unidentified=unidentified,
        warnings=warnings,
        assumptions=remarks.assumptions(fit, measurement),
        fixed=list(request.fixed),
        measurement=measurement,
        diagnostics=outcome.diagnostics,
        unit=periods.unit,
        seed=seed,
    )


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
