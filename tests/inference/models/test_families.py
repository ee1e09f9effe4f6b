"""Every family in Kendall's notation can be fitted. `test_models.py` does so at length."""

import pytest
from families import FAMILIES, assert_recovers

from jaxq.inference import fit

# One for each law of service, each way to compute a busy period, and each option of a queue.
NAMES = (
    "Gamma/D/inf",
    "M/LogNormal/inf",
    "M/Weibull/inf",
    "M/D/1",
    "M/Gamma/1, batch 3",
    "M/Gamma/1, warmup M",
)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_small_fit_of_each_family(name):
    family = FAMILIES[name]
    result = fit(family.periods(1500), family.model, method="map", **family.shape)
    assert_recovers(result, family.truth, narrow=0.5)
