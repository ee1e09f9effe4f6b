"""Turn a function's values at the posterior's draws into a prediction."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common.errors import InputError
from ...data.options import checked_seed
from ...estimate.intervals.estimates import LEVELS
from ...estimate.outputs import Estimate
from ...models.model import Model
from ...runtime.threads import searching
from ..findings import Findings
from ..report.text import POOR_FIT
from .evaluating import CHUNK, Effort, Function, exact_values, simulated_values
from .prediction import Prediction
from .scenario import Scenario, refuse_impossible, scenario_of

EXACT_DRAWS, SIMULATED_DRAWS = 1000, 200
# Elasticities are central differences at SLOPE_DRAWS posterior draws. The step in a parameter's
# logarithm is EXACT_STEP for an exact law, and SIMULATED_STEP for a simulated one.
SLOPE_DRAWS, EXACT_STEP, SIMULATED_STEP = 2 * CHUNK, 1e-3, 0.02
# The step for a CV is this many times as long. Changing a law's shape changes which random numbers
# a simulation uses, which makes the difference noisier.
SHAPE_STEPS = 6
PHASES = 24  # parts of a trend's cycle, each with a prediction of its own
# A queue forgets its empty start within about 1 / (1 − load)² customers. A run counts as settled if
# it has at least this many times as many.
RELAXATIONS = 30
# An elasticity is reported only if it is finite at this share of the draws, or more.
MIN_FINITE_SHARE = 0.5
MIN_VARIANCE = 1e-24  # a smaller relative variance counts as none, and is not shared out


def predict(
    result: Findings,
    family: Model | None,
    function: Function,
    scale: Mapping[str, float] | None,
    given: Mapping[str, Any] | None,
    seed: int,
    title: str = "The prediction",
    is_brief: bool = False,
) -> Prediction:
    """Summarise `function` of the queue over the posterior, as `FitResult.predict` describes.

    A prediction that `is_brief` simulates fewer draws, and has neither elasticities nor a curve.
    """
    if not callable(function):
        raise InputError("predict takes a function of the queue, as in lambda queue: queue.load")
    seed = checked_seed(seed)
    with searching():
        all_draws = scenario_of(result, family, scale, given)
        if scale or given:
            refuse_impossible(all_draws)
        scenario, names = (
            all_draws.thinned(EXACT_DRAWS),
            [] if is_brief else all_draws.model.parameters,
        )
        exact = None
        if all_draws.times is None:
            exact = exact_values(function, _joined(scenario, _moved(scenario, names, EXACT_STEP)))
        fields: dict[str, Any] = {}
        if exact:
            (values, moved), warnings = np.split(exact[0], [scenario.size]), exact[1]
            notes, step = ["The law is exact, at each of the posterior's draws."], EXACT_STEP
        else:
            scenario = all_draws.thinned(SIMULATED_DRAWS // (2 if is_brief else 1))
            effort, step = Effort.of(scenario, _customers_seen(result)), SIMULATED_STEP
            values, moved, fields = _simulated(function, scenario, names, effort, seed)
            warnings, notes = _simulation_remarks(result, scenario, effort)
        if np.isnan(values).mean() > LEVELS[0]:
            raise InputError(
                f"{np.isnan(values).mean():.0%} of the draws give no number: their parameters are "
                "impossible, or a run holds no such period"
            )
        elasticities = _elasticities(moved, names, step)
        fields |= _uncertainty(result, scenario, elasticities, notes)
        unstable = float(all_draws.unstable.mean())
        return Prediction(
            *_summary(values),
            unstable=unstable,
            elasticities=elasticities,
            title=title,
            unit=result.unit,
            warnings=[*_fit_warnings(result), *_unstable_warnings(unstable), *warnings],
            assumptions=notes + _scope(result, given or {}),
            **fields,
        )


def _simulated(
    function: Function, scenario: Scenario, names: list[str], effort: Effort, seed: int
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Simulate `function` at the scenario's draws, and at the `_moved` draws for elasticities.

    Return both arrays of values, and a dictionary with the prediction's `simulation_sd` and any
    `curve`. `names` lists the parameters to move. If it is empty, only the first array is filled.
    """
    phases = PHASES if scenario.times is not None and names else 0
    simulated, fields = simulated_values(function, scenario, effort, seed, phases), {}
    if not names:
        return simulated.whole, simulated.whole[:0], {}
    # The two sides of a difference share their random numbers. The last chunk repeats the draw with
    # the median load, so its scatter is the simulation's own error.
    usual = np.full(CHUNK, np.argsort(scenario.loads)[scenario.size // 2])
    more = _joined(_moved(scenario, names, SIMULATED_STEP), scenario.take(usual))
    streams = np.arange(more.size // CHUNK) % (SLOPE_DRAWS // CHUNK)
    moved, repeats = np.split(
        simulated_values(function, more, effort, seed, 0, streams).whole, [-CHUNK]
    )
    fields["simulation_sd"] = _summary(repeats)[1]
    if scenario.times is not None:
        middle, _, low, high = np.array(
            [_summary(phase_values) for phase_values in simulated.by_phase.T]
        ).T.tolist()
        times = scenario.times[-1] * (np.arange(PHASES) + 0.5) / PHASES
        fields["curve"] = {"time": times.tolist(), "estimate": middle, "low": low, "high": high}  # type: ignore[assignment]
    return simulated.whole, moved, fields


def _moved(scenario: Scenario, names: list[str], step: float) -> Scenario:
    """Return `SLOPE_DRAWS` draws with each named parameter scaled by e^step and e^−step in turn.

    The draws are in the order of a flattened (names, 2, SLOPE_DRAWS) array.
    """
    subset = scenario.take(np.linspace(0, scenario.size - 1, SLOPE_DRAWS).astype(int))
    parts = [
        subset.changed(name, subset.values[name] * np.exp(sign * _step_of(name, step)))
        for name in names
        for sign in (1, -1)
    ]
    return _joined(subset.take(slice(0)), *parts)


def _step_of(name: str, step: float) -> float:
    return step * SHAPE_STEPS if name in ("service_cv", "gap_cv", "warmup_cv") else step


def _joined(*parts: Scenario) -> Scenario:
    """Concatenate the draws of several scenarios of one model."""
    first = parts[0]
    values = {name: np.concatenate([part.values[name] for part in parts]) for name in first.values}
    factors = [part.factors for part in parts if part.factors is not None]
    return first._replace(values=values, factors=np.concatenate(factors) if factors else None)


def _elasticities(moved: np.ndarray, names: list[str], step: float) -> dict[str, Estimate]:
    """Return each parameter's elasticity, by central differences at the `_moved` draws."""
    elasticities = {}
    for name, (up, down) in zip(names, moved.reshape(len(names), 2, SLOPE_DRAWS), strict=True):
        slopes = np.log(up / down) / (2 * _step_of(name, step))
        if np.isfinite(slopes).mean() >= MIN_FINITE_SHARE:
            elasticities[name] = Estimate(*_summary(slopes[np.isfinite(slopes)]))
    return elasticities


def _summary(values: np.ndarray) -> tuple[float, float, float, float]:
    """Return the median, the sd of the finite values, and the ends of a 95% interval.

    The k-th of n sorted values is the k / (n + 1) quantile (Weibull's plotting position), which
    keeps the interval's coverage at 95% with few draws.
    """
    values = np.sort(values[~np.isnan(values)])
    if not values.size:
        return np.nan, np.nan, np.nan, np.nan
    places = np.clip(LEVELS * (values.size + 1) - 1, 0, values.size - 1)
    below, above = values[np.floor(places).astype(int)], values[np.ceil(places).astype(int)]
    low, median, high = np.where(
        np.isfinite(above), below + (above - below) * (places % 1), above
    ).tolist()
    finite = values[np.isfinite(values)]
    return median, float(finite.std()) if finite.size else np.inf, low, high


def _uncertainty(
    result: Findings, scenario: Scenario, elasticities: Mapping[str, Estimate], notes: list[str]
) -> dict[str, Any]:
    """Return the prediction's fields `uncertainty` and `periods_to_halve`, and add to `notes`.

    By the delta method, a parameter's share of the variance is proportional to the square of its
    elasticity times its relative posterior sd. Correlations are ignored.
    """
    parts = {}
    for name, elasticity in elasticities.items():
        low, high = np.quantile(scenario.values[name], [0.16, 0.84])
        parts[name] = (elasticity.estimate * (high - low) / (abs(high) + abs(low) + 1e-300)) ** 2
    if not (total := sum(parts.values())) > MIN_VARIANCE:
        return {}
    name, count = max(parts, key=parts.__getitem__), max(result.counts.values())
    # An sd usually falls as 1/√n, so halving it takes 3n more periods. That of a parameter which
    # the shortest period fixes, such as a noiseless duration, falls as 1/n and takes n more.
    edge, noun = scenario.model.edge, "rows" if result.measurement.get("rows") else "periods"
    is_edge = (
        edge
        and edge.name == name
        and "noise" not in result.parameters
        and "bin" not in result.counts
    )
    more = (
        None if name in result.unidentified else int(float(f"{count * (1 if is_edge else 3):.2g}"))
    )
    remedy = (
        f"About {more:,} more {'bins' if 'bin' in result.counts else noun} would halve it."
        if more
        else "More data of this kind will not mend that."
    )
    notes.append(f"The uncertainty of the {name} matters most. {remedy}")
    shares = {key: float(part / total) for key, part in parts.items()}
    return {"uncertainty": shares, "periods_to_halve": more}


def _customers_seen(result: Findings) -> float:
    events = result.derived.get("events")
    return events.estimate if events else max(result.counts.values())


def _simulation_remarks(
    result: Findings, scenario: Scenario, effort: Effort
) -> tuple[list[str], list[str]]:
    """Return the warnings and the assumptions of a simulated prediction."""
    note = (
        f"Each of {scenario.size} draws was simulated for {effort.customers:,} customers, and the "
        "interval includes that error."
    )
    notes, loads = [note], scenario.loads
    if scenario.times is not None:
        is_cycle = len(result.measurement.get("periods", [])) == len(result.options["trend"])
        stretch = "its cycle" if is_cycle else "the record, which is repeated end to end"
        notes.append(f"The rate varies as it was fitted, and the value is that over {stretch}.")
    if scenario.factors is not None and not scenario.factors.all():
        notes.append("Nobody comes at the times that the data does not cover.")
    is_slow = (loads < 1) & ((1 - loads) ** 2 * effort.customers < RELAXATIONS)
    if not scenario.model.line_servers or is_slow.mean() <= LEVELS[0]:
        return [], notes
    warning = (
        f"{is_slow.mean():.0%} of the draws have a load so near 1 that a run does not settle, so "
        "the longest waits are too short."
    )
    return [warning], notes


def _fit_warnings(result: Findings) -> list[str]:
    """Return warnings on those flaws of the fit that carry over to a prediction."""
    warnings = [] if result.converged else ["The fit did not converge, so do not trust this."]
    if result.fit_p_value is not None and result.fit_p_value < POOR_FIT:
        warnings.append(
            f"The model does not fit the data (p = {result.fit_p_value:.2g}), so this may mislead."
        )
    if result.unidentified:
        warnings.append(
            f"The data cannot fix {', '.join(result.unidentified)}, so this may rest on the priors."
        )
    if count := result.measurement.get("gave_up"):
        warnings.append(
            f"The model leaves out the {count:,} who gave up, and assumes that nobody does."
        )
    return warnings


def _unstable_warnings(share: float) -> list[str]:
    if not share:
        return []
    percent = f"{share:.0%}" if share >= 0.02 else f"{share:.2%}"
    return [
        f"In {percent} of the draws the load is 1 or more, so that the line grows without end. "
        "Their waits count as infinite."
    ]


def _scope(result: Findings, given: Mapping[str, Any]) -> list[str]:
    """Say which covariates or varying parameters were held at a typical value."""
    effects = result.measurement.get("covariate_means", {})
    notes = []
    if left := [name for key in effects if (name := key.removeprefix("rate_effect_")) not in given]:
        notes.append(
            f"The covariates stand at their means, unless they are set: {', '.join(left)}."
        )
    if name := result.options.get("vary"):
        notes.append(f"The {name} is the median of the records'.")
    return notes
