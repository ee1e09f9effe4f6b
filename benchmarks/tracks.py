"""Fit tables that were measured from simulated photographs, with no option but the method map.

    python benchmarks/tracks.py [SETS]

For each load, blur and CV of the diameters it prints the rate's mean error, how often its 95%
interval holds the truth, and how often the resolution was found and the model rejected.
"""

import itertools
import sys
from pathlib import Path

import numpy as np

from jaxq.inference import Periods, fit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import photographs

BLOBS = 1000


def row(load, blur, cv, sets):
    found = []
    for seed in range(sets):
        rng = np.random.default_rng([seed, *(round(100 * one) for one in (load, blur, cv))])
        result = fit(Periods(*photographs.table(rng, load, BLOBS, blur, cv).values()), method="map")
        rate = result.parameters["rate"]
        checks = rate.low <= load <= rate.high, "min_idle" in result.options
        found.append([rate.estimate / load - 1, *checks, result.fit_p_value < 0.01])
    error, *shares = np.mean(found, 0)
    cells = [f"{error:+.1%} ± {np.std(found, 0)[0] / sets**0.5:.1%}", *map("{:.0%}".format, shares)]
    return f"| {load} | {blur:.0%} | {cv} | {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| Load | Blur | CV | Mean error | Covered | Resolution found | Rejected |")
    print("|---" * 7 + "|")
    for case in itertools.product((0.3, 1, 2), (0.05, 0.15), (0.0, 0.08, 0.15)):
        print(row(*case, int(sys.argv[1]) if sys.argv[1:] else 200), flush=True)
