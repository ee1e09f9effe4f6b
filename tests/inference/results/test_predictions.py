"""Predictions from a fit, against closed forms and plain simulations."""

import json
import math

import numpy as np
import numpyro.distributions as dist
import physical
import pytest
from numpy.testing import assert_allclose
from places import SAVED

import jaxq
from jaxq.inference import InputError, fit, fit_many, load_result, read_periods
from jaxq.inference.cli import main


def log(rate, servers, high, seed=0, family="M", cv=1.0):
    return physical.log(np.random.default_rng(seed), rate, high, 1.0, cv, servers, family)


def mean_wait(queue):
    return queue.waiting_time().mean


def plain_wait(*arguments, **keywords):
    table = log(*arguments, **keywords)
    return np.mean(table["start"] - table["arrival"])


@pytest.fixture(scope="module")
def one_server():
    return fit(read_periods(log(0.6, 1, 3000), rows=True), "M/M/1", method="map")


def test_the_queue_has_a_member_for_each_draw(one_server):
    queue = one_server.queue()
    assert isinstance(queue, jaxq.MG1)
    assert_allclose(
        queue.load, (one_server.draws["rate"] * one_server.draws["service_mean"]).ravel()
    )
    with pytest.raises(TypeError, match=r"result\.predict"):
        jaxq.sensitivity(mean_wait, one_server)


def test_an_exact_prediction_and_its_elasticities(one_server):
    found = one_server.predict(mean_wait, {"rate": 1.2})
    mean, load = (
        one_server.draws["service_mean"],
        1.2 * one_server.draws["rate"] * one_server.draws["service_mean"],
    )
    expected = np.quantile(mean * load / (1 - load), [0.025, 0.5, 0.975])
    assert_allclose([found.low, found.estimate, found.high], expected, rtol=0.01)
    by_rate, by_mean = (one.estimate for one in found.elasticities.values())
    assert by_rate == pytest.approx(np.median(1 / (1 - load)), rel=0.05)
    assert by_mean - by_rate == pytest.approx(1, abs=1e-4)
    assert (found.unstable, found.simulation_sd) == (0, 0)
    assert max(found.uncertainty, key=found.uncertainty.get) == "service_mean"
    assert found.periods_to_halve == pytest.approx(3 * one_server.counts["busy"], rel=0.05)


def test_unstable_draws_are_counted(one_server):
    loads = one_server.queue().load
    factor = 1 / float(np.quantile(loads, 0.8))
    found = one_server.predict(mean_wait, {"rate": factor})
    assert found.unstable == pytest.approx(0.2, abs=0.002)
    assert found.estimate < found.high == math.inf
    assert "grows without end" in found.warnings[0]
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["high"] > 1e300
    hopeless = one_server.predict(lambda queue: queue.waiting_time().sf(5.0), {"rate": 3})
    assert (hopeless.unstable, hopeless.estimate) == (1, 1)


def test_other_servers(one_server):
    found = one_server.predict(mean_wait, set={"servers": 2, "rate": 1.0, "service_mean": 1.0})
    assert found.estimate == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"scale": {"speed": 2}}, "cannot change 'speed'"),
        ({"scale": {"rate": -1}}, "must be positive"),
        ({"set": {"servers": 0}}, "servers must be"),
        ({"scale": {"rate": 2}, "set": {"rate": 1}}, "both scaled and set"),
    ],
)
def test_impossible_changes(one_server, changes, cause):
    with pytest.raises(InputError, match=cause):
        one_server.predict(mean_wait, **changes)


def test_a_result_without_draws_is_refused():
    (result,) = fit_many([read_periods(log(0.6, 1, 3000), rows=True)], "M/M/1")
    with pytest.raises(InputError, match="no draws"):
        result.queue()


def test_the_command_and_the_report(one_server, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxq.inference.cli.commands._keep_compilations", lambda: None)
    one_server.save(tmp_path)
    assert "a fifth more arrivals" in (tmp_path / "report.html").read_text(encoding="utf-8")
    command = [
        "predict",
        str(tmp_path),
        "--law",
        "wait",
        "--quantity",
        "tail:2",
        "--scale",
        "rate=2",
    ]
    assert main([*command, "--set", "servers=3", "--json", "--out", str(tmp_path)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["low"] < jaxq.MMc(1.2, 1.0, 3).waiting_time().sf(2.0) < found["high"]
    assert found["unstable"] == 0
    assert found["elasticities"]["rate"]["low"] > 0
    assert (tmp_path / "prediction.png").exists()
    assert "blob" not in " ".join(axes.get_xlabel() for axes in one_server.plot().axes)


@pytest.mark.slow
def test_a_stored_result_predicts():
    result = load_result(SAVED / "format-1")
    found = result.predict(lambda queue: queue.load)
    assert found.estimate == pytest.approx(result.derived["load"].estimate, abs=found.sd / 4)


@pytest.mark.slow
def test_a_simulated_prediction():
    shape = {"family": "Gamma", "cv": 0.6}
    result = fit(read_periods(log(1.7, 3, 2500, **shape), rows=True), "M/Gamma/3", method="map")
    found = result.predict(mean_wait, {"rate": 1.2})
    assert abs(found.estimate - plain_wait(1.2 * 1.7, 3, 5e5, **shape)) < 3 * found.sd
    assert 0 < found.simulation_sd < found.sd / 2
    slopes = {name: one.estimate for name, one in found.elasticities.items()}
    assert slopes["service_mean"] - slopes["rate"] == pytest.approx(1, abs=0.05)
    assert slopes["service_cv"] == pytest.approx(2 * 0.36 / 1.36, abs=0.1)  # Allen and Cunneen
    present = result.predict(lambda queue: queue.queue_length().mean, {"rate": 1.2})
    rate, mean = (result.parameters[name].estimate for name in ("rate", "service_mean"))
    assert present.estimate == pytest.approx(1.2 * rate * (found.estimate + mean), rel=0.03)


@pytest.mark.slow
def test_a_daily_cycle_is_simulated():
    def rate(scale):
        return lambda t: 0.55 * scale * (1 + 0.6 * np.sin(2 * np.pi * t / 400))

    result = fit(
        read_periods(log(rate(1), 1, 12_000), rows=True),
        "M/M/1",
        method="map",
        trend="periodic:400",
    )
    found, truth = result.predict(mean_wait, {"rate": 1.2}), plain_wait(rate(1.2), 1, 1e6)
    assert abs(found.estimate - truth) < 3 * found.sd
    assert found.low > 1.5 * 0.66 / 0.34  # the wait at the mean rate
    assert 100 < found.curve["time"][np.argmax(found.curve["estimate"])] < 220
    assert found.plot().axes[0].lines


@pytest.mark.slow
def test_a_free_form_service_and_a_model_of_ones_own():
    table = log(0.6, 1, 5000, family="Gamma", cv=0.5)
    free = fit(read_periods(table, rows=True), "M/G/1", method="map").predict(mean_wait)
    assert abs(free.estimate - 0.6 * 1.25 / 0.8) < 3 * free.sd

    def own(rate, service_mean):
        return jaxq.MG1(rate, dist.Gamma(4.0, 4 / service_mean))

    found = fit(read_periods(table), own, method="map").predict(mean_wait)
    assert abs(found.estimate - 0.6 * 1.25 / 0.8) < 3 * found.sd
