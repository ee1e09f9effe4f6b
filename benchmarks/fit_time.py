"""A default `jaxq fit` of 10,000 simulated periods, with import and compilation; and the
same fit once it is compiled.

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

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from families import FAMILIES
from plain import measure

NOISY = "M/D/inf, noisy blobs"
TIMED = (
    NOISY, "Ferreira", "Gamma/D/inf", "Gamma/D/inf, order 2", "M/LogNormal/inf", "M/D/1",
    "M/Gamma/1", "M/LogNormal/1", "M/Gamma/1, batch 3", "M/Gamma/1, warmup M", "Gamma/Gamma/1",
)  # fmt: skip
TWICE = """
import sys, time
from jaxq.inference.cli import main
main(sys.argv[2:])
cold, cpu, start = time.time() - float(sys.argv[1]), time.process_time(), time.time()
main(sys.argv[2:])
print(cold, cpu, time.time() - start, file=sys.stderr)
"""


def table_row(name, folder):
    family, path = FAMILIES["M/D/inf" if name == NOISY else name], Path(folder) / "periods.csv"
    busy, idle, _ = family.cycles(10_000)
    columns = [measure(np.random.default_rng(0), busy, 0.04)] if name == NOISY else [busy, idle]
    header = ",".join(["busy", "idle"][: len(columns)])
    np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="")
    flags = [f"--{flag}={value}" for flag, value in {"model": family.model, **family.shape}.items()]
    command = [sys.executable, "-c", TWICE, str(time.time()), "fit", path, *flags, "--json"]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "XDG_CACHE_HOME": folder}
    run = subprocess.run(command, capture_output=True, check=True, env=environment)
    cold, cpu, again = map(float, run.stderr.split()[-3:])
    draws = min(
        json.JSONDecoder().raw_decode(run.stdout.decode())[0]["diagnostics"]["ess"].values()
    )
    return f"| {name} | {cold:.0f} | {cpu:.0f} | {again:.1f} | {draws:,.0f} |"


if __name__ == "__main__":
    print(
        "| Model | Seconds | CPU seconds | Once compiled | Fewest effective draws |\n"
        + "|---" * 5
        + "|"
    )
    for family_name in sys.argv[1:] or TIMED:
        with tempfile.TemporaryDirectory() as scratch:
            print(table_row(family_name, scratch), flush=True)
