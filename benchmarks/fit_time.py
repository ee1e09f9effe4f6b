"""A default `jaxq fit` of 10,000 simulated periods, with import and compilation.

python benchmarks/fit_time.py [FAMILY ...]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from families import FAMILIES
from plain import measure

NOISY = "M/D/inf, noisy blobs"
TIMED = (
    NOISY, "Ferreira", "Gamma/D/inf", "Gamma/D/inf, order 2", "M/LogNormal/inf", "M/D/1",
    "M/Gamma/1", "M/LogNormal/1", "M/Gamma/1, batch 3", "M/Gamma/1, warmup M", "Gamma/Gamma/1",
)  # fmt: skip


def table_row(name, folder):
    family, path = FAMILIES["M/D/inf" if name == NOISY else name], Path(folder) / "periods.csv"
    busy, idle, _ = family.cycles(10_000)
    columns = [measure(np.random.default_rng(0), busy, 0.04)] if name == NOISY else [busy, idle]
    header = ",".join(["busy", "idle"][: len(columns)])
    np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="")
    flags = [f"--{flag}={value}" for flag, value in {"model": family.model, **family.shape}.items()]
    command = [Path(sys.executable).with_name("jaxq"), "fit", path, *flags, "--json"]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "XDG_CACHE_HOME": folder}
    start = time.perf_counter()
    run = subprocess.run(command, capture_output=True, check=True, env=environment)
    seconds = time.perf_counter() - start
    draws = min(json.loads(run.stdout)["diagnostics"]["ess"].values())
    return f"| {name} | {seconds:.0f} | {draws:,.0f} |"


if __name__ == "__main__":
    print("| Model | Seconds | Fewest effective draws |\n" + "|---" * 3 + "|")
    for family_name in sys.argv[1:] or TIMED:
        with tempfile.TemporaryDirectory() as scratch:
            print(table_row(family_name, scratch), flush=True)
