"""`fit_many` on records of 200 periods, beside a loop over iminuit.

    python benchmarks/many_records.py [RECORDS ...]

Each of our runs is a fresh process without a compilation cache. Its CPU time runs from before the
import of jaxq until the results are returned. The data is simulated plainly beforehand.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from fit_peers import DURATION, NOISE, RATE, iminuit_rates

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import physical
from plain import blobs_and_gaps, measure

SIZES, PERIODS = (1_000, 10_000, 100_000), 200
PEER_TRACKS, SINGLE_FITS = 300, 100
KINDS = ("busy", "idle")


def track(noise):
    def simulate(rng):
        scale = 10 ** rng.uniform(-1, 1)
        truth = {"rate": RATE * rng.uniform(0.75, 1.25) / scale, "duration": DURATION * scale}
        blobs = blobs_and_gaps(rng, *truth.values(), PERIODS)[0]
        if noise:
            truth["noise"] = noise * scale * rng.uniform(0.75, 1.25)
        return truth, [measure(rng, blobs, truth.get("noise", 0))]

    return simulate


def queue(model, loads, cvs):
    def simulate(rng):
        mean = 10 ** rng.uniform(-1, 1)
        truth = {"rate": rng.uniform(*loads) / mean, "service_mean": mean}
        truth["service_cv"] = rng.uniform(*cvs)
        starts, ends = physical.blobs(*physical.jobs(rng, model, truth, 0, 1700 / truth["rate"]))
        return truth, [(ends - starts)[:-1][:PERIODS], (starts[1:] - ends[:-1])[:PERIODS]]

    return simulate


WORK = {
    "Exact tracks": ("M/D/inf", track(0)),
    "Noisy tracks": ("M/D/inf", track(NOISE)),
    "M/LogNormal/∞": ("M/LogNormal/inf", queue("M/LogNormal/inf", (0.6, 1.5), (0.5, 1.2))),
    "M/Gamma/1": ("M/Gamma/1", queue("M/Gamma/1", (0.4, 0.7), (0.45, 0.9))),
}


def simulated(name, count):
    """The true parameters, and the lengths as rows that are padded with NaN."""
    rng, arrays = np.random.default_rng(0), {}
    for row in range(count):
        truth, lengths = WORK[name][1](rng)
        for parameter, value in truth.items():
            arrays.setdefault(parameter, np.zeros(count))[row] = value
        for kind, own in zip(KINDS, lengths, strict=False):
            if kind not in arrays:
                arrays[kind] = np.full((count, PERIODS), np.nan)
            arrays[kind][row, : own.size] = own
    return arrays


def ours(name, path, count, compares):
    truth = {key: own[:count] for key, own in np.load(path).items()}
    lengths = {kind: truth.pop(kind).copy() for kind in KINDS if kind in truth}
    start, cpu = time.perf_counter(), time.process_time()
    from jaxq.inference import Periods, fit, fit_many

    results = fit_many(Periods(**lengths), WORK[name][0])
    found = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu}
    found["memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    cpu, frame = time.process_time(), results.to_frame()
    found["frame"] = time.process_time() - cpu
    found["covered"] = {
        key: np.mean((frame[f"{key}_low"] < own) & (own < frame[f"{key}_high"]))
        for key, own in truth.items()
        if frame[f"{key}_sd"].median()
    }
    found["rejected"] = np.mean(frame.fit_p_value < 0.05)
    found["rates"] = frame[["rate", "rate_sd"]].to_numpy()[:PEER_TRACKS].tolist()
    found["apart"] = []
    for row in range(SINGLE_FITS * compares):
        record = Periods(*(own[row][~np.isnan(own[row])] for own in lengths.values()))
        single, many = fit(record, WORK[name][0], method="map").parameters, results[row].parameters
        found["apart"].append(
            max(
                abs(getattr(many[key], field) - getattr(own, field)) / own.sd
                for key, own in single.items()
                for field in ("estimate", "low", "high")
                if own.sd
            )
        )
    return found


def in_fresh_process(*arguments):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, __file__, "--run", json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=environment))


def main(sizes):
    print("| Records | Count | CPU s | Wall s | × iminuit | Peak GB |\n" + "|---" * 6 + "|")
    qualities = []
    for name in WORK:
        arrays = simulated(name, max(sizes))
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := f"{folder}/records.npz", **arrays)
            for count in sizes:
                found, ratio = in_fresh_process(name, path, count, count == max(sizes)), ""
                if "duration" in arrays:
                    tracks = [row[~np.isnan(row)] for row in arrays["busy"][:PEER_TRACKS]]
                    each, rates = iminuit_rates(tracks, "noise" in arrays)
                    estimates, sds = np.transpose(found["rates"])
                    assert np.median(np.abs(estimates - rates[: sds.size]) / sds) < 0.15
                    ratio = f"{each * count / found['cpu']:.2g} ({1e3 * each:.2g} ms a track)"
                print(
                    f"| {name} | {count:,} | {found['cpu']:.1f} | {found['seconds']:.1f} | {ratio} "
                    f"| {found['memory']:.1f} |",
                    flush=True,
                )
        covered = ", ".join(f"{key} {share:.1%}" for key, share in found["covered"].items())
        apart = np.array(found["apart"])
        qualities.append(
            f"| {name} | {covered} | {found['rejected']:.1%} | {np.median(apart):.3f} "
            f"| {np.sum(apart > 0.1)} | {apart.max():.2f} | {found['frame']:.1f} |"
        )
    print(
        "\n| Records | Covered | p < 0.05 | From `fit`: median | Above 0.1 | Worst | `to_frame` |"
    )
    print("|---" * 7 + "|", *qualities, sep="\n")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        print(json.dumps(ours(*json.loads(sys.argv[2]))))
    else:
        main(sorted(map(int, sys.argv[1:])) or SIZES)
