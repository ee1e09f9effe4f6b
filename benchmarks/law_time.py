"""Time and memory of `log_prob` with its gradient, beside SciPy's Gamma log-density alone."""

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
}


def milliseconds(call) -> float:
    return 1e3 * min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=30))


def table_row(name: str) -> str:
    build, theta = LAWS[name]
    score = jax.jit(jax.value_and_grad(lambda theta, x: build(*theta).log_prob(x).sum()))
    few, many = (np.random.default_rng(0).uniform(0.9, 8, size) for size in (10_000, 1_000_000))
    start = time.perf_counter()
    compiled = score.lower(theta, few).compile()
    compiling = time.perf_counter() - start
    ours = milliseconds(lambda: compiled(theta, few))
    peer = milliseconds(lambda: stats.gamma.logpdf(few, 2.5))
    small, large = (
        one.memory_analysis().temp_size_in_bytes
        for one in (compiled, score.lower(theta, many).compile())
    )
    per_point = (large - small) / (many.size - few.size)
    return f"| {name} | {ours:.1f} | {ours / peer:.0f} | {compiling:.0f} | {per_point:.0f} |"


if __name__ == "__main__":
    numpyro.enable_x64()
    print("| Law | ms at 10,000 points | × SciPy | Compilation, s | Bytes a point |")
    print("|---" * 5 + "|")
    for law_name in LAWS:
        print(table_row(law_name), flush=True)
