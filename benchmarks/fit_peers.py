"""Fits of noisy M/D/inf blobs beside emcee, on a NumPy likelihood that iminuit gets too.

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

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from plain import blobs_and_gaps, measure

RATE, DURATION, NOISE = 2.0, 0.5, 0.04
CELLS = 200  # of the peers' grid, in one duration


def blobs(rng, count, noise=NOISE):
    return measure(rng, blobs_and_gaps(rng, RATE, DURATION, count)[0], noise)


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


def iminuit_rates(records, noise):
    """The CPU seconds for each track, and the rates."""
    from iminuit import Minuit

    rates, start = [], time.process_time()
    for lengths in records:
        edge = np.quantile(lengths, 0.15)
        guess = [np.log(lengths.mean() / edge) * 2 / edge] + [edge, 0.05 * edge] * (noise > 0)
        held = [] if noise else [lengths.min()]
        minuit = Minuit(cost(lengths, held), guess)
        minuit.errordef, minuit.limits = Minuit.LIKELIHOOD, (1e-4, None)
        rates.append(minuit.migrad().hesse().values[0])
    return (time.process_time() - start) / len(records), np.array(rates)


def ours():
    data, start = blobs(np.random.default_rng(0), 10_000), time.perf_counter()
    from jaxq.inference import Periods, fit

    result = fit(Periods(data))
    seconds, start = time.perf_counter() - start, time.perf_counter()
    fit(Periods(data))
    return {
        "seconds": seconds,
        "again": time.perf_counter() - start,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "rate": vars(result.parameters["rate"]),
        "draws": min(result.diagnostics["ess"].values()),
    }


def in_fresh_process():
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output([sys.executable, __file__, "ours"], env=environment))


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
    found, (peer, rate) = in_fresh_process(), with_emcee()
    assert abs(found["rate"]["estimate"] - rate) < 0.15 * found["rate"]["sd"]
    for label, seconds in (("10,000 noisy blobs", "seconds"), ("once compiled", "again")):
        speed = found["draws"] / found[seconds]
        print(
            f"| Effective draws a second, {label} | {speed:.0f} ({found[seconds]:.1f} s) "
            f"| emcee: {peer:.0f} | {speed / peer:.1f} | {found['memory']:.1f} GB |",
            flush=True,
        )
    small, large = gradient_times()
    print(
        f"| A gradient at 1e6 periods | {1e3 * large:.1f} ms "
        f"| at 1e4: {1e3 * small:.1f} ms | {large / small:.1f} | |"
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(ours()))
    else:
        main()
