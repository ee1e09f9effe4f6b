"""Time and memory of `log_prob` with its gradient, at 10,000 simulated lengths.

The peer is SciPy's Gamma log-density alone. Every row is compiled in a process of its own.

python benchmarks/law_time.py [--solver adaptive] [--hessian | --batch] [LAW ...]
"""

import argparse
import multiprocessing
import resource
import time
import timeit
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from jaxq import MG1, GIDInf, MDInf, MGInf

PERIODS = 10_000


def gi_d(order):
    def build(shape, rate, duration, **solver):
        return GIDInf(dist.Gamma(shape, rate), duration, order, **solver)

    return build


def poisson(queue, family):
    return lambda rate, a, b, *batch, **solver: queue(rate, family(a, b), *batch, **solver)


def with_warmup(rate, shape, speed, start, **solver):
    return MG1(rate, dist.Gamma(shape, speed), warmup=dist.Exponential(start), **solver)


LAWS = {
    "M/D/inf": (MDInf, (1.5, 0.8)),
    "M/LogNormal/inf": (poisson(MGInf, dist.LogNormal), (1.5, -0.3, 0.5)),
    "M/Weibull/inf": (poisson(MGInf, dist.Weibull), (1.5, 1.0, 1.5)),
    "Gamma/D/inf": (gi_d(1), (2.5, 5.0, 0.5)),
    "Gamma/D/inf, order 3": (gi_d(3), (2.5, 5.0, 0.5)),
    "M/Gamma/1": (poisson(MG1, dist.Gamma), (0.7, 2.5, 2.5)),
    "M/Gamma/1, batch 3": (poisson(MG1, dist.Gamma), (0.4, 2.5, 2.5, np.array([0.5, 0.3, 0.2]))),
    "M/Gamma/1, warm-up": (with_warmup, (0.7, 2.5, 2.5, 2.0)),
    "M/LogNormal/1": (poisson(MG1, dist.LogNormal), (0.7, -0.125, 0.5)),
}


def seconds(call, repeats=30):
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=repeats))


def compiled(function, *arguments):
    """The executable, the CPU seconds of tracing and compiling it, and its megabytes."""
    start = time.process_time()
    executable = jax.jit(function).lower(*arguments).compile()
    compiling, memory = time.process_time() - start, executable.memory_analysis()
    return executable, compiling, (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def problem(name, solver):
    numpyro.enable_x64()
    build, theta = LAWS[name]

    def log_likelihood(theta, x):
        return build(*theta, solver=solver).busy_period().log_prob(x).sum()

    return log_likelihood, theta, build(*theta).simulate(jax.random.key(0), PERIODS).busy


def one_set(name, solver, hessian):
    function, theta, x = problem(name, solver)
    derivative = jax.hessian if hessian else jax.value_and_grad
    score, compiling, megabytes = compiled(derivative(function), theta, x)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(score(theta, x)))
    ours, plain = seconds(lambda: score(theta, x), 200), np.asarray(x)
    peer = seconds(lambda: stats.gamma.logpdf(plain, 2.5), 200)
    return f"| {name} | {1e3 * ours:.1f} | {ours / peer:.0f} | {compiling:.1f} | {megabytes:.1f} |"


def many_sets(name, solver, _):
    """At 100 lengths for each set, with the gradient by the first parameter."""
    function, (first, *rest), x = problem(name, solver)
    score, cells = jax.jit(jax.value_and_grad(lambda a, x: function((a, *rest), x))), []
    for count in (1, 1000, 10_000):
        firsts = first * np.linspace(1, 0.5, count) if count > 1 else first
        jax.block_until_ready(score(firsts, x[:100, None]))
        each = seconds(lambda at=firsts: score(at, x[:100, None]), 2000 // count or 1) / count
        cells.append(f"{1e3 * each:.2f}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"| {name} | {' | '.join(cells)} | {peak:.2f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", default=list(LAWS))
    parser.add_argument("--solver", default="grid")
    parser.add_argument("--hessian", action="store_true", help="second derivatives")
    parser.add_argument("--batch", action="store_true", help="many parameter sets")
    options = parser.parse_args()
    if options.batch:
        print("| Law | ms for one set | each of 1,000 | each of 10,000 | Peak GB |")
    else:
        print("| Law | ms | × SciPy | Compilation, CPU s | MB |")
    print("|---" * 5 + "|")
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        for law in options.laws:
            row = many_sets if options.batch else one_set
            print(pool.submit(row, law, options.solver, options.hessian).result(), flush=True)
