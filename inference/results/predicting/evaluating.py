"""A user's function of a queue at every draw: by its exact law, or else by simulation."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxq

from ...common.errors import InputError
from ...models.model import on_grids
from ...runtime.compiling import on_all_cores
from .scenario import Scenario
from .simulated import MAX_CYCLES, Runs, Sample, StandIn

Function = Callable[[Any], Any]
TOLERANCE = 1e-3  # of the grid solver, whose usual error is far smaller
CHUNK = 20  # draws in one call of the simulator
# The customers in a run: the lower number, if that is so many times those in the data.
OVERSAMPLING, CUSTOMERS = 10, (80_000, 200_000)
MAX_CUSTOMERS = 2_000_000  # which a trend's cycle may call for
MIN_CYCLES = 3
METHODS = {
    "wait": "waiting_time",
    "queue": "queue_length",
    "busy": "busy_period",
    "idle": "idle_period",
    "cycle": "cycle",
    "customers": "customers_served",
}


class Effort(NamedTuple):
    """How long each draw is simulated."""

    customers: int
    cycles: int  # of a trend

    @classmethod
    def of(cls, scenario: Scenario, seen: float) -> "Effort":
        """`seen` is the number of customers behind the fit."""
        customers = CUSTOMERS[0] if OVERSAMPLING * seen <= CUSTOMERS[0] else CUSTOMERS[1]
        if scenario.times is None or scenario.factors is None:
            return cls(customers, 0)
        each = scenario.model.traffic(scenario.values)[0] * np.trapezoid(
            scenario.factors, scenario.times
        )
        cycles = int(np.clip(customers / np.median(each), MIN_CYCLES, MAX_CYCLES))
        # Even the draw with the highest rate must get through two cycles.
        needed = max(cycles * np.median(each), 2.2 * each.max(), 2000)
        if needed > MAX_CUSTOMERS:
            raise InputError(
                f"one cycle of the trend holds {np.median(each):.2g} customers, too many to "
                "simulate; set the rate of the time that matters in a fit without the trend"
            )
        return cls(1000 * math.ceil(needed / 1000), cycles)


class Values(NamedTuple):
    """With an entry for each draw."""

    whole: np.ndarray
    by_phase: np.ndarray  # (draws, phases)


def exact_values(function: Function, scenario: Scenario) -> tuple[np.ndarray, list[str]] | None:
    """Return the values and any doubts of the solver, or None if a law has no formula."""
    stable = np.flatnonzero(~scenario.unstable)
    values = np.zeros(scenario.size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxq.AccuracyWarning)
        try:
            if stable.size:
                values[stable] = _checked(
                    function, _Exact(scenario.take(stable).queue()), stable.size
                )
        except NotImplementedError:
            return None
    doubts = [str(one.message) for one in caught if one.category is jaxq.AccuracyWarning]
    return _with_unstable(function, scenario, values), doubts[:1]


def simulated_values(
    function: Function,
    scenario: Scenario,
    effort: Effort,
    seed: int,
    phases: int = 0,
    streams: Any = None,
) -> Values:
    """Simulate chunks of draws. Those with equal `streams` share their random numbers."""
    edges = np.linspace(0, 1, phases + 1).tolist()
    parts = [(0.0, 1.0), *itertools.pairwise(edges)]
    chunks = np.arange(-(-scenario.size // CHUNK) * CHUNK).reshape(-1, CHUNK) % scenario.size

    def work(number: int) -> np.ndarray:
        stream = number if streams is None else streams[number]
        runs = Runs(scenario.take(chunks[number]), *effort, (seed, stream))
        return np.array([_checked(function, runs.queue(part), CHUNK) for part in parts]).T

    found = np.vstack(on_all_cores(work, range(len(chunks))))[: scenario.size]
    found = _with_unstable(function, scenario, found.T).T
    return Values(found[:, 0], found[:, 1:])


def _with_unstable(function: Function, scenario: Scenario, values: np.ndarray) -> np.ndarray:
    """Give the unstable draws, along a last axis, the values of a line that grows without end."""
    if not (unstable := scenario.unstable).any():
        return values
    own = scenario.take(unstable)

    def endless(kind: str) -> Any:
        if kind == "idle" and scenario.model.has_renewals:
            return own.queue().idle_period()
        return Sample([np.full(1, np.inf)] * own.size)

    values[..., unstable] = _checked(function, StandIn(own, endless), own.size)
    return values


def _checked(function: Function, queue: Any, size: int) -> np.ndarray:
    found = np.asarray(function(queue), float)
    if found.shape not in ((), (size,)):
        raise InputError(
            f"the function must return one number for each queue of the batch, the shape "
            f"{(size,)}; it returned {found.shape}"
        )
    return np.broadcast_to(found, size)


class _Exact:
    """A batch of queues that solves each law on grids, if they cover it."""

    def __init__(self, queue: jaxq.Queue) -> None:
        self._queue = queue

    def __getattr__(self, name: str) -> Any:
        if name not in METHODS.values():
            return getattr(self._queue, name)
        if not hasattr(self._queue, name):
            raise NotImplementedError

        def law(*arguments: Any, **keywords: Any) -> jaxq.Law:
            try:
                return getattr(on_grids(self._queue, TOLERANCE), name)(*arguments, **keywords)
            except ValueError:
                return getattr(self._queue, name)(*arguments, **keywords)

        return law
