"""Turn a result's posterior draws into a batch of queues, with some parameters scaled or set."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxq

from ...common.errors import InputError, as_input_error, finite
from ...models import free_service
from ...models.kendall import Kendall, checked_servers, checked_value
from ...models.logs import ByRows
from ...models.model import Model
from ..findings import Findings
from ..predictive import model_of

POINTS_PER_PERIOD, MIN_POINTS, MAX_POINTS = 48, 100, 500  # of the rate's curve over one cycle


class Scenario(NamedTuple):
    """A model with draws of its parameters. Every array but `times` has a first axis of draws."""

    model: Model
    values: dict[str, np.ndarray]
    # With a trend: the times of one cycle from 0, and the rate's factor at each.
    times: np.ndarray | None = None
    factors: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.values[self.model.parameters[0]])

    def take(self, draws: Any) -> "Scenario":
        values = {name: column[draws] for name, column in self.values.items()}
        return self._replace(
            values=values, factors=None if self.factors is None else self.factors[draws]
        )

    def thinned(self, count: int) -> "Scenario":
        """Return at most `count` evenly spaced draws."""
        return self.take(np.linspace(0, self.size - 1, min(count, self.size)).astype(int))

    def changed(self, name: str, values: Any) -> "Scenario":
        """Return a copy with one parameter set to `values`.

        If it is a batch size's probability, the other sizes' are rescaled so that all sum to 1. A
        free-form service law is adjusted to a new mean or CV.
        """
        new = self.values | {name: np.broadcast_to(values, self.size).astype(float)}
        if name in (simplex := self.model.simplex) and len(simplex) > 1:
            rest = (1 - new[name]) / (1 - self.values[name]).clip(1e-300)
            new |= {sibling: self.values[sibling] * rest for sibling in simplex if sibling != name}
        if self.model.has_free_service and name in ("service_mean", "service_cv"):
            new |= free_service.matched(new)
        return self._replace(values=new)

    @property
    def loads(self) -> np.ndarray:
        return np.broadcast_to(self.model.traffic(self.values)[1], self.size)

    @property
    def unstable(self) -> np.ndarray:
        """Flag the draws whose waiting line grows without end."""
        return (self.loads >= 1) & bool(self.model.line_servers)

    def queue(self) -> jaxq.Queue:
        """Build the batch in one compiled call, which checks no value."""
        return _build(self.model, self.values)


def build(model: Model, values: Mapping[str, Any]) -> jaxq.Queue:
    """Build a batch of queues. A user's own model is mapped with `vmap`, so need not broadcast."""
    return model.build(values) if isinstance(model, Kendall) else jax.vmap(model.build)(values)


_build = jax.jit(build, static_argnums=0)


def scenario_of(
    result: Findings,
    family: Model | None,
    scale: Mapping[str, float] | None = None,
    set: Mapping[str, float | str] | None = None,
) -> Scenario:
    """Return a result's draws, with the changes that `scale` and `set` ask for."""
    scaled, given = dict(scale or {}), dict(set or {})
    if both := sorted(scaled.keys() & given.keys()):
        raise InputError(f"{both[0]} is both scaled and set; choose one")
    scenario = _fitted(result, family)
    if "servers" in given:
        scenario = scenario._replace(model=_with_servers(scenario.model, given.pop("servers")))
    for name in [name for name in given if f"rate_effect_{name}" in result.parameters]:
        effect = f"rate_effect_{name}"
        offset = finite(name, given.pop(name)) - result.measurement["covariate_means"][effect]
        scenario = scenario.changed(
            "rate", scenario.values["rate"] * np.exp(scenario.values[effect] * offset)
        )
    for name in (*scaled, *given):
        if name not in scenario.model.parameters:
            known = ", ".join(scenario.model.parameters)
            raise InputError(
                f"cannot change {name!r}; {result.model} has {known}, and servers can be set"
            )
    for name, factor in scaled.items():
        if not finite(f"the scale of {name}", factor) > 0:
            raise InputError(f"the scale of {name} must be positive, got {factor}")
        scenario = scenario.changed(name, scenario.values[name] * float(factor))
    for name, value in given.items():
        scenario = scenario.changed(
            name, (checked_value if isinstance(scenario.model, Kendall) else finite)(name, value)
        )
    return scenario


def refuse_impossible(scenario: Scenario) -> None:
    """Let the queue's own checks name what is wrong with changed parameters."""
    with as_input_error():
        scenario.model.build({name: draws[0] for name, draws in scenario.values.items()})


def _fitted(result: Findings, family: Model | None) -> Scenario:
    """Return the draws as they were fitted, with any trend resampled over one cycle."""
    model, curves = model_of(result, family), result._curve_draws
    if not result.draws:
        raise InputError("this result holds no draws; open its whole folder, or fit it with `fit`")
    count = next(iter(result.draws.values())).size
    rows = curves.get("row", np.arange(count))
    values = {
        name: np.full(rows.size, fitted.estimate, float)
        for name, fitted in result.parameters.items()
    }
    values |= {name: np.ravel(draws)[rows] for name, draws in result.draws.items()}
    if model.has_free_service:
        humps = (free_service.PLACES, free_service.WIDTHS, free_service.WEIGHTS)
        values |= {name: np.broadcast_to(curves[name], curves[humps[-1]].shape) for name in humps}
        values |= free_service.matched(values)
    scenario = Scenario(model.real if isinstance(model, ByRows) else model, values)
    if "time" not in curves:
        return scenario
    # Periodic trends are taken over their longest period, and any other over the whole record.
    times, periods = curves["time"] - curves["time"][0], result.measurement.get("periods", [])
    is_periodic = periods and len(periods) == len(result.options["trend"])
    span = min(max(periods), times[-1]) if is_periodic else times[-1]
    count = POINTS_PER_PERIOD * span / min(periods) if periods else MIN_POINTS
    grid = np.linspace(
        0, span, int(np.clip(math.ceil(count), MIN_POINTS, max(times.size, MAX_POINTS)))
    )
    places = grid
    if is_periodic and span == max(periods):  # so that a daily cycle starts at midnight
        places = (grid - curves["time"][0] % min(periods)) % span
    rates = np.array([np.interp(places, times, curve) for curve in curves["rate"]])
    # Nobody comes at a time at which the record was never open, such as the night.
    is_open = np.interp(places, times, curves.get("watched", 1 + 0 * times)) > 0
    rates = rates * is_open
    means = np.trapezoid(rates, grid) / np.trapezoid(1.0 * is_open, grid)
    return scenario._replace(
        values=values | {"rate": means}, times=grid, factors=rates / means[:, None]
    )


def _with_servers(model: Model, servers: Any) -> Model:
    text = f"{servers:g}" if isinstance(servers, float) else str(servers)
    if type(model) is not Kendall:
        raise InputError("only a model in Kendall's notation can be given other servers")
    changed = replace(model, servers=checked_servers("servers", text))
    return Kendall.parse(str(changed))
