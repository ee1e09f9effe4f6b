"""What release 24f6499 gave for the records in `varied.py`."""

import json
import math
from pathlib import Path

import pytest
from varied import KINDS, STORED_SEEDS

from jaxq.inference.estimate.checks.verdict import joint_p_value

STORED = json.loads(Path(__file__).with_name("stored_fits.json").read_text())
# The release took a counter's cycles in a few bins, and let Ferreira's atom at 0 reach halfway to
# the next length. Both lost a little, so these estimates have moved by up to so many sd.
CORRECTED = {"counter": 0.25, "Ferreira": 0.25}
RELEASED_TESTS = ("shape", "drift", "dependence")


def assert_as_stored(name, results):
    rows = [row for row in STORED if row["kind"] == name]
    _, records = KINDS[name].records(STORED_SEEDS)
    for row, record, result in zip(rows, records, results, strict=True):
        assert result.counts == row["counts"]
        estimates = result.parameters | result.derived
        assert estimates.keys() == row["estimates"].keys()
        for quantity, (estimate, sd, low, high) in row["estimates"].items():
            one = estimates[quantity]
            if quantity == "recorded_rate":  # the counted rate, where the release gave the model's
                factor = 1 / (record.cycle.mean() * estimate)
                estimate, low, high = factor * estimate, factor * low, factor * high
            assert [one.estimate, one.low, one.high] == pytest.approx(
                [estimate, low, high], abs=CORRECTED.get(name, 0.1) * sd, rel=1e-7
            ), (row["seed"], quantity)
        # The release had no test of the slope in its verdict.
        tests = {key: result.diagnostics.get(f"{key}_p_value", math.nan) for key in RELEASED_TESTS}
        assert joint_p_value(tests) == pytest.approx(row["fit_p_value"], abs=0.05)
        assert [result.measurement[key] for key in ("noise", "strays")] == [
            row["noise"],
            row["strays"],
        ]
