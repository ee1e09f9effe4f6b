"""Customers a second, beside Ciw and a one-thread Numba loop; and the memory of a long run."""

import resource
import subprocess
import sys
import time
import timeit

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxq

LOAD, PERIODS = 0.7, 3_000_000


def one_server_loop(rng, busy, idle, customers):
    for period in range(busy.size):
        arrival, departure, count = 0.0, 0.0, 0
        while count == 0 or arrival < departure:
            departure += rng.standard_exponential()
            arrival += rng.standard_exponential() / LOAD
            count += 1
        busy[period], idle[period], customers[period] = departure, arrival - departure, count


def fixed_service_loop(rng, busy, idle, customers):
    for period in range(busy.size):
        arrival, count, gap = 0.0, 1, rng.standard_exponential() / LOAD
        while gap <= 1:
            arrival, count, gap = arrival + gap, count + 1, rng.standard_exponential() / LOAD
        busy[period], idle[period], customers[period] = arrival + 1, gap - 1, count


def speed(run, mean_busy):
    """`run` returns busy periods and counts of customers."""
    busy, customers = run()
    assert abs(busy.mean() - mean_busy) < 5 * busy.std() / np.sqrt(busy.size)
    return int(customers.sum()) / min(timeit.repeat(run, number=1, repeat=7))


def ours(queue):
    def run():
        trace = jax.block_until_ready(queue.simulate(jax.random.key(0), PERIODS))
        return trace.busy, trace.customers

    return speed(run, queue.busy_period().mean)


def with_numba(loop, queue):
    import numba

    compiled = numba.njit(loop)

    def run():
        columns = np.empty(PERIODS), np.empty(PERIODS), np.empty(PERIODS, int)
        compiled(np.random.default_rng(0), *columns)
        return columns[::2]

    return speed(run, queue.busy_period().mean)


def with_ciw(one_server):
    import ciw

    service = ciw.dists.Exponential(1.0) if one_server else ciw.dists.Deterministic(1.0)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD)],
        service_distributions=[service],
        number_of_servers=[1 if one_server else float("inf")],
    )
    start = time.perf_counter()
    ciw.Simulation(network).simulate_until_max_customers(50_000)
    return 50_000 / (time.perf_counter() - start)


def long_run():
    trace = jaxq.MG1(LOAD, dist.Exponential(1.0)).simulate(jax.random.key(0), 30_000_000)
    customers = np.asarray(trace.customers).sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"\n{customers:.2g} customers: peak memory {peak / 1e9:.2f} GB")


def main():
    print("| Queue | Customers a second | × Ciw | × Numba |\n" + "|---" * 4 + "|")
    queues = {
        "M/M/1": (jaxq.MG1(LOAD, dist.Exponential(1.0)), one_server_loop),
        "M/D/∞": (jaxq.MDInf(LOAD, 1.0), fixed_service_loop),
    }
    speeds = {}
    for name, (queue, loop) in queues.items():
        speeds[name] = found = ours(queue)
        peers = with_ciw(loop is one_server_loop), with_numba(loop, queue)
        print(f"| {name} | {found:.1e} | {found / peers[0]:.0f} | {found / peers[1]:.2f} |")
    for shape in (2.5, 0.5):
        cost = speeds["M/M/1"] / ours(jaxq.MG1(LOAD, dist.Gamma(shape, shape)))
        print(f"\nGamma service of shape {shape} costs {cost:.1f} times exponential", flush=True)
    subprocess.run([sys.executable, __file__, "--memory"], check=True)


if __name__ == "__main__":
    numpyro.enable_x64()
    long_run() if "--memory" in sys.argv else main()
