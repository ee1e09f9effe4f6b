"""Do 95% intervals cover 95% of the time, and is fit_p_value uniform? On simulated data.

python benchmarks/calibration.py [--sets 200] [--method map] [SCENARIO ...]
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import kstest

from jaxq.inference import FitResult, Periods, fit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plain import blobs_and_gaps, measure


class Scenario(NamedTuple):
    """Noise and step are in units of the duration."""

    load: float
    blobs: int
    noise: float = 0.0
    step: float = 0.0
    gaps: bool = False
    strays: int = 0


SCENARIOS = {
    "exact": Scenario(1, 1000, gaps=True),
    "exact, short": Scenario(2, 30),
    "exact, heavy load": Scenario(7, 300),
    "fine step": Scenario(1, 1000, step=0.004, gaps=True),
    "coarse step": Scenario(1.5, 1000, step=0.3, gaps=True),
    "noise": Scenario(1, 2000, noise=0.08),
    "noise, short": Scenario(1, 100, noise=0.1, gaps=True),
    "noise, light load": Scenario(0.1, 2000, noise=0.05),
    "noise, heavy load": Scenario(3.5, 2000, noise=0.1, gaps=True),
    "noise, step, strays": Scenario(1, 5000, noise=0.05, step=0.03, gaps=True, strays=5),
    "noise below the step": Scenario(1, 2000, noise=0.03, step=0.1),
}


def one_fit(scenario: Scenario, seed: int, method: str) -> tuple[dict[str, float], FitResult]:
    rng = np.random.default_rng(seed)
    # The duration varies against the step, as it does for an instrument.
    duration = rng.uniform(0.85, 1.15)
    truth = {"rate": scenario.load / duration, "duration": duration, "noise": scenario.noise}
    busy, idle = blobs_and_gaps(rng, truth["rate"], duration, scenario.blobs)
    busy[: scenario.strays] = rng.uniform(0.1, 0.7, scenario.strays)
    busy, idle = (measure(rng, column, scenario.noise, scenario.step) for column in (busy, idle))
    return truth, fit(Periods(busy, idle if scenario.gaps else None), method=method, seed=seed)


def table_row(name: str, sets: int, method: str) -> str:
    fits = [one_fit(SCENARIOS[name], seed, method) for seed in range(sets)]
    cells = [name]
    for parameter in ("rate", "duration", "noise"):
        covered = [
            one.low <= truth[parameter] <= one.high
            for truth, result in fits
            if (one := result.parameters.get(parameter))
        ]
        cells.append(f"{np.mean(covered):.1%}" if len(covered) > sets / 2 else "")
    right = np.mean([("noise" in one.parameters) == (truth["noise"] > 0) for truth, one in fits])
    p_values = np.array([one.fit_p_value for _, one in fits if one.fit_p_value is not None])
    cells += [
        f"{right:.1%}",
        f"{np.mean([one.converged for _, one in fits]):.1%}",
        f"{np.mean(p_values < 0.05):.1%}",
        f"{kstest(p_values, 'uniform').pvalue:.2g}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--method", default="map")
    options = parser.parse_args()
    print("| Data | rate | duration | noise | Noise judged right | Converged | p < 0.05 | KS p |")
    print("|---" * 8 + "|")
    for scenario_name in options.scenarios:
        print(table_row(scenario_name, options.sets, options.method), flush=True)
