"""Time and memory of `log_prob` with its gradient, beside SciPy's Gamma log-density alone.

python benchmarks/law_time.py [LAW ...]
"""

import sys
import time
import timeit

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import jaxq

LAWS = {
    "MDInf busy": (lambda a, p: jaxq.MDInf(a, p).busy_period(), (1.5, 0.8)),
    "Ferreira busy": (lambda *theta: jaxq.Ferreira(*theta).busy_period(), (1.5, 1.2, 0.3)),
    "MDInf busy, order 3": (lambda a, p: jaxq.MDInf(a, p, 3).busy_period(), (1.5, 0.8)),
    "GIDInf busy, Gamma": (
        lambda shape, rate, p: jaxq.GIDInf(dist.Gamma(shape, rate), p).busy_period(),
        (2.5, 5.0, 0.5),
    ),
    "GIDInf idle, Gamma, order 2": (
        lambda shape, rate, p: jaxq.GIDInf(dist.Gamma(shape, rate), p, 2).idle_period(),
        (2.5, 5.0, 0.5),
    ),
    "MGInf busy, LogNormal": (
        lambda a, loc, scale: jaxq.MGInf(a, dist.LogNormal(loc, scale)).busy_period(),
        (1.5, -0.3, 0.5),
    ),
    "MG1 busy, Gamma": (
        lambda a, shape, rate: jaxq.MG1(a, dist.Gamma(shape, rate)).busy_period(),
        (0.7, 2.5, 2.5),
    ),
    "MG1 busy, Gamma, batches": (
        lambda a, shape, rate: jaxq.MG1(a, dist.Gamma(shape, rate), [0.5, 0.3, 0.2]).busy_period(),
        (0.4, 2.5, 2.5),
    ),
    "MG1 busy, LogNormal": (
        lambda a, loc, scale: jaxq.MG1(a, dist.LogNormal(loc, scale)).busy_period(),
        (0.7, -0.125, 0.5),
    ),
    "MG1 wait, Gamma": (
        lambda a, shape, rate: jaxq.MG1(a, dist.Gamma(shape, rate)).waiting_time(),
        (0.7, 2.5, 2.5),
    ),
}
# To see how time and memory grow, these also run on a million points.
LARGE = ("MDInf busy", "GIDInf busy, Gamma")


def seconds(call, repeats=30):
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=repeats))


def compiled(function, *arguments):
    """The executable, the CPU seconds of tracing and compiling it, and its megabytes."""
    start = time.process_time()
    executable = jax.jit(function).lower(*arguments).compile()
    compiling, memory = time.process_time() - start, executable.memory_analysis()
    return executable, compiling, (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def table_row(name, points):
    (build, theta), x = LAWS[name], np.random.default_rng(0).uniform(0.9, 8, points)
    score, compiling, megabytes = compiled(
        jax.value_and_grad(lambda theta, x: build(*theta).log_prob(x).sum()), theta, x
    )
    assert np.isfinite(jax.tree.leaves(score(theta, x))).all()
    ours, peer = seconds(lambda: score(theta, x)), seconds(lambda: stats.gamma.logpdf(x, 2.5))
    cells = f"{1e3 * ours:.1f} | {ours / peer:.0f} | {compiling:.0f} | {megabytes:.1f}"
    return f"| {name} | {points:,} | {cells} |"


if __name__ == "__main__":
    numpyro.enable_x64()
    print("| Law | Points | ms | × SciPy | Compilation, CPU s | MB |\n" + "|---" * 6 + "|")
    for law_name in sys.argv[1:] or LAWS:
        for size in (10_000, 1_000_000) if law_name in LARGE else (10_000,):
            print(table_row(law_name, size), flush=True)
