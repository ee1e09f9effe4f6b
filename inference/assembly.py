"""Put a fit's numbers and words together as its result."""

import functools

import numpy as np

from . import remarks
from .methods.estimates import DERIVED, quantities, with_edge
from .methods.hierarchy import record_estimates
from .methods.identify import Doubts
from .methods.outcomes import Outcome
from .methods.settled import Settled
from .report.curves import fitted_curves
from .result import Estimate, FitResult, Provenance

CLIFF = "The search ended at a cliff of the likelihood. Check the model and the step."


def assemble(
    settled: Settled, doubts: Doubts, outcome: Outcome, p_value: float | None, seed: int
) -> FitResult:
    request, model, periods = settled.request, settled.request.model, settled.request.periods
    found = with_edge(request, settled.hypothesis, outcome.estimates)
    found |= {name: Estimate(value, 0.0, value, value) for name, value in request.fixed.items()}
    names = [*model.parameters, *([f"{request.vary}_spread"] if request.vary else []), "noise"]
    rivals = [] if doubts.spare else _outside(settled.rivals, found)
    doubted = {*doubts.names, *(name for rival in rivals for name in rival)}
    unidentified = [name for name in model.parameters if name not in found or name in doubted]
    failures = settled.failures + [CLIFF] * bool(settled.mode.sd.min() < 1e-9)
    warnings = [*failures, *outcome.warnings]
    warnings += remarks.data_warnings(settled, p_value)
    warnings += remarks.doubt_warnings(settled, unidentified, rivals)
    flat = outcome.points.reshape(-1, outcome.points.shape[-1])
    draws = quantities(request, settled.space, outcome.points) if flat.size else {}
    options = model.options | {f"min_{kind}": one for kind, one in request.thresholds.items()}
    options |= {name: one for name in ("short_busy", "vary") if (one := getattr(request, name))}
    converged = bool(outcome.converged and not failures)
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
        groups=record_estimates(settled, flat[:: len(flat) // 24]) if request.vary else {},
        status="ok" if converged else "unconverged",
        converged=converged,
        fit_p_value=p_value,
        unidentified=unidentified,
        warnings=warnings,
        assumptions=remarks.assumptions(settled),
        fixed=list(request.fixed),
        measurement=remarks.describe_measurement(settled),
        diagnostics=outcome.diagnostics,
        unit=periods.unit,
        seed=seed,
        draws={name: np.array(draws[name]) for name in names if name in draws},
        provenance=Provenance(periods.source, periods.checksum),
        _curves=functools.cache(functools.partial(fitted_curves, settled.hypothesis, model)),
        _family=model,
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
