"""Fit counters' records from a plain simulation of the pulses, by the method map.

    python benchmarks/counters.py [SETS [CASE ...]]

For each case it prints the rate's mean error, how often each 95% interval holds the truth, and how
often the model is rejected at the level 0.01.
"""

import sys
from pathlib import Path

import numpy as np

from jaxq.inference import Periods, fit, fit_many, read_periods

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import physical

COUNTER, PARALYSABLE = "M/D/1/1", "M/D/inf"
EVENTS, BINS = 10_000, 1000


def tags(rate, **faults):
    def make(rng):
        times = physical.arrivals(rng, rate, 0, EVENTS / rate)
        return Periods(cycle=np.diff(physical.pulses(rng, times, 1.0, **faults)))

    return make


def bins(model, rate, width, live=False):
    def make(rng):
        jobs = physical.jobs(rng, model, {"rate": rate, "duration": 1}, -50, BINS * width + 50)
        dead = physical.blobs(*jobs)
        return read_periods(
            physical.counts_per_bin(dead[0], width, BINS, dead if live else None), binned=True
        )

    return make


GIVEN = {"fixed": {"duration": 1.0}}
TRAP = {"afterpulse_chance": 0.08, "afterpulse_time": 2.0}
# Each with its data, the fit's model and options, and the truth beside a dead time of 1.
CASES = {
    "afterpulses": (
        tags(0.03, traps=[(0.08, 2.0)]),
        COUNTER,
        {"afterpulses": True},
        {"rate": 0.03, **TRAP},
    ),
    "recovery": (
        tags(0.3, recovery=0.7),
        COUNTER,
        {"recovery": True},
        {"rate": 0.3, "recovery_time": 0.7},
    ),
    "extending": (
        tags(0.6, extending=0.5),
        COUNTER,
        {"extending": True},
        {"rate": 0.6, "extending_chance": 0.5},
    ),
    "long cycles": (
        tags(0.03, traps=[(0.08, 2.0)], remembers=True),
        COUNTER,
        {"min_cycle": 15},
        {"rate": 0.03},
    ),
    "two time scales": (
        tags(0.01, traps=[(0.04, 0.5), (0.04, 8.0)], remembers=True),
        COUNTER,
        {"afterpulses": True},
        {"rate": 0.01},
    ),
    "bins of 0.3 counts, dead time given": (bins(COUNTER, 1.0, 0.6), COUNTER, GIVEN, {"rate": 1.0}),
    "bins of 3 counts": (bins(COUNTER, 0.5, 9), COUNTER, {}, {"rate": 0.5}),
    "bins of 10 counts, paralysable": (bins(PARALYSABLE, 0.3, 45), PARALYSABLE, {}, {"rate": 0.3}),
    "bins of 80 counts": (bins(COUNTER, 0.4, 280), COUNTER, {}, {"rate": 0.4}),
    "bins with live times, paralysable": (
        bins(PARALYSABLE, 1.5, 20, live=True),
        PARALYSABLE,
        {},
        {"rate": 1.5},
    ),
    "afterpulses from traps that remember": (
        tags(0.03, traps=[(0.08, 2.0)], remembers=True),
        COUNTER,
        {"afterpulses": True},
        {"rate": 0.03, **TRAP},
    ),
}


def row(name, sets):
    make, model, options, truth = CASES[name]
    records = [make(np.random.default_rng([list(CASES).index(name), seed])) for seed in range(sets)]
    if name == "two time scales":  # which only `fit` looks for
        results = [fit(record, model, method="map", **options) for record in records]
    else:
        results = fit_many(records, model, **options)
    truth = truth if "fixed" in options else truth | {"duration": 1.0}
    covered = {
        key: np.mean(
            [one.parameters[key].low <= value <= one.parameters[key].high for one in results]
        )
        for key, value in truth.items()
    }
    errors = np.array([one.parameters["rate"].estimate / truth["rate"] - 1 for one in results])
    cells = [
        f"{errors.mean():+.2%} ± {errors.std() / sets**0.5:.2%}",
        ", ".join(f"{key} {share:.1%}" for key, share in covered.items()),
        f"{np.mean([(one.fit_p_value or 0) < 0.01 or not one.converged for one in results]):.1%}",
    ]
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| Case | Mean error of the rate | Covered | Rejected |\n|---|---|---|---|")
    for case in sys.argv[2:] or CASES:
        print(row(case, int(sys.argv[1]) if sys.argv[1:] else 1000), flush=True)
