"""A true set of parameters for each family of models, and data simulated plainly from it."""

from typing import NamedTuple

import numpy as np
from plain import kendall_periods

from jaxq.inference import Periods


class Family(NamedTuple):
    model: str
    truth: dict
    shape: dict = {}  # noqa: RUF012

    def cycles(self, count, seed=0):
        rng = np.random.default_rng(seed)
        return kendall_periods(rng, self.model, self.truth, count, **self.shape)

    def periods(self, count, seed=0):
        return Periods(*self.cycles(count, seed)[:2])


def service(rate, mean, cv=None, **others):
    return {"rate": rate, "service_mean": mean} | ({"service_cv": cv} if cv else {}) | others


FAMILIES = {
    "M/D/inf": Family("M/D/inf", {"rate": 2.3, "duration": 0.5}),
    "Ferreira": Family("M/Ferreira/inf", {"rate": 1.3, "load": 1.1, "beta": 0.2}),
    "Gamma/D/inf": Family("Gamma/D/inf", {"rate": 2.0, "gap_cv": 0.6, "duration": 0.5}),
    "Gamma/D/inf, order 2": Family(
        "Gamma/D/inf", {"rate": 2.0, "gap_cv": 0.6, "duration": 0.5}, {"order": 2}
    ),
    "M/LogNormal/inf": Family("M/LogNormal/inf", service(0.004, 300.0, 0.9)),
    "M/Weibull/inf": Family("M/Weibull/inf", service(3.0, 0.5, 0.5)),
    "M/M/1": Family("M/M/1", service(0.7, 1.0)),
    "M/D/1": Family("M/D/1", {"rate": 0.9, "duration": 0.7}),
    "M/Gamma/1": Family("M/Gamma/1", service(1.2, 0.5, 0.6)),
    "M/LogNormal/1": Family("M/LogNormal/1", service(1.2, 0.5, 0.8)),
    "M/Gamma/1, batch 3": Family(
        "M/Gamma/1", service(0.3, 1.0, 0.2, phi_1=0.5, phi_2=0.3, phi_3=0.2), {"batch": 3}
    ),
    "M/M/1, geometric": Family("M/M/1", service(0.5, 0.4, batch_mean=2.5), {"batch": "geometric"}),
    "M/Gamma/1, warmup M": Family(
        "M/Gamma/1", service(0.5, 0.8, 0.3, warmup_mean=0.6), {"warmup": "M"}
    ),
    "M/M/1, warmup D": Family("M/M/1", service(0.5, 0.8, warmup_mean=0.6), {"warmup": "D"}),
    "Gamma/Gamma/1": Family("Gamma/Gamma/1", service(1.0, 0.65, 0.5, gap_cv=0.7)),
}


def assert_recovers(result, truth, narrow=0.06):
    assert result.converged
    assert not result.unidentified
    assert result.parameters.keys() == truth.keys()
    for name, one in result.parameters.items():
        assert abs(one.estimate - truth[name]) <= 3.5 * one.sd + 1e-9
        assert one.sd < narrow * truth[name]
    assert result.fit_p_value > 1e-3
