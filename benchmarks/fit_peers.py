"""Fits of noisy M/D/inf blobs beside emcee and iminuit on a NumPy likelihood.

Each of our runs is a fresh process without a compilation cache, timed from before its import. The
peers run on one core, so their time is CPU time too.
"""

import json
import os
import resource
import subprocess
import sys
import time
import timeit
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from plain import blobs_and_gaps, measure

RATE, DURATION, NOISE = 2.0, 0.5, 0.04
TRACKS, PEER_TRACKS = 10_000, 300
CELLS = 200  # of the peers' grid, in one duration


def blobs(rng, count, noise=NOISE):
    return measure(rng, blobs_and_gaps(rng, RATE, DURATION, count)[0], noise)


def tracks(count, noise):
    rng = np.random.default_rng(0)
    return [blobs(rng, rng.integers(150, 251), noise) for _ in range(count)]


def density_grid(load, pieces):
    """Beyond the atom, at the middles of the cells and in units of the duration."""
    survival, density = np.ones(CELLS), []
    left = 1 - np.exp(-load)
    for _ in range(pieces):
        density.append(load * np.exp(-load) * survival)
        survival = left - (np.cumsum(density[-1]) - density[-1] / 2) / CELLS
        left -= density[-1].sum() / CELLS
    return np.concatenate(density).clip(1e-300)


def log_likelihood(lengths, rate, duration, noise=0.0):
    """What a careful user would write: the delay equation on a grid, blurred by an FFT."""
    x, load = lengths / duration - 1, rate * duration
    density = density_grid(load, min(int(x.max()) + 2, 60))
    if not noise:
        spread = np.interp(x[x > 1e-9], (np.arange(density.size) + 0.5) / CELLS, density)
        return np.log(spread / duration).sum() - load * (x.size - spread.size)
    sd = noise / duration
    reach = int(min(6 * sd, 2) * CELLS) + 1
    kernel = np.exp(-((np.arange(-reach, reach + 1) / (sd * CELLS)) ** 2) / 2)
    blurred = fftconvolve(density, kernel / kernel.sum())
    spread = np.interp(x, (np.arange(blurred.size) - reach + 0.5) / CELLS, blurred)
    atom = np.exp(-load - (x / sd) ** 2 / 2) / (sd * np.sqrt(2 * np.pi))
    return np.log((spread + atom).clip(1e-300) / duration).sum()


def with_emcee():
    import emcee

    rng = np.random.default_rng(0)
    # Interpolation is several times as fast at sorted points.
    lengths, start = np.sort(blobs(rng, 10_000)), time.perf_counter()
    sampler = emcee.EnsembleSampler(16, 3, lambda u: log_likelihood(lengths, *np.exp(u)))
    sampler.run_mcmc(np.log([RATE, DURATION, NOISE]) + 0.01 * rng.normal(size=(16, 3)), 2000)
    seconds, chain = time.perf_counter() - start, sampler.get_chain(discard=200)
    draws = chain[..., 0].size / emcee.autocorr.integrated_time(chain, tol=0).max()
    return draws / seconds, np.exp(np.median(chain[..., 0]))


def cost(lengths, held):
    return lambda values: -log_likelihood(lengths, *values, *held)


def with_iminuit(noise):
    from iminuit import Minuit

    records, rates = tracks(PEER_TRACKS, noise), []
    start = time.perf_counter()
    for lengths in records:
        edge = np.quantile(lengths, 0.15)
        guess = [np.log(lengths.mean() / edge) * 2 / edge] + [edge, 0.05 * edge] * (noise > 0)
        held = [] if noise else [lengths.min()]
        minuit = Minuit(cost(lengths, held), guess)
        minuit.errordef, minuit.limits = Minuit.LIKELIHOOD, (1e-4, None)
        rates.append(minuit.migrad().hesse().values[0])
    return (time.perf_counter() - start) / PEER_TRACKS * TRACKS, np.array(rates)


def ours(work):
    noise = 0.0 if work == "exact" else NOISE
    data = blobs(np.random.default_rng(0), 10_000) if work == "draws" else tracks(TRACKS, noise)
    start, cpu = time.perf_counter(), time.process_time()
    from jaxq.inference import Periods, fit, fit_many

    results = [fit(Periods(data))] if work == "draws" else fit_many([Periods(one) for one in data])
    rates = [result.parameters["rate"] for result in results]
    seconds, cpu, start = (
        time.perf_counter() - start,
        time.process_time() - cpu,
        time.perf_counter(),
    )
    if work == "draws":
        fit(Periods(data))
    return {
        "seconds": seconds,
        "cpu": cpu,
        "again": time.perf_counter() - start,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "rates": [[one.estimate, one.sd] for one in rates[:PEER_TRACKS]],
        "covered": np.mean([one.low < RATE < one.high for one in rates]),
        "draws": min(results[0].diagnostics.get("ess", {"": 0}).values()),
    }


def solved_records(name):
    """1,000 records of 200 busy and idle periods, of a model without a closed form."""
    start = time.perf_counter()
    from families import FAMILIES

    from jaxq.inference import fit_many

    imported, family = time.perf_counter() - start, FAMILIES[name]
    records = [family.periods(200, seed) for seed in range(1000)]
    start, cpu = time.perf_counter(), time.process_time()
    rates = [result.parameters["rate"] for result in fit_many(records, name)]
    return {
        "seconds": imported + time.perf_counter() - start,
        "cpu": imported + time.process_time() - cpu,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "covered": np.mean([one.low < family.truth["rate"] < one.high for one in rates]),
    }


def times(found):
    return f"{found['seconds']:.0f} s ({found['cpu']:.0f} CPU s)"


def in_fresh_process(work):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    run = subprocess.run(
        [sys.executable, __file__, work], stdout=subprocess.PIPE, check=True, env=environment
    )
    return json.loads(run.stdout)


def agree(found, rates):
    estimates, sds = np.transpose(found["rates"])
    assert np.median(np.abs(estimates - rates) / sds) < 0.15


def gradient_times():
    import jax

    from jaxq.inference import Periods, numpyro_model

    jax.config.update("jax_enable_x64", True)
    at = {"rate": RATE, "duration": DURATION, "noise": NOISE}
    for count in (10_000, 1_000_000):
        model = numpyro_model(Periods(blobs(np.random.default_rng(0), count)))
        gradient = jax.jit(jax.grad(lambda at, model=model: model.log_likelihood(**at)))
        yield min(
            timeit.repeat(lambda one=gradient: jax.block_until_ready(one(at)), number=1, repeat=50)
        )


def main():
    print("| Work | jaxq | Peer | Ratio | Peak memory |\n" + "|---" * 5 + "|")
    found, (peer, rate) = in_fresh_process("draws"), with_emcee()
    agree(found, rate)
    for label, seconds in (("10,000 noisy blobs", "seconds"), ("once compiled", "again")):
        speed = found["draws"] / found[seconds]
        print(
            f"| Effective draws a second, {label} | {speed:.0f} ({found[seconds]:.1f} s) "
            f"| emcee: {peer:.0f} | {speed / peer:.1f} | {found['memory']:.1f} GB |",
            flush=True,
        )
    for work, noise in (("exact", 0.0), ("noisy", NOISE)):
        found, (peer, rates) = in_fresh_process(work), with_iminuit(noise)
        agree(found, rates)
        print(
            f"| {TRACKS:,} {work} tracks, {found['covered']:.1%} covered "
            f"| {times(found)} | iminuit: {peer:.0f} s "
            f"| {peer / found['seconds']:.1f} | {found['memory']:.1f} GB |",
            flush=True,
        )
    for name in ("M/LogNormal/inf", "M/Gamma/1"):
        found = in_fresh_process(name)
        print(
            f"| 1,000 records of {name}, {found['covered']:.1%} covered | {times(found)} | | "
            f"| {found['memory']:.1f} GB |",
            flush=True,
        )
    small, large = gradient_times()
    print(
        f"| A gradient at 1e6 periods | {1e3 * large:.1f} ms "
        f"| at 1e4: {1e3 * small:.1f} ms | {large / small:.1f} | |"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps((solved_records if "/" in sys.argv[1] else ours)(sys.argv[1])))
    else:
        main()
