"""Customers a second, beside Ciw, SimPy and a one-thread Numba loop; and a long run's memory."""

import os
import random
import resource
import subprocess
import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxq

LOAD, PERIODS, SLOW_CUSTOMERS, ROUNDS = 0.7, 3_000_000, 30_000, 9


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


# Each of these returns a run, which returns its busy periods and counts of customers.
def ours(queue):
    def run():
        trace = queue.simulate(jax.random.key(0), PERIODS)
        return np.asarray(trace.busy), np.asarray(trace.customers)

    return run


def with_numba(loop):
    import numba

    compiled = numba.njit(loop)

    def run():
        columns = np.empty(PERIODS), np.empty(PERIODS), np.empty(PERIODS, int)
        compiled(np.random.default_rng(0), *columns)
        return columns[::2]

    return run


def with_ciw(one_server):
    import ciw

    service = ciw.dists.Exponential(1.0) if one_server else ciw.dists.Deterministic(1.0)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD)],
        service_distributions=[service],
        number_of_servers=[1 if one_server else float("inf")],
    )

    def run():
        ciw.seed(0)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_customers(SLOW_CUSTOMERS)
        return periods([(one.arrival_date, one.exit_date) for one in simulation.get_all_records()])

    return run


def with_simpy(one_server):
    import simpy

    def run():
        rng, world, stays = random.Random(0), simpy.Environment(), []
        server = simpy.Resource(world)

        def customer(arrival):
            if one_server:
                with server.request() as turn:
                    yield turn
                    yield world.timeout(rng.expovariate(1))
            else:
                yield world.timeout(1)
            stays.append((arrival, world.now))

        def source():
            for _ in range(SLOW_CUSTOMERS):
                yield world.timeout(rng.expovariate(LOAD))
                world.process(customer(world.now))

        world.process(source())
        world.run()
        return periods(stays)

    return run


def periods(stays):
    """From the arrivals and departures of customers who leave in the order of their arrival."""
    arrival, departure = np.array(stays).T
    firsts = np.append(0, np.flatnonzero(arrival[1:] > departure[:-1]) + 1)
    return departure[firsts[1:] - 1] - arrival[firsts[:-1]], np.diff(firsts)


def speeds(runs, mean_busy):
    """The runs take turns, so that all meet the same disturbances. Each has its best time."""
    customers, best = {}, dict.fromkeys(runs, np.inf)
    for name, run in runs.items():
        busy, counts = run()
        assert abs(busy.mean() - mean_busy) < 5 * busy.std() / np.sqrt(busy.size), name
        customers[name] = counts.sum()
    for _ in range(ROUNDS):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    return {name: customers[name] / best[name] for name in runs}


def compare(everything):
    print(f"\nWith {jax.device_count()} device(s)\n")
    print("| Queue | Simulator | Customers a second | jaxq is faster by |\n" + "|---" * 4 + "|")
    for name, queue, loop, mean_busy in (
        ("M/M/1", jaxq.MG1(LOAD, dist.Exponential(1.0)), one_server_loop, 1 / (1 - LOAD)),
        ("M/D/∞", jaxq.MDInf(LOAD, 1.0), fixed_service_loop, np.expm1(LOAD) / LOAD),
    ):
        runs, one_server = {"jaxq": ours(queue), "Numba": with_numba(loop)}, name == "M/M/1"
        if everything:
            runs |= {"Ciw": with_ciw(one_server), "SimPy": with_simpy(one_server)}
        for shape in (2.5, 0.5) if everything and one_server else ():
            runs[f"jaxq, Gamma({shape}) service"] = ours(jaxq.MG1(LOAD, dist.Gamma(shape, shape)))
        found = speeds(runs, mean_busy)
        for peer, speed in found.items():
            print(f"| {name} | {peer} | {speed:.1e} | {found['jaxq'] / speed:.3g} |", flush=True)


def long_run():
    trace = jaxq.MG1(LOAD, dist.Exponential(1.0)).simulate(jax.random.key(0), 30_000_000)
    customers = np.asarray(trace.customers).sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"\n{customers:.2g} customers: peak memory {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    numpyro.enable_x64()
    if "--memory" in sys.argv:
        long_run()
    elif "--devices" in sys.argv:
        compare(everything=False)
    else:
        # First, because a child's peak memory counts its parent's.
        subprocess.run([sys.executable, __file__, "--memory"], check=True)
        compare(everything=True)
        a_device_a_core = os.environ | {"JAX_NUM_CPU_DEVICES": str(os.cpu_count())}
        subprocess.run([sys.executable, __file__, "--devices"], env=a_device_a_core, check=True)
