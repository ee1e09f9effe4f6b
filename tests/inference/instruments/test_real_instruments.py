"""Real event times, through instruments that are imposed on them or that they came through."""

import numpy as np
import physical
import pytest

from jaxq.inference import compare, fit, read_periods

pytestmark = pytest.mark.slow
RATE = 0.52628  # of all the gamma rays


def through(kind, times, dead):
    if kind == "sampled":
        return read_periods(
            physical.trace(times, times + dead, 0.5, times[-1]), sample_interval=0.5
        )
    if kind == "paralysable":
        return read_periods({"time": physical.blobs(times, times + dead)[0]}, recorded=True)
    tags = [times[0]]
    for time in times:
        tags += [time] if time >= tags[-1] + dead else []
    return read_periods({"time": tags}, recorded=True)


@pytest.mark.parametrize(
    ("kind", "model"), [("sampled", "M/D/inf"), ("paralysable", "M/D/inf"), ("other", "M/D/1/1")]
)
def test_gamma_rays_keep_their_rate(real_data, kind, model):
    times = np.loadtxt(real_data / "gamma_times.dat", delimiter=",", usecols=1)
    result = fit(through(kind, times, 1.005), model, method="map")
    print(result)
    assert result.converged
    assert abs(result.parameters["rate"].estimate - RATE) < 3 * result.parameters["rate"].sd < 0.03
    assert result.fit_p_value > 1e-3


def test_nustar_is_not_paralysable(real_data):
    periods = read_periods(real_data / "nustar_times.csv", recorded=True)
    found = compare(periods, ["M/Gamma/1/1", "M/D/inf"])
    assert found.best == "M/Gamma/1/1"
    assert found.results[0].parameters["service_mean"].estimate == pytest.approx(0.0025, rel=0.1)
