"""Evaluate a user's function of a queue at every draw: by its exact law, or else by simulation."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxq

from ...common.errors import InputError
from ...models.model import on_grids
from ...runtime.threads import on_all_cores
from .scenario import Scenario
from .simulated import MAX_CYCLES, Sample, SimulatedRuns, StandIn

Function = Callable[[Any], Any]
TOLERANCE = 1e-3  # of the grid solver, whose usual error is far smaller
CHUNK = 20  # draws in one call of the simulator
# A simulated run has CUSTOMERS[0] customers if that is at least OVERSAMPLING times the number in
# the data, and otherwise CUSTOMERS[1].
OVERSAMPLING, CUSTOMERS = 10, (80_000, 200_000)
MAX_CUSTOMERS = 2_000_000  # in a run, however many a trend's cycle calls for
MIN_CUSTOMERS = 2000  # in a run with a trend
MIN_CYCLES = 3  # a run at the median rate covers at least this many cycles of a trend
# A run has enough customers for this many cycles of a trend at the highest rate among the draws.
BUSIEST_CYCLES = 2.2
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
        """Choose the length of the runs. `seen` is the number of customers behind the fit."""
        customers = CUSTOMERS[0] if OVERSAMPLING * seen <= CUSTOMERS[0] else CUSTOMERS[1]
        if scenario.times is None or scenario.factors is None:
            return cls(customers, 0)
        per_cycle = scenario.model.traffic(scenario.values)[0] * np.trapezoid(
            scenario.factors, scenario.times
        )
        cycles = int(np.clip(customers / np.median(per_cycle), MIN_CYCLES, MAX_CYCLES))
        needed = max(cycles * np.median(per_cycle), BUSIEST_CYCLES * per_cycle.max(), MIN_CUSTOMERS)
        if needed > MAX_CUSTOMERS:
            raise InputError(
                f"one cycle of the trend holds {np.median(per_cycle):.2g} customers, too many to "
                "simulate; set the rate of the time that matters in a fit without the trend"
            )
        return cls(1000 * math.ceil(needed / 1000), cycles)


class DrawValues(NamedTuple):
    """A function's simulated values: over a whole run, and in each phase of a trend's cycle."""

    whole: np.ndarray  # (draws,)
    by_phase: np.ndarray  # (draws, phases)


def exact_values(function: Function, scenario: Scenario) -> tuple[np.ndarray, list[str]] | None:
    """Return the value at each draw and any solver warning, or None if a law has no formula."""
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
    messages = [
        str(warning.message) for warning in caught if warning.category is jaxq.AccuracyWarning
    ]
    return _with_unstable(function, scenario, values), messages[:1]


def simulated_values(
    function: Function,
    scenario: Scenario,
    effort: Effort,
    seed: int,
    phases: int = 0,
    streams: Any = None,
) -> DrawValues:
    """Simulate the queue at each draw, in chunks of `CHUNK` draws, and apply `function` to it.

    `phases` is the number of equal parts of a trend's cycle that get values of their own. `streams`
    numbers each chunk's random stream, so chunks with equal entries have common random numbers. By
    default, every chunk has its own stream.
    """
    edges = np.linspace(0, 1, phases + 1).tolist()
    parts = [(0.0, 1.0), *itertools.pairwise(edges)]
    chunks = np.arange(-(-scenario.size // CHUNK) * CHUNK).reshape(-1, CHUNK) % scenario.size

    def work(number: int) -> np.ndarray:
        stream = number if streams is None else streams[number]
        runs = SimulatedRuns(scenario.take(chunks[number]), *effort, (seed, stream))
        return np.array([_checked(function, runs.queue(part), CHUNK) for part in parts]).T

    values = np.vstack(on_all_cores(work, range(len(chunks))))[: scenario.size]
    values = _with_unstable(function, scenario, values.T).T
    return DrawValues(values[:, 0], values[:, 1:])


def _with_unstable(function: Function, scenario: Scenario, values: np.ndarray) -> np.ndarray:
    """Overwrite the `values` (..., draws) of the unstable draws, in place, and return the array.

    Their waiting line grows without end, so `function` gets a queue whose waits and busy periods
    are infinite.
    """
    if not (unstable := scenario.unstable).any():
        return values
    overloaded = scenario.take(unstable)

    def endless(kind: str) -> Any:
        if kind == "idle" and scenario.model.has_renewals:
            return overloaded.queue().idle_period()
        return Sample([np.full(1, np.inf)] * overloaded.size)

    values[..., unstable] = _checked(function, StandIn(overloaded, endless), overloaded.size)
    return values


def _checked(function: Function, queue: Any, size: int) -> np.ndarray:
    """Call the user's function on a batch of queues, and check that it gives a number for each."""
    values = np.asarray(function(queue), float)
    if values.shape not in ((), (size,)):
        raise InputError(
            f"the function must return one number for each queue of the batch, the shape "
            f"{(size,)}; it returned {values.shape}"
        )
    return np.broadcast_to(values, size)


class _Exact:
    """Wraps a batch of queues, so that each law uses the grid solver where that supports it."""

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
