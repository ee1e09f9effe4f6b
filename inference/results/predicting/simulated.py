"""Stand in for a queue that has no formula, with samples from one long run of each draw."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxq

from ...common.errors import InputError
from ...instruments.cycles import periods_of_run
from ...models.model import Model
from ...runtime.programs import compiled
from .scenario import Scenario, build

WARM_UP = 0.1  # the share of a run that is dropped, since it starts empty
MAX_CYCLES = 400  # of a trend, in one run


class Sample:
    """An empirical stand-in for a `jaxq.Law`, with simulated values for each member of a batch."""

    def __init__(self, rows: list[np.ndarray]) -> None:
        self._rows = rows

    def _each(self, statistic: Callable[[np.ndarray, Any], Any], argument: Any = 0.0) -> np.ndarray:
        """Return `statistic(row, argument)` for each member's values, or NaN where it has none."""
        pairs = zip(self._rows, np.broadcast_to(argument, len(self._rows)), strict=True)
        return np.array(
            [statistic(row, row_argument) if row.size else np.nan for row, row_argument in pairs]
        )

    def moment(self, r: int) -> np.ndarray:
        return self._each(lambda row, _: np.mean(row**r))

    @property
    def mean(self) -> np.ndarray:
        return self.moment(1)

    @property
    def variance(self) -> np.ndarray:
        return self._each(lambda row, _: row.var() if row[0] < np.inf else np.inf)

    def sf(self, value: Any) -> np.ndarray:
        return self._each(lambda row, limit: np.mean(row > limit), value)

    def log_sf(self, value: Any) -> np.ndarray:
        return np.log(self.sf(value))

    def cdf(self, value: Any) -> np.ndarray:
        return 1 - self.sf(value)

    def mass(self, value: Any) -> np.ndarray:
        return self._each(lambda row, point: np.mean(row == point), value)

    def icdf(self, q: Any) -> np.ndarray:
        return self._each(lambda row, level: np.quantile(row, level, method="inverted_cdf"), q)

    def __getattr__(self, name: str) -> Any:
        raise InputError(
            f"a simulated law has no {name}; use its mean, variance, moment, sf, cdf, mass or icdf"
        )


class StandIn:
    """A batch of queues whose laws are replaced by samples. All else is the queue's own."""

    def __init__(self, scenario: Scenario, sample: Callable[[str], Any]) -> None:
        self._scenario, self._sample = scenario, sample

    def waiting_time(self, of: str = "customer") -> Any:
        if of != "customer":
            raise InputError("a simulated wait is that of a customer")
        return self._sample("wait")

    def queue_length(self) -> Any:
        return self._sample("queue")

    def busy_period(self) -> Any:
        return self._sample("busy")

    def idle_period(self) -> Any:
        return self._sample("idle")

    def cycle(self) -> Any:
        return self._sample("cycle")

    def customers_served(self) -> Any:
        return self._sample("customers")

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._scenario.queue(), name)
        if (
            callable(attribute)
            and not hasattr(attribute, "log_prob")
            and self._scenario.times is not None
        ):
            raise InputError(f"{name} takes the rate as constant, but this fit has a trend")
        return attribute


class SimulatedRuns:
    """One run of each draw. With equal seeds, draws at one index have common random numbers."""

    def __init__(
        self, scenario: Scenario, customers: int, cycles: int, seed: tuple[int, int]
    ) -> None:
        self._scenario, trend = scenario, None
        if scenario.times is not None and scenario.factors is not None:
            starts = scenario.times[-1] * np.arange(cycles)[:, None]
            trend = (starts + scenario.times).ravel(), np.tile(scenario.factors, cycles)
            trend = np.maximum.accumulate(trend[0]), trend[1]
        words = np.array([seed[0] % 2**32, seed[1]], np.uint32)
        batch = jax.device_get(_run(scenario.model, customers, scenario.values, trend, words))
        self._runs, self._cycles = (
            [jaxq.Customers(*columns) for columns in zip(*batch, strict=True)],
            cycles,
        )
        self._marks: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}

    def queue(self, phases: tuple[float, float] = (0.0, 1.0)) -> StandIn:
        """Return the queue as it is for those who come in this part of a trend's cycle."""

        def sample(kind: str) -> Sample:
            if kind not in self._marks:
                self._marks[kind] = [self._steady(run, kind) for run in self._runs]
            if phases == (0, 1):
                return Sample([values for _, values in self._marks[kind]])
            return Sample(
                [values[(at >= phases[0]) & (at < phases[1])] for at, values in self._marks[kind]]
            )

        return StandIn(self._scenario, sample)

    def _steady(self, run: Any, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the phases and values of one `kind`, such as "wait", without the run's first part.

        With a trend, only whole cycles of it are kept, and a phase is the fraction of the cycle at
        which a value begins. With no trend, the phases are simply the times.
        """
        times, values = _marked(self._scenario.model, run, kind)
        low, high, span = WARM_UP * run.arrival[-1], math.inf, math.inf
        if self._scenario.times is not None:
            span = self._scenario.times[-1]
            whole = min(run.arrival[-1] // span, self._cycles)
            low, high = span * math.ceil(WARM_UP * whole), span * whole
        kept = slice(*times.searchsorted([low, high]))
        return times[kept] / span % 1 if span < math.inf else times[kept], values[kept]


def _marked(model: Model, run: Any, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return (start times, values) of one `kind` in a run, such as its waits or busy periods."""
    if kind == "wait":
        return run.arrival, run.wait
    if kind == "queue":  # arrivals find the same law of queue lengths as departures leave
        gone = np.sort(run.arrival + run.wait + run.service).searchsorted(run.arrival)
        return run.arrival, np.maximum(np.arange(gone.size) - gone, 0.0)
    starts, ends, customers = periods_of_run(model, run)
    values = {
        "busy": (ends - starts)[:-1],
        "idle": starts[1:] - ends[:-1],
        "cycle": np.diff(starts),
        "customers": 1.0 * customers[:-1],
    }
    return starts[:-1], values[kind]


@compiled(constants=2)
def _run(model: Model, customers: int, values: dict, trend: Any, words: jax.Array) -> Any:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return build(model, values).simulate_customers(key, customers, trend=trend)
