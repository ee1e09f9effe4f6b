"""Throughput against batch size, for laws, simulators and `fit_many`, on JAX's default device.

python benchmarks/throughput.py [SIZE ...]

A cell is the best of a few calls after the first, which compiles. A row ends, with dashes, where
the next batch might take longer than a minute or does not fit in memory.
"""

import platform
import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxq
from jaxq.inference import Periods, fit_many
from jaxq.simulation.workers import core_count

SIZES, PERIODS, POINTS, TRACK, PATIENCE = (1, 10, 100, 1000, 10_000), 1000, 100, 200, 60
KEY = jax.random.key(0)


# Each of these takes the rates, and returns a call and a check of what that gives.
def law(build):
    lengths = np.linspace(1.1, 8, POINTS)[:, None]

    def total(rates):
        logs = build(rates).log_prob(lengths).sum(0)
        return logs.sum(), logs

    slopes = jax.jit(jax.grad(total, has_aux=True))
    return lambda rates: (lambda: slopes(rates), lambda found: np.isfinite(found).all())


def one_server(rates):
    return jaxq.MG1(rates, dist.Exponential(1.0))


def is_near(estimates, truth, sd):
    return abs(np.sum((estimates - truth) / sd)) < 5 * np.sqrt(np.size(truth))


def periods(rates):
    queue, sd = one_server(rates), np.sqrt((1 + rates) / (1 - rates) ** 3 / PERIODS)
    return (
        lambda: queue.simulate(KEY, PERIODS),
        lambda trace: is_near(trace.busy.mean(-1), 1 / (1 - rates), sd),
    )


def gradients(rates):
    queue = one_server(rates)

    def check(found):
        spread = np.sqrt(np.mean(found.errors["rate"] ** 2))
        return is_near(found.derivatives["rate"], 1 / (1 - rates) ** 2, spread)

    return lambda: jaxq.simulated_sensitivity(lambda trace: trace.busy, queue, KEY, PERIODS), check


def fits(rates):
    trace = jax.device_get(jaxq.MDInf(rates, 1.0).simulate(KEY, TRACK))
    records = [Periods(busy, idle) for busy, idle in zip(trace.busy, trace.idle, strict=True)]

    def check(results):
        found = [result.parameters["rate"] for result in results]
        return np.median(np.abs([one.estimate for one in found] / rates - 1)) < 0.25

    return lambda: fit_many(records), check


ROWS = {
    "M/D/∞ law": law(lambda rates: jaxq.MDInf(rates, 1.0).busy_period()),
    "M/LogNormal/∞ law, on grids": law(
        lambda rates: jaxq.MGInf(rates, dist.LogNormal(-0.125, 0.5), solver="grid").busy_period()
    ),
    "M/Gamma/1 law, on grids": law(
        lambda rates: jaxq.MG1(rates, dist.Gamma(2.5, 2.5), solver="grid").busy_period()
    ),
    "M/M/1, `simulate`": periods,
    "M/M/1, `simulated_sensitivity`": gradients,
    "M/D/∞, `fit_many`": fits,
}


def best_time(call, check):
    assert check(jax.block_until_ready(call()))
    times = []
    while len(times) < 7 and sum(times) < 1:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)


def cells(prepare, sizes):
    each = 0.0
    for size in sizes:
        if each * size < PATIENCE:
            try:
                each = best_time(*prepare(np.linspace(0.3, 0.7, size + 2)[1:-1])) / size
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                each = np.inf
            if each < np.inf:
                yield f"{float(f'{1 / each:.2g}'):,g}"
                continue
        yield "–"


def machine():
    devices = jax.local_devices()
    return (
        f"{len(devices)} × {devices[0].device_kind} ({devices[0].platform}), "
        f"{core_count()} cores of {platform.machine()}; JAX {jax.__version__}, float64"
    )


if __name__ == "__main__":
    numpyro.enable_x64()
    batch_sizes = sorted(map(int, sys.argv[1:])) or SIZES
    print(f"\nParameter sets a second, by their number in a call. Device: {machine()}\n")
    print(f"| Work | {' | '.join(f'{size:,}' for size in batch_sizes)} |")
    print("|---" * (1 + len(batch_sizes)) + "|")
    for name, row in ROWS.items():
        print(f"| {name} | {' | '.join(cells(row, batch_sizes))} |", flush=True)
