"""Wall time of a default `jaxq fit` of 10,000 simulated noisy blobs, from a cold start."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plain import blobs_and_gaps, measure

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print(
        "| Load | Noise / duration | Step | Seconds | Fewest effective draws |\n" + "|---" * 5 + "|"
    )
    for load, noise, step in [(1.0, 0.08, 0), (0.3, 0.01, 0), (3.0, 0.1, 0), (1.0, 0.08, 0.02)]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "blobs.csv")
            blobs = measure(rng, blobs_and_gaps(rng, load, 1.0, 10_000)[0], noise, step)
            np.savetxt(path, blobs, header="blob", comments="")
            start = time.perf_counter()
            printed = subprocess.check_output(
                [Path(sys.executable).with_name("jaxq"), "fit", path, "--json"]
            )
            seconds = time.perf_counter() - start
        draws = min(json.loads(printed)["diagnostics"]["ess"].values())
        print(f"| {load} | {noise} | {step} | {seconds:.1f} | {draws:.0f} |", flush=True)
