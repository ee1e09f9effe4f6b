"""What an instrument, a trend or a free-form law costs, beside a plain fit of the same model.

python benchmarks/feature_time.py [NAME ...]

Each figure is the CPU seconds of a new process, with import and compilation, on about 10,000
simulated periods.
"""

import os
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

INSTRUMENTS = (
    "trace", "trace, M/Gamma/inf", "trace, M/Gamma/1", "false gaps", "edges", "edges, M/Gamma/inf",
    "whole blobs in frames", "frames, M/Gamma/inf", "counter", "paralysable", "counter, Gamma",
)  # fmt: skip
FEATURES = ("smooth trend", "smooth trend, M/Gamma/inf", "free form")


def one_fit(name, variant):
    import numpy as np
    import physical
    from recordings import RECORDINGS, SERVICES, Varying, bragg, with_service

    from jaxq.inference import Periods, fit

    if name in RECORDINGS:
        case = RECORDINGS[name]
        if variant == "instrument":
            return fit(case.simulate(25_000, 0)[1], case.model, **case.options)
        rng, high = np.random.default_rng(0), 25_000 / case.truth["rate"]
        starts, ends = physical.blobs(*physical.jobs(rng, case.model, case.truth, 0, high))
        return fit(Periods((ends - starts).round(9), starts[1:] - ends[:-1]), case.model)
    method, times = variant.split()
    if name == "free form":
        periods = with_service(SERVICES["Gamma"][0], "M/G/inf", 1.0, 27_000 * int(times), 0)
        return fit(periods, "M/G/inf", method=method)
    service = ("M/Gamma/inf", {"service_mean": 1.0, "service_cv": 0.7}) if "Gamma" in name else ()
    case = Varying(bragg, "smooth", *service)
    return fit(case.simulate(32_000 * int(times), 0), case.model, method=method, trend="smooth")


def seconds(name, variant):
    start, environment = os.times(), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    subprocess.run([sys.executable, __file__, "--one", name, variant], check=True, env=environment)
    return sum(os.times()[2:4]) - sum(start[2:4])


if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    result = one_fit(*sys.argv[2:])
    sys.exit(0 if result.converged else str(result))
elif __name__ == "__main__":
    for row in sys.argv[1:] or (*INSTRUMENTS, *FEATURES):
        if row in FEATURES:
            cells = [f"{seconds(row, own):.0f}" for own in ("map 1", "map 10", "nuts 1", "nuts 10")]
        else:
            plain, own = seconds(row, "plain"), seconds(row, "instrument")
            cells = [f"{own:.0f}", f"{plain:.0f}", f"{own / plain:.1f}"]
        print(f"| {row} | {' | '.join(cells)} |", flush=True)
