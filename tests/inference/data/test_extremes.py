"""Clean data hardly ever has values that stand apart."""

import numpy as np
import pytest

from jaxq.inference.data.extremes import count_long, count_short, count_wild, far_values
from jaxq.inference.data.rows import Rows

LAWS = {
    "exponential": lambda rng, shape: rng.exponential(1, shape),
    "log-normal": lambda rng, shape: rng.lognormal(0, 0.7, shape),
    "rounded": lambda rng, shape: np.round(rng.exponential(3, shape)),
    "mostly an atom": lambda rng, shape: np.maximum(rng.exponential(0.3, shape), 1),
}


def rows_of(lengths):
    return Rows.of("busy", lengths, np.zeros(lengths.shape, bool))


@pytest.mark.parametrize("size", [12, 200])
@pytest.mark.parametrize("law", LAWS)
def test_false_alarms_are_rare_and_a_wild_length_is_found(law, size):
    lengths = LAWS[law](np.random.default_rng(0), (4000, size))
    with np.errstate(all="ignore"):
        rows = rows_of(lengths.copy())
        assert np.mean(count_wild(rows) > 0) < 0.001
        assert np.mean(count_short(rows, has_edge=False) > 0) < 0.02
        lengths[:, 0] = 1e9
        assert np.mean(count_wild(rows_of(lengths)) == 1) > 0.98


def test_suspects_come_as_often_as_renyis_law_says():
    """A spacing over the mean of ten others has Fisher's law with 2 and 20 degrees of freedom."""
    rows = rows_of(np.random.default_rng(0).exponential(1, (100_000, 30)))
    assert np.mean(count_long(rows) > 0) == pytest.approx(5 * 2.2**-10, rel=0.25)


def test_a_covariates_placeholders_are_far_and_its_doses_are_not():
    values = np.random.default_rng(0).normal(20, 5, 300)
    assert not far_values(values).any()
    values[[3, 4, 8]] = -9999, -9999, 999
    assert np.flatnonzero(far_values(values)).tolist() == [3, 4, 8]
    assert not far_values(np.repeat([0.0, 1, 10, 100], 50)).any()
