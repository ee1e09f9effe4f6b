"""Fits of varied records still give what release 24f6499 gave."""

import json
from pathlib import Path

import numpy as np
import pytest
from comparisons import slow_but
from scipy import stats
from varied import KINDS, STORED_SEEDS

from jaxq.inference import fit

STORED = json.loads(Path(__file__).with_name("stored_fits.json").read_text())
QUICK = ("exact", "noisy", "coarse step", "stray", "counter")
# The release took a counter's cycles in a few bins, and let Ferreira's atom at 0 reach halfway to
# the next length. Both lost a little, so these estimates have moved by up to so many sd.
CORRECTED = {"counter": 0.25, "Ferreira": 0.25}


def assert_as_stored(name, results):
    rows = [row for row in STORED if row["kind"] == name]
    for row, result in zip(rows, results, strict=True):
        assert result.counts == row["counts"]
        estimates = result.parameters | result.derived
        assert estimates.keys() == row["estimates"].keys()
        for quantity, (estimate, sd, low, high) in row["estimates"].items():
            one = estimates[quantity]
            assert [one.estimate, one.low, one.high] == pytest.approx(
                [estimate, low, high], abs=CORRECTED.get(name, 0.1) * sd, rel=1e-7
            ), (row["seed"], quantity)
        assert result.fit_p_value == pytest.approx(row["fit_p_value"], abs=0.05)
        assert [result.measurement[key] for key in ("noise", "strays")] == [
            row["noise"],
            row["strays"],
        ]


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
