"""Customers a second, beside Numba loops, Ciw and SimPy; and a long run's memory.

python benchmarks/simulators.py [--numba] [--float32]

With --numba, the slow peers and the memory are left out.
"""

import random
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxq
from jaxq.simulation.workers import core_count

LOAD, SLOW_CUSTOMERS, ROUNDS = 0.7, 30_000, 9
# The loads, and the periods for each.
WORK = {
    "one run": (np.array(LOAD), 3_000_000),
    "1,000 sets of 3,000": (np.linspace(0.1, 0.9, 1000), 3000),
    "1,000 sets of 400": (np.linspace(0.1, 0.9, 1000), 400),
}


def one_server_loop(rng, loads, busy, idle, customers):
    for row, load in enumerate(loads):
        mean_gap = 1 / load
        for period in range(busy.shape[1]):
            arrival, departure, count = 0.0, 0.0, 0
            while count == 0 or arrival < departure:
                departure += rng.standard_exponential()
                arrival += rng.standard_exponential() * mean_gap
                count += 1
            busy[row, period], idle[row, period] = departure, arrival - departure
            customers[row, period] = count


def three_servers_loop(rng, loads, busy, idle, customers):
    free = np.zeros(3)
    for row, load in enumerate(loads):
        mean_gap = 1 / (3 * load)
        for period in range(busy.shape[1]):
            arrival, departure, count = 0.0, 0.0, 0
            free[:] = 0
            while count == 0 or arrival < departure:
                first = free.argmin()
                free[first] = max(free[first], arrival) + rng.standard_exponential()
                departure = max(departure, free[first])
                arrival += rng.standard_exponential() * mean_gap
                count += 1
            busy[row, period], idle[row, period] = departure, arrival - departure
            customers[row, period] = count


def fixed_service_loop(rng, loads, busy, idle, customers):
    for row, load in enumerate(loads):
        mean_gap = 1 / load
        for period in range(busy.shape[1]):
            arrival, count, gap = 0.0, 1, rng.standard_exponential() * mean_gap
            while gap <= 1:
                arrival, count, gap = (
                    arrival + gap,
                    count + 1,
                    rng.standard_exponential() * mean_gap,
                )
            busy[row, period], idle[row, period] = arrival + 1, gap - 1
            customers[row, period] = count


# Each of these returns a run, which returns its busy periods and counts of customers.
def ours(queue, periods):
    def run():
        trace = jax.block_until_ready(queue.simulate(jax.random.key(0), periods))
        return trace.busy, trace.customers

    return run


def with_numba(loop, loads, periods, threads):
    """Each thread has its own generator, and a share of the work from all loads."""
    import numba

    compiled = numba.njit(loop, nogil=True)
    share = periods // threads

    def run():
        shape = threads, loads.size, share
        columns = np.empty(shape), np.empty(shape), np.empty(shape, int)

        def part(index):
            compiled(np.random.default_rng(index), loads.ravel(), *(one[index] for one in columns))

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(part, range(threads)))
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
    """Customers in a second, and in a CPU second, at best.

    The runs take turns, so that all meet the same disturbances.
    """
    customers, best = {}, dict.fromkeys(runs, np.inf)
    for name, run in runs.items():
        busy, counts = map(np.asarray, run())
        scaled = busy / mean_busy[..., None]
        assert abs(scaled.mean() - 1) < 5 * scaled.std() / np.sqrt(scaled.size), name
        customers[name] = counts.sum()
    for _ in range(ROUNDS):
        for name, run in runs.items():
            start = clocks()
            run()
            best[name] = np.minimum(best[name], clocks() - start)
    return {name: customers[name] / best[name] for name in runs}


def clocks():
    return np.array([time.perf_counter(), time.process_time()])


def compare(slow_peers):
    print("\n| Queue | Work | Simulator | Customers a second | jaxq is faster by | In CPU time |")
    print("|---" * 6 + "|")
    for name, build, loop, mean_busy in (
        (
            "M/M/1",
            lambda load: jaxq.MG1(load, dist.Exponential(1.0)),
            one_server_loop,
            lambda load: 1 / (1 - load),
        ),
        (
            "M/D/∞",
            lambda load: jaxq.MDInf(load, 1.0),
            fixed_service_loop,
            lambda load: np.expm1(load) / load,
        ),
        (
            "M/M/3",
            lambda load: jaxq.GIGc(dist.Exponential(3 * load), dist.Exponential(1.0), 3),
            three_servers_loop,
            lambda load: 1 + 1.5 * load + 1.5 * load**2 / (1 - load),
        ),
    ):
        for work, (loads, periods) in WORK.items():
            runs, one_server = {"jaxq": ours(build(loads), periods)}, name == "M/M/1"
            for threads in sorted({1, core_count()}):
                runs[f"Numba, {threads} thread(s)"] = with_numba(loop, loads, periods, threads)
            if slow_peers and loads.size == 1 and name != "M/M/3":
                runs |= {"Ciw": with_ciw(one_server), "SimPy": with_simpy(one_server)}
                for shape in (2.5, 0.5) if one_server else ():
                    queue = jaxq.MG1(LOAD, dist.Gamma(shape, shape))
                    runs[f"jaxq, Gamma({shape}) service"] = ours(queue, periods)
            found = speeds(runs, np.asarray(mean_busy(loads)))
            for peer, speed in found.items():
                wall, cpu = found["jaxq"] / speed
                cells = f"{peer} | {speed[0]:.1e} | {wall:.3g} | {cpu:.3g}"
                print(f"| {name} | {work} | {cells} |", flush=True)


def long_run():
    trace = jaxq.MG1(LOAD, dist.Exponential(1.0)).simulate(jax.random.key(0), 30_000_000)
    customers = np.asarray(trace.customers).sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"\n{customers:.2g} customers: peak memory {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    numpyro.enable_x64("--float32" not in sys.argv)
    if "--memory" in sys.argv:
        long_run()
    elif "--numba" in sys.argv:
        compare(slow_peers=False)
    else:
        # First, because a child's peak memory counts its parent's.
        subprocess.run([sys.executable, __file__, "--memory"], check=True)
        compare(slow_peers=True)
