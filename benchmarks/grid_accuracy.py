"""The grid solver's log-density against the adaptive solver's, at 10,000 simulated lengths.

Each figure is the worst over CVs and loads. "Warned" is the share of the lengths at which `error`
exceeds 1e-3, and "Missed" that at which the difference exceeds both 1e-5 and twice `error`.

python benchmarks/grid_accuracy.py [--verbose] [--family Gamma] [LAW ...]
"""

import argparse
import itertools
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from input_laws import with_cv

FAMILIES = ("Gamma", "LogNormal", "Weibull")
CVS = (0.1, 0.15, 0.3, 0.7, 1.2, 2.0)
MANY_SERVERS, ONE_SERVER = (0.1, 0.7, 2.0, 5.0), (0.05, 0.5, 0.8, 0.95)
PERIODS = 10_000


def gi_d(order):
    def build(family, cv, load, solver):
        # As for Poisson arrivals, a gap is long with probability e^−load.
        gaps, plain = with_cv(family, cv)
        return jaxq.GIDInf(gaps, plain.isf(np.exp(-load)), order, solver=solver)

    return build, MANY_SERVERS


def mg_inf(family, cv, load, solver):
    return jaxq.MGInf(load, with_cv(family, cv)[0], solver=solver)


def mg1(batch=None, warmup=None):
    def build(family, cv, load, solver):
        size = 1 if batch is None else np.arange(1, 4) @ batch
        return jaxq.MG1(load / size, with_cv(family, cv)[0], batch, warmup, solver=solver)

    return build, ONE_SERVER


def laws():
    phi, warmup = np.array([0.5, 0.3, 0.2]), dist.Exponential(2.0)
    return {
        "GIDInf-busy-1": (*gi_d(1), "busy_period"),
        "GIDInf-busy-3": (*gi_d(3), "busy_period"),
        "GIDInf-idle-3": (*gi_d(3), "idle_period"),
        "GIDInf-cycle-1": (*gi_d(1), "cycle"),
        "MGInf-busy": (mg_inf, MANY_SERVERS, "busy_period"),
        "MGInf-cycle": (mg_inf, MANY_SERVERS, "cycle"),
        "MG1-busy": (*mg1(), "busy_period"),
        "MG1-batches": (*mg1(phi), "busy_period"),
        "MG1-warmup": (*mg1(None, warmup), "busy_period"),
        "MG1-cycle": (*mg1(), "cycle"),
        "MG1-served": (*mg1(phi), "customers_served"),
        "MG1-wait": (*mg1(), "waiting_time"),
    }


def lengths(queue, method):
    if method == "waiting_time":
        return queue.simulate_customers(jax.random.key(0), 10 * PERIODS).wait[::10]
    trace = queue.simulate(jax.random.key(0), PERIODS)
    kinds = {"busy_period": trace.busy, "idle_period": trace.idle, "cycle": trace.busy + trace.idle}
    return kinds.get(method, trace.customers * 1.0)


@jax.jit
def evaluate(law, x):
    return law.log_prob(x), law.error(x)


def reference(name, *case):
    """Simulated lengths, and the adaptive solver's log-density there, or NaN where it doubts it."""
    build, _, method = laws()[name]
    queue = build(*case, "adaptive")
    x = lengths(queue, method)
    logs, error = evaluate(getattr(queue, method)(), x)
    return np.asarray(x), np.where(error < 1e-5, logs, np.nan)


def errors(name, *case):
    """The rms and the worst difference; the shares warned of, missed, and not compared."""
    (build, _, method), (x, exact) = laws()[name], reference(name, *case)
    logs, error = map(np.asarray, evaluate(getattr(build(*case, "grid"), method)(), x))
    known = np.isfinite(exact)
    off = np.abs(logs[known] - exact[known]) if known.any() else np.zeros(1)
    missed = ~(off <= np.maximum(2 * error[known], 1e-5)) if known.any() else np.zeros(1)
    shares = np.mean(error > 1e-3), missed.mean(), 1 - known.mean()
    return np.array([np.sqrt(np.mean(off**2)), off.max(), *shares])


def report(name, family, verbose):
    cases = list(itertools.product([family], CVS, laws()[name][1]))
    table = np.array([errors(name, *case) for case in cases])
    worst = " | ".join(f"{value:.1e}" for value in table[:, :2].max(0))
    shares = " | ".join(f"{value:.2%}" for value in table[:, 2:].mean(0))
    print(f"| {name} | {family} | {worst} | {shares} |")
    for case, row in zip(cases, table, strict=True):
        if verbose and not (row[:4] <= [7e-5, 7e-4, 2e-3, 0]).all():
            print("   ", case, *(f"{value:.0e}" for value in row))
    sys.stdout.flush()


if __name__ == "__main__":
    numpyro.enable_x64()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", default=list(laws()))
    parser.add_argument("--family", action="append")
    parser.add_argument("--verbose", action="store_true", help="list each case near a limit")
    options = parser.parse_args()
    print("| Law | Family | rms | Worst | Warned | Missed | Not compared |\n" + "|---" * 7 + "|")
    for one, family in itertools.product(options.laws, options.family or FAMILIES):
        report(one, family, options.verbose)
