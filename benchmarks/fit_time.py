"""CPU seconds of a default `jaxq fit` of about 10,000 simulated periods, each in a new process.

    python benchmarks/fit_time.py [--beside COMMIT] [ROW ...]

A cold fit starts with an empty cache, and a repeated one with the cache that the cold one left.
With `--beside`, that commit's figures follow in brackets.
"""

import argparse
import compileall
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from commands import run_jaxq

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "support"))
import physical  # noqa: E402
from families import FAMILIES  # noqa: E402
from plain import measure  # noqa: E402

NOISY, TRACE, DAILY = "M/D/inf, noisy blobs", "M/LogNormal/1, trace", "M/LogNormal/1, daily trace"
TIMED = (
    NOISY, "Ferreira", "Gamma/D/inf", "Gamma/D/inf, order 2", "M/LogNormal/inf", "M/D/1",
    "M/Gamma/1", "M/LogNormal/1", "M/Gamma/1, batch 3", "M/Gamma/1, warmup M", "Gamma/Gamma/1",
    TRACE, DAILY,
)  # fmt: skip
DAY, TICK = 86_400, 10


def trace(swing):
    """Return three weeks of one server's state every `TICK` s, with a daily swing in the rate."""
    rng, high, variance = np.random.default_rng(0), 21 * DAY, np.log(1 + 0.8**2)
    times = physical.arrivals(rng, 2 / 90, 0, high)
    times = times[2 * rng.uniform(size=times.size) < 1 + swing * np.cos(2 * np.pi * times / DAY)]
    work = rng.lognormal(np.log(45) - variance / 2, variance**0.5, times.size)
    done = np.cumsum(work)
    ends, ticks = done + np.maximum.accumulate(times - done + work), np.arange(0, high, TICK)
    last = times.searchsorted(ticks) - 1
    return {"time_s": ticks, "busy": (last >= 0) & (ends[last] > ticks)}


def columns_and_flags(name):
    if name == TRACE:
        return trace(0), ["--model=M/LogNormal/1"]
    if name == DAILY:
        return trace(0.4), ["--model=M/LogNormal/1", "--method=map", "--trend=periodic:24h"]
    family = FAMILIES["M/D/inf" if name == NOISY else name]
    busy, idle, _ = family.cycles(10_000)
    flags = [f"--{flag}={value}" for flag, value in {"model": family.model, **family.shape}.items()]
    if name == NOISY:
        return {"busy": measure(np.random.default_rng(0), busy, 0.04)}, flags
    return {"busy": busy, "idle": idle}, flags


def figures(arguments, source):
    """Return the CPU seconds of a cold and a repeated fit, and the fewest effective draws."""
    with tempfile.TemporaryDirectory() as cache:
        cold, repeated = (run_jaxq(arguments, cache, source) for _ in range(2))
    draws = json.loads(cold.output)["diagnostics"].get("ess")
    return f"{cold.cpu:.1f}", f"{repeated.cpu:.1f}", f"{min(draws.values()):,.0f}" if draws else "–"


def table_row(name, folder, sources):
    (columns, flags), path = columns_and_flags(name), folder / "periods.csv"
    table = np.transpose(list(columns.values()))
    np.savetxt(path, table, "%.17g", ",", header=",".join(columns), comments="")
    by_source = [figures(["fit", path, *flags, "--json"], source) for source in sources]
    cells = [" (".join(cell) + ")" * (len(cell) - 1) for cell in zip(*by_source, strict=True)]
    return f"| {name} | {' | '.join(cells)} |"


def installed(commit, folder):
    """Lay out a commit, or else the working tree, as an installation would, with its bytecode."""
    folder.mkdir()
    if commit:
        archive = subprocess.check_output(["git", "archive", commit, "jaxq", "inference"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    else:
        for package in "jaxq", "inference":
            shutil.copytree(ROOT / package, folder / package)
    (folder / "inference").rename(folder / "jaxq" / "inference")
    compileall.compile_dir(folder, quiet=1)
    return folder


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=TIMED)
    parser.add_argument("--beside", metavar="COMMIT")
    options = parser.parse_args()
    print("| Model | Cold | Repeated | Fewest effective draws |\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        commits = [None, options.beside] if options.beside else [None]
        trees = [installed(commit, Path(scratch, str(k))) for k, commit in enumerate(commits)]
        for row in options.rows:
            print(table_row(row, Path(scratch), trees), flush=True)
