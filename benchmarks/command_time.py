"""Time and memory of commands on large simulated files, and of predictions, from a cold start."""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from commands import run_jaxq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from families import FAMILIES
from plain import blobs_and_gaps

TAGS, BINS, TRACKS, BLOBS = 10_000_000, 1_000_000, 100_000, 200


def commands(folder):
    """Write the files, and yield each row's name and arguments."""
    rng = np.random.default_rng(0)
    # A tenth of the pulses leave a trap, which races the next event once the dead time is over.
    traps = np.where(rng.uniform(size=TAGS) < 0.1, rng.exponential(0.3, TAGS), np.inf)
    tags = np.cumsum(1 + np.minimum(rng.exponential(4, TAGS), traps))
    pd.DataFrame({"time": tags}).to_parquet(path := folder / "tags.parquet")
    flags = "--method map --recorded --afterpulses"
    yield f"`jaxq fit {flags}`, ten million tags", ["fit", path, *flags.split()]

    tags = np.cumsum(1 + rng.exponential(4, TAGS))
    counts = np.bincount((tags / 40).astype(int))[:BINS]
    bins = pd.DataFrame({"time": 40 * np.arange(BINS), "counts": counts})
    bins.to_csv(path := folder / "bins.csv", index=False)
    flags = ["--method=map", "--binned", "--model=M/D/1/1", "--out", folder / "bins"]
    yield "`jaxq fit --method map --binned --out`, a million bins", ["fit", path, *flags]

    blobs = blobs_and_gaps(rng, 2.0, 0.5, TRACKS * BLOBS)[0]
    tracks = pd.DataFrame({"track": np.arange(TRACKS).repeat(BLOBS), "busy": blobs})
    tracks.to_parquet(path := folder / "tracks.parquet")
    flags = ["--group=track", "--each", "--out", folder / "tracks"]
    yield "`jaxq fit --each --out`, 100,000 exact tracks", ["fit", path, *flags]

    busy, idle, _ = FAMILIES["M/Gamma/1"].cycles(2000)
    pd.DataFrame({"busy": busy, "idle": idle}).to_csv(path := folder / "server.csv", index=False)
    flags = ["--model=M/Gamma/1", "--method=map", "--out", folder / "server"]
    run_jaxq(["fit", path, *flags], folder)
    flags = ["--law=wait", "--quantity=quantile:0.95", "--scale=rate=1.2"]
    yield "`jaxq predict`, a quantile of M/Gamma/1's wait", ["predict", folder / "server", *flags]

    flags = ["--model=M/LogNormal/inf", "--set=service_mean=1", "--set=service_cv=0.7"]
    flags += ["--grid=rate=0.2:2:50", "--quantity=quantile:0.9"]
    yield "`jaxq sensitivity`, a quantile of M/LogNormal/∞ at 50 rates", ["sensitivity", *flags]


def listed(folder):
    return list(commands(folder))


if __name__ == "__main__":
    print("| Command | CPU seconds | Peak GB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        # Another process makes the files, since a child's peak memory counts its parent's.
        with ProcessPoolExecutor(1) as pool:
            rows = pool.submit(listed, Path(scratch)).result()
        for name, arguments in rows:
            with tempfile.TemporaryDirectory() as cache:
                usage = run_jaxq(arguments, cache)
            print(f"| {name} | {usage.cpu:.0f} | {usage.gigabytes:.1f} |", flush=True)
