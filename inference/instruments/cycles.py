"""Simulate a queue's true busy and idle periods, for an instrument to record."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..common.errors import InputError
from ..models.kinds import is_vector
from ..models.model import Model, Values
from ..runtime.programs import compiled
from .instrument import Cycles, Instrument

CHUNK = 2**15  # periods in one call of the simulator
MAX_RUN = 2**27  # customers in one run with a trend
# A trend: an array of times, and the factor by which the rate is multiplied at each.
RateCurve = tuple[np.ndarray, np.ndarray]


def simulate_cycles(
    instrument: Instrument, values: Values, seed: int, chunk: int, max_customers: int
) -> tuple[Cycles, float]:
    """Return `CHUNK` cycles, and the share whose busy period was cut off at `max_customers`.

    Those busy periods get the length 1e100.
    """
    words = np.array([seed % 2**32, chunk], np.uint32)
    model, queue_values = _queue_to_simulate(instrument, values)
    trace = jax.device_get(_simulate(model, max_customers, queue_values, words))
    busy = np.where(trace.complete, trace.busy, 1e100)
    return Cycles(busy, trace.idle, trace.customers), 1 - trace.complete.mean()


def simulate_run(
    instrument: Instrument, values: Values, curve: RateCurve, seed: int, turn: int
) -> tuple[Cycles, float]:
    """Return the cycles that begin within a curve's times, and the start of the first.

    The queue is empty at the curve's first time.
    """
    (times, factors), (model, queue_values) = curve, _queue_to_simulate(instrument, values)
    words = np.array([seed % 2**32, turn], np.uint32)
    expected = float(model.traffic(queue_values)[0] * np.trapezoid(factors, times))
    count = 1 << int(1.2 * expected + 200).bit_length()
    # After the curve's end the factor is 1, so that arrivals go on and the last cycle ends.
    after = np.append(times, times[-1] + 1e-6 * np.ptp(times)) - times[0], np.append(factors, 1.0)
    while count <= MAX_RUN:
        run = jax.device_get(_run(model, count, queue_values, after, words))
        starts, ends, customers = periods_of_run(model, run)
        if (size := starts.searchsorted(np.ptp(times))) < starts.size:
            cycles = Cycles(
                (ends - starts)[:size], (starts[1:] - ends[:-1])[:size], customers[:size]
            )
            return cycles, times[0] + starts[0]
        count *= 4
    raise InputError("at these parameters a run with this trend holds too many customers")


def periods_of_run(model: Model, run: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the start, the end and the customers of each whole busy period of one run."""
    reach = np.maximum.accumulate(run.arrival + run.wait + run.service)
    heads = np.flatnonzero(np.append(True, run.arrival[1:] > reach[:-1]))
    starts, ends, customers = run.arrival[heads[:-1]], reach[heads[1:] - 1], np.diff(heads)
    counted = customers >= model.options.get("order", 1)
    # Unless the model has busy periods of length 0, such a period is a lost arrival.
    counted &= (ends > starts) | model.has_empty_periods
    return starts[counted], ends[counted], customers[counted]


def _queue_to_simulate(instrument: Instrument, values: Values) -> tuple[Model, dict[str, Any]]:
    """Return the model and its values, after any effect that changes the process itself."""
    model, values = instrument.model, {**values, **instrument.held}
    for effect in instrument.effects:
        model, values = effect.simulated(model, values)
    vectors = {name: value for name, value in values.items() if is_vector(name)}
    return model, {name: float(values[name]) for name in model.parameters} | vectors


@compiled(constants=2)
def _simulate(model: Model, max_customers: int, values: Values, words: Array) -> Any:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return model.build(values).simulate(key, CHUNK, max_customers=max_customers)


@compiled(constants=2)
def _run(model: Model, count: int, values: Values, curve: RateCurve, words: Array) -> Any:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return model.build(values).simulate_customers(key, count, trend=curve)
