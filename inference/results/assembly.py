"""Finish a prepared fit, and assemble a record's `Facts` into the fields of a `FitResult`."""

import functools
import math
from dataclasses import replace
from typing import Any

from ..data.logs import waits_of
from ..estimate.bin_rates import bin_rates
from ..estimate.checks.bins import check_bins, count_curves
from ..estimate.checks.clues import clues_of
from ..estimate.checks.curves import fitted_curves, hazard_curve
from ..estimate.checks.identify import Identifiability, check_identifiability
from ..estimate.checks.verdict import check, joint_p_value
from ..estimate.classical import classical_of
from ..estimate.flexible.rates import period_rates, trend_p_value
from ..estimate.intervals.chains import Progress
from ..estimate.intervals.estimates import (
    DERIVED,
    Estimates,
    counted_rate,
    with_counted_rate,
    with_edge,
)
from ..estimate.intervals.methods import Outcome, run_method
from ..estimate.modes.hierarchy import record_estimates, record_factors
from ..estimate.modes.search import SHARPEST
from ..estimate.outputs import Estimate
from ..estimate.populations import find_populations
from ..estimate.prepared import PreparedFit
from ..models.kinds import is_roughness, is_vector
from ..runtime.batching import gather, run
from .assumptions import assumptions, describe_measurement
from .facts import Facts, PeriodUsage, stray_place
from .findings import Provenance
from .populations import with_populations
from .remarks import warnings_of
from .result import FitResult

CLIFF = "The search ended at a cliff of the likelihood. Check the model and the step."
# A fit counts as unconverged if the solver's error may move an estimate by more sd than this.
MAX_SOLVER_SHIFT = 2.0
# With `vary`, each record's own value is estimated at about this many posterior draws of the
# parameters that the records share.
RECORD_DRAWS = 24
OUTSIDE_SDS = 2  # a secondary mode is reported if it lies so many sd beyond an interval


async def finish(fit: PreparedFit, seed: int, progress: Progress, whole: bool = True) -> FitResult:
    """Check identifiability and goodness of fit, run the fit's method, and return the result.

    Unless `whole` is set, the result holds only the fields of its JSON, and so no draws.
    """
    identifiability, p_values = await gather([check_identifiability(fit), _check(fit)])
    outcome = await run_method(fit, identifiability.unidentified_coordinates, seed, progress)
    bands = outcome.bands
    facts = _facts(fit, identifiability, outcome, p_values)
    curves: dict[str, Any] = bands.curves if bands else {}
    result = FitResult(**fields_of(facts, seed), **curves)
    if not whole:
        return result
    points, periods = outcome.draw(), fit.request.periods
    is_binned = fit.request.is_binned
    flat = points.reshape(-1, points.shape[-1])
    if bands:
        draws = {
            name: values.reshape(points.shape[:2]) for name, values in bands.quantities.items()
        }
    else:
        draws = {
            name: values
            for name, values in fit.space.parameters(points).items()
            if name not in fit.space.fixed
        }
    result = replace(
        result,
        draws={name: draws[name] for name in result.parameters if name in draws},
        provenance=Provenance(periods.source, periods.checksum),
        _curves=functools.cache(lambda: run((count_curves if is_binned else fitted_curves)(fit))),
        _curve_draws=(bands.curve_draws if bands else {})
        | await (bin_rates if is_binned else hazard_curve)(fit),
        _family=fit.request.model,
    )
    thinned = flat[:: len(flat) // RECORD_DRAWS]
    if fit.request.populations:
        return with_populations(result, fit, await find_populations(fit, thinned, seed))
    return (
        replace(result, groups=await record_estimates(fit, thinned)) if fit.request.vary else result
    )


async def _check(fit: PreparedFit) -> dict[str, float]:
    """Run the goodness-of-fit tests that suit the data, and return their p-values by name."""
    if fit.request.is_binned:
        return await check_bins(fit)
    if not fit.request.rate_varies or fit.request.vary not in (None, "rate"):
        return await check(fit)
    return await check(
        fit, period_rates(fit) * (await record_factors(fit) if fit.request.vary else 1)
    )


def _facts(
    fit: PreparedFit, identifiability: Identifiability, outcome: Outcome, p_values: dict[str, float]
) -> Facts:
    """Collect the facts of a record that was fitted by itself."""
    estimates = with_edge(fit.request, fit.measurement, outcome.estimates)
    if not fit.request.vary:
        estimates = with_counted_rate(
            estimates, counted_rate(fit.request.measured or fit.request.periods)
        )
    secondary_modes = (
        [] if identifiability.unidentified_coordinates else _outside(fit.secondary_modes, estimates)
    )
    failures = [*fit.failures, CLIFF] if fit.mode.sd.min() < SHARPEST else fit.failures
    p_value = float(joint_p_value(p_values))
    # The test of a log's waits has a tolerance of its own, so its p-value needs no correction for
    # multiple tests.
    if waits := waits_of(fit.request):
        p_value, p_values = min(p_value, waits.p_value), p_values | {"servers": waits.p_value}
    return Facts(
        fit,
        PeriodUsage.of(fit),
        fit.request.periods.notes,
        fit.measurement.start,
        estimates,
        [*identifiability.names, *(name for mode in secondary_modes for name in mode)],
        fit.strays,
        None if math.isnan(p_value) else p_value,
        p_values,
        clues_of(fit),
        outcome.diagnostics,
        outcome.converged and not failures and fit.solver_shift <= MAX_SOLVER_SHIFT,
        [*failures, *outcome.warnings],
        secondary_modes,
        stray_place(fit.request.given or fit.request.periods) if fit.strays else "",
        classical_of(fit).copy,
        lambda: fit.measurement.columns.get("cycle"),
        waits,
    )


def fields_of(facts: Facts, seed: int) -> dict[str, Any]:
    """Return the fields of a record's result, but for its draws and curves."""
    fit, request, model = facts.fit, facts.request, facts.request.model
    estimates, names = with_fixed(fit, facts.estimates), parameter_names(fit)
    unidentified, measurement = unidentified_of(facts), describe_measurement(facts)
    options = model.options | {f"min_{kind}": least for kind, least in request.thresholds.items()}
    options |= {name: value for name in ("short_busy", "vary") if (value := getattr(request, name))}
    if request.max_cycle:
        options["max_cycle"] = request.max_cycle
    if request.trends:
        options["trend"] = [str(trend) for trend in request.trends]
    if request.shared:
        options["share"] = list(request.shared)
    diagnostics = facts.diagnostics | {
        name if name.endswith("_ratio") else f"{name}_p_value": value
        for name, value in facts.p_values.items()
    }
    if fit.flexible:
        diagnostics |= {
            name: roughness.estimate for name, roughness in estimates.items() if is_roughness(name)
        }
        if (p_value := trend_p_value(fit)) is not None:
            diagnostics["trend_p_value"] = p_value
    return {
        "model": model.name,
        "options": options,
        "method": request.method,
        "counts": facts.lengths.counts,
        "parameters": {name: estimates[name] for name in names if name in estimates},
        "derived": {
            name.removeprefix(DERIVED): estimate
            for name, estimate in estimates.items()
            if name.startswith(DERIVED) and name.removeprefix(DERIVED) not in names
        },
        "groups": {},
        "status": "ok" if facts.converged else "unconverged",
        "converged": facts.converged,
        "fit_p_value": facts.p_value,
        "unidentified": unidentified,
        "warnings": warnings_of(facts, unidentified),
        "assumptions": assumptions(facts, measurement),
        "fixed": [name for name in request.fixed if name not in request.shared],
        "measurement": measurement,
        "diagnostics": diagnostics,
        "unit": request.periods.unit,
        "seed": seed,
        "classical": facts.classical() or None,
    }


def with_fixed(fit: PreparedFit, estimates: Estimates) -> Estimates:
    """Add the parameters that were held, as estimates with no uncertainty."""
    fixed = {name: Estimate(value, 0.0, value, value) for name, value in fit.request.fixed.items()}
    return estimates | fixed | {n: estimates[n] for n in fit.request.shared if n in estimates}


def parameter_names(fit: PreparedFit) -> list[str]:
    """List all that may stand among a result's parameters, in their order."""
    spread = [f"{fit.request.vary}_spread"] if fit.request.vary else []
    return [*fit.request.model.parameters, *_terms(fit), *spread, "noise", "spread_share"]


def unidentified_of(facts: Facts) -> list[str]:
    """List the parameters that the data cannot fix, or of which it says nothing at all."""
    names = *facts.request.model.parameters, *_terms(facts.fit)
    known = facts.estimates.keys() | facts.request.fixed.keys()
    return [name for name in names if name not in known or name in facts.unidentified]


def _terms(fit: PreparedFit) -> list[str]:
    """List the scalar parameters that a trend or a covariate adds to the model."""
    if not (rate := fit.flexible and fit.flexible.rate):
        return []
    names = (*rate.arguments, *rate.bases, *rate.covariates)
    return [
        name for name in names if not is_vector(name) and name not in fit.request.model.parameters
    ]


def _outside(
    secondary_modes: list[dict[str, float]], estimates: Estimates
) -> list[dict[str, float]]:
    """Return, for each secondary mode, the parameters that lie well outside their intervals."""
    apart = [
        {
            name: value
            for name, value in mode.items()
            if (fitted := estimates.get(name))
            and fitted.sd
            and not fitted.low - OUTSIDE_SDS * fitted.sd
            < value
            < fitted.high + OUTSIDE_SDS * fitted.sd
        }
        for mode in secondary_modes
    ]
    return [mode for mode in apart if mode]
