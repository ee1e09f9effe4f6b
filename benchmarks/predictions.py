"""Predict the mean wait at a fifth more load from simulated logs, and check the 95% intervals.

    python benchmarks/predictions.py [SETS]

A log has about 3,000 rows and log-normal services, and is fitted by the method map. The truth is
from a plain simulation of 4 million customers.
"""

import sys
from pathlib import Path

import numpy as np

from jaxq.inference import fit, read_periods

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import physical

DAY, LOAD, CV, MORE = 200.0, 0.55, 0.8, 1.2


def log(rng, servers, swing, customers, scale=1.0):
    mean = scale * LOAD * servers

    def rate(t):
        return mean * (1 + swing * np.sin(2 * np.pi * t / DAY))

    return physical.log(
        rng, rate, DAY * round(customers / mean / DAY), 1.0, CV, servers, "LogNormal"
    )


def row(servers, swing, sets):
    long = log(np.random.default_rng(0), servers, swing, 4e6, MORE)
    truth, found = np.mean(long["start"] - long["arrival"]), []
    for seed in range(sets):
        rows = read_periods(
            log(np.random.default_rng([1, servers, seed]), servers, swing, 3000), rows=True
        )
        trend = f"periodic:{DAY}" if swing else None
        result = fit(rows, f"M/LogNormal/{servers}", method="map", trend=trend, seed=seed)
        wait = result.predict(lambda queue: queue.waiting_time().mean, {"rate": MORE}, seed=seed)
        found.append([wait.estimate, wait.low <= truth <= wait.high])
    mean, covered = np.mean(found, 0)
    return f"| {servers} | {swing:.0%} | {truth:.3g} | {mean:.3g} | {covered:.0%} |"


if __name__ == "__main__":
    print("| Servers | Daily swing | True wait | Mean estimate | Covered |\n|---|---|---|---|---|")
    for swing in (0.0, 0.6):
        for servers in (1, 3):
            print(row(servers, swing, int(sys.argv[1]) if sys.argv[1:] else 100), flush=True)
