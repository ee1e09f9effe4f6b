"""Simulated derivatives, beside central differences that use the same random numbers twice.

Each error is the root of the squared bias plus the variance, as a share of the exact derivative.
A second table sets a sweep's gradients beside one long run's; `--sweeps` prints that alone.
"""

import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from law_time import compiled, seconds

import jaxq

KEY, PERIODS, STEPS = jax.random.key(0), 200_000, (0.001, 0.01, 0.1)
SETS, EACH = 1000, 400
MEAN = (lambda trace: trace.busy), (lambda queue: queue.busy_period().mean)
TAIL = (lambda trace: trace.busy > 2), (lambda queue: queue.busy_period().sf(2.0))


def blobs(rate, duration):
    return jaxq.MDInf(rate, duration)


def one_server(rate, speed):
    return jaxq.MG1(rate, dist.Exponential(speed))


CASES = {
    "M/D/∞, mean": (blobs, (1.7, 0.6), MEAN),
    "M/D/∞, P(B > 2)": (blobs, (1.7, 0.6), TAIL),
    "M/M/1, mean": (one_server, (0.7, 1.0), MEAN),
}


def difference_error(build, theta, quantity, index, step, truth):
    (statistic, exact), shift = quantity, step * theta * np.eye(theta.size)[index]
    queues, width = (build(*theta - shift), build(*theta + shift)), 2 * shift[index]
    low, high = (1.0 * statistic(queue.simulate(KEY, PERIODS)) for queue in queues)
    bias = (exact(queues[1]) - exact(queues[0])) / width - truth
    return np.hypot(bias, np.std((high - low) / width) / np.sqrt(PERIODS))


def report(case):
    build, theta, quantity = CASES[case]
    queue, theta = build(*theta), np.array(theta)
    exact = jaxq.sensitivity(quantity[1], queue).derivatives

    def run(queue):
        return jaxq.simulated_sensitivity(quantity[0], queue, KEY, PERIODS)

    found = run(queue)
    differences = 2 * theta.size * seconds(lambda: queue.simulate(KEY, PERIODS), 7)
    cost = seconds(lambda: run(queue), 7) / differences
    for index, (name, truth) in enumerate(exact.items()):
        assert abs(found.derivatives[name] - truth) < 4 * found.errors[name]
        others = [difference_error(build, theta, quantity, index, step, truth) for step in STEPS]
        cells = " | ".join(f"{abs(one / truth):.1%}" for one in (found.errors[name], *others))
        print(f"| {case} | {name} | {cells} | {cost:.1f} |", flush=True)


def gradient(case, periods):
    """Of the sum of all sets' means, by each set's two parameters."""
    build, _, (statistic, _) = CASES[case]
    return jax.grad(lambda theta: jaxq.expectation(statistic, build(*theta), KEY, periods).sum())


def sweep_beside_run(case, jitted):
    """The two take turns, so that both meet the same disturbances."""
    one = np.array(CASES[case][1])
    many = np.repeat(one[:, None], SETS, 1)
    calls = (gradient(case, SETS * EACH), one), (gradient(case, EACH), many)
    calls = [(jax.jit(call) if jitted else call, theta) for call, theta in calls]
    whole, each = (np.asarray(call(theta)) for call, theta in calls)
    assert np.all(np.abs(each.mean(1) - whole) < 5 * each.std(1) * np.sqrt(2 / SETS))
    best = np.full((2, 2), np.inf)
    for _ in range(9):
        for index, (call, theta) in enumerate(calls):
            start = np.array([time.perf_counter(), time.process_time()])
            jax.block_until_ready(call(theta))
            best[index] = np.minimum(
                best[index], [time.perf_counter(), time.process_time()] - start
            )
    wall, cpu = best[1] / best[0]
    cells = f"{1e3 * best[0, 0]:.0f} | {1e3 * best[1, 0]:.0f} | {wall:.2f} | {cpu:.2f}"
    print(f"| {case} | {'in jit' if jitted else 'plain'} | {cells} |", flush=True)


def sweeps():
    print(
        f"\n| Quantity | Call | 1 × {SETS * EACH:,}, ms | {SETS:,} × {EACH}, ms "
        "| Ratio | In CPU time |"
    )
    print("|---" * 6 + "|")
    for case in CASES:
        for jitted in (False, True):
            sweep_beside_run(case, jitted)
    print(f"\nMemory of the compiled gradient, M/M/1 with {SETS:,} sets:")
    for periods in (EACH, 100 * EACH, 10_000 * EACH):
        *_, megabytes = compiled(gradient("M/M/1, mean", periods), np.full((2, SETS), 0.7))
        print(f"{periods:,} periods each: {megabytes:.0f} MB", flush=True)


if __name__ == "__main__":
    numpyro.enable_x64()
    if "--sweeps" not in sys.argv:
        steps = " | ".join(f"Step ±{step:.1%}" for step in STEPS)
        print(f"\n| Quantity | By | jaxq | {steps} | Time, × differences |\n" + "|---" * 7 + "|")
        for name in CASES:
            report(name)
    sweeps()
