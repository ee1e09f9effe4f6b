"""Fits of varied records still give what release 24f6499 gave."""

import numpy as np
import pytest
from comparisons import slow_but
from scipy import stats
from stored import assert_as_stored
from varied import KINDS, STORED_SEEDS

from jaxq.inference import fit

QUICK = ("exact", "noisy", "coarse step", "stray", "counter")


@pytest.mark.parametrize("name", slow_but(KINDS, *QUICK))
def test_a_single_fit_is_as_stored(name):
    kind = KINDS[name]
    _, records = kind.records(STORED_SEEDS)
    assert_as_stored(name, [fit(one, kind.model, method="map", **kind.options) for one in records])


def test_a_counters_corrected_fit_is_the_closed_form():
    """With a flat prior, the dead time lies below the shortest cycle by a Lomax variable."""
    for record in KINDS["counter"].records(STORED_SEEDS)[1]:
        cycles, found = record.cycle, fit(record, "M/D/1/1", method="map").parameters
        live, levels = np.sum(cycles - cycles.min()), [0.5, 0.025, 0.975]
        rates = stats.gamma(cycles.size - 1, scale=1 / live).ppf(levels)
        below = stats.lomax(cycles.size - 1, scale=live / cycles.size).isf(levels)
        for one, expected in ((found["rate"], rates), (found["duration"], cycles.min() - below)):
            assert [one.estimate, one.low, one.high] == pytest.approx(expected, abs=0.1 * one.sd)
