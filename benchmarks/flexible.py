"""Do the bands of a varying rate and the intervals of a free-form law cover their truths?

python benchmarks/flexible.py [--sets 200] [STUDY ...]

All data is simulated, and fitted by `map`.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np

from jaxq.inference import fit_many, read_periods

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from recordings import SERVICES, VARYING, daily, with_covariate, with_service

HIGH, ARRIVALS = 5000, 3000


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


def trend(case, sets):
    results = fit_many([case.simulate(HIGH, seed) for seed in range(sets)], trend=case.trend)
    mean = case.rate(np.linspace(0, 1, 100_001)).mean()
    return results, {
        "band": [case.covered(one, HIGH) for one in results],
        "mean rate": [holds(one.parameters["rate"], mean) for one in results],
        "trend found": [one.diagnostics["trend_p_value"] < 0.05 for one in results],
    }


def covariate(sets):
    tables = (with_covariate(np.random.default_rng(seed), 0.4, 20, 250) for seed in range(sets))
    results = fit_many([read_periods(one, group="track", covariate="depth") for one in tables])
    means = [one.measurement["covariate_means"]["rate_effect_depth"] for one in results]
    return results, {
        "effect": [holds(one.parameters["rate_effect_depth"], 0.4) for one in results],
        "rate": [
            holds(one.parameters["rate"], np.exp(0.4 * mean))
            for one, mean in zip(results, means, strict=True)
        ],
    }


def service(draw, mean, cv, sets):
    records = [with_service(draw, "M/G/inf", 1 / mean, ARRIVALS, seed) for seed in range(sets)]
    results, drawn = fit_many(records, "M/G/inf"), np.sort(draw(np.random.default_rng(0), 10**6))
    inside = []
    for one in results:
        curve = {name: np.array(values) for name, values in one.service_curve.items()}
        truth = 1 - drawn.searchsorted(curve["length"]) / drawn.size
        bulk = (truth > 0.01) & (truth < 0.99)
        inside.append(np.mean(((curve["low"] <= truth) & (truth <= curve["high"]))[bulk]))
    truths = {"rate": 1 / mean, "service_mean": mean, "service_cv": cv}
    shares = {
        name: [holds(one.parameters[name], truth) for one in results]
        for name, truth in truths.items()
    }
    return results, shares | {"band": inside}


STUDIES = {
    **{name: partial(trend, case) for name, case in VARYING.items()},
    "daily cycle": partial(trend, daily(HIGH / 10, 10)),
    "covariate": covariate,
    **{f"service, {name}": partial(service, *law) for name, law in SERVICES.items()},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=STUDIES)
    parser.add_argument("--sets", type=int, default=200)
    options = parser.parse_args()
    print("| Truth | Sets | Covered or found, % | Converged | p < 0.05 |\n" + "|---" * 5 + "|")
    for study in options.studies:
        fits, found = STUDIES[study](options.sets)
        cells = [
            study,
            f"{options.sets:,}",
            ", ".join(f"{name} {100 * np.mean(own):.1f}" for name, own in found.items()),
            f"{np.mean([one.converged for one in fits]):.1%}",
            f"{np.mean([(one.fit_p_value or 0) < 0.05 for one in fits]):.1%}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
