"""Simulated derivatives, beside central differences that use the same random numbers twice.

Each error is the root of the squared bias plus the variance, as a share of the exact derivative.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from law_time import seconds

import jaxq

KEY, PERIODS, STEPS = jax.random.key(0), 200_000, (0.001, 0.01, 0.1)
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
    run = jax.jit(lambda queue: jaxq.simulated_sensitivity(quantity[0], queue, KEY, PERIODS))
    found = run(queue)
    differences = 2 * theta.size * seconds(lambda: queue.simulate(KEY, PERIODS), 7)
    cost = seconds(lambda: run(queue), 7) / differences
    for index, (name, truth) in enumerate(exact.items()):
        assert abs(found.derivatives[name] - truth) < 4 * found.errors[name]
        others = [difference_error(build, theta, quantity, index, step, truth) for step in STEPS]
        cells = " | ".join(f"{abs(one / truth):.1%}" for one in (found.errors[name], *others))
        print(f"| {case} | {name} | {cells} | {cost:.1f} |", flush=True)


if __name__ == "__main__":
    numpyro.enable_x64()
    steps = " | ".join(f"Step ±{step:.1%}" for step in STEPS)
    print(f"| Quantity | By | jaxq | {steps} | Time, × differences |\n" + "|---" * 7 + "|")
    for one in CASES:
        report(one)
