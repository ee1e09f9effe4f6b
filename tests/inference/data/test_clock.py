"""A folded clock counts time as a fine unfolded grid does."""

import numpy as np
import pytest

from jaxq.inference import InputError, Periods
from jaxq.inference.data.applying import make_request
from jaxq.inference.data.clock import Clock
from jaxq.inference.data.timeline import timeline_of


def clock_for(trend, cycles):
    request = make_request(Periods(cycle=cycles), "M/D/1/1", "map", {"trend": trend})
    return Clock.of(request, timeline_of(request.periods))


@pytest.mark.parametrize(
    ("trend", "is_folded"),
    [
        ("linear", False),
        ("periodic:0.7", True),
        (["periodic:0.25", "linear"], True),
        (["periodic:2", "periodic:14"], True),
        (["periodic:20", "periodic:33"], False),
    ],
)
def test_time_by_slot_and_integrals(trend, is_folded):
    rng = np.random.default_rng(0)
    cycles = rng.exponential(2, 60)
    clock, ends = clock_for(trend, cycles), np.cumsum(cycles)
    assert (clock.cycles > 1) == is_folded
    starts, classes = ends - cycles * rng.uniform(size=60), rng.integers(0, 3, 60)
    times = np.linspace(starts, ends, 40_001).T
    slots, widths = clock.slot((times[:, 1:] + times[:, :-1]) / 2), np.diff(times)
    expected = np.zeros((3, slots.max() + 2))
    np.add.at(expected, (classes[:, None], slots), widths)
    found, (own, slot, time) = 0 * expected, clock.time_by_slot(classes, starts, ends)
    found[own, slot] = time
    np.testing.assert_allclose(found, expected, atol=3e-3)
    assert time.sum() == pytest.approx(np.sum(ends - starts))
    values, used = rng.uniform(1, 2, slots.max() + 2), np.unique(slot)
    integrals = clock.integrals(used, values[used], starts, ends)
    np.testing.assert_allclose(integrals, np.sum(values[slots] * widths, 1), rtol=2e-3)


def test_the_slots_do_not_grow_with_the_cycles():
    cycles = np.random.default_rng(0).exponential(1e4, 1000)
    clock, ends = clock_for("periodic:0.033", cycles), np.cumsum(cycles)
    assert clock.time_by_slot(np.zeros(1000, int), ends - cycles, ends)[1].size == 144
    with pytest.raises(InputError, match="too short for this record"):
        clock_for(["periodic:0.033", "periodic:0.05"], cycles)
