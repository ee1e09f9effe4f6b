"""The M/Gamma/1 busy period, beside what one could write with mpmath, NumPy and most-queue."""

import tracemalloc

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro
import numpyro.distributions as dist
from law_time import compiled, seconds
from most_queue.theory.utils.busy_periods import busy_calc
from scipy.special import gammaln

import jaxq

THETA = np.array([0.7, 2.5, 2.5])  # the arrival rate, and the service's shape and rate
POINTS, SETS = 10_000, 1_000_000
# A peer that loops is timed on this many, and its time is scaled up.
FEW_POINTS, FEW_SETS = 20, 20_000


def busy_period(rate, shape, speed):
    return jaxq.MG1(rate, dist.Gamma(shape, speed)).busy_period()


def de_hoog(t):
    rate, shape, speed = map(mpmath.mpf, THETA)

    def transform(s):
        root, step = 0, 1
        while abs(step) > mpmath.sqrt(mpmath.eps) * abs(root):
            base = speed + s + rate * (1 - root)
            service = (speed / base) ** shape
            step = (service - root) / (1 - rate * shape * service / base)
            root += step
        return root

    return float(mpmath.log(mpmath.invertlaplace(transform, t, method="dehoog")))


def takacs(theta, t):
    """Points of a similar size go together, with no more terms than they need."""
    (rate, shape, speed), logs = theta, []
    for part in np.array_split(t, 20):
        n = np.arange(1, int(part[-1] + 4 * np.sqrt(part[-1]) + 6))
        fixed = n * (np.log(rate) + shape * np.log(speed)) - gammaln(n + 1) - gammaln(n * shape)
        terms = fixed + np.outer(np.log(part), n * (1 + shape) - 2)
        top = terms.max(1)
        logs.append(top + np.log(np.exp(terms - top[:, None]).sum(1)) - (rate + speed) * part)
    return np.concatenate(logs) - np.log(rate)


def takacs_score(t):
    logs, step = takacs(THETA, t), 1e-7
    moved = np.array([takacs(THETA + step * unit, t).sum() for unit in np.eye(3)])
    return logs, (moved - logs.sum()) / step


def most_queue(sets):
    rate, shape, speed = sets
    service = np.cumprod((shape[:, None] + np.arange(5)) / speed[:, None], 1)
    return np.array([busy_calc(*one) for one in zip(rate.tolist(), service.tolist(), strict=True)])


def report(work, peer, ours, costs, theirs, scale=1.0):
    tracemalloc.start()
    theirs()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    own, other = seconds(ours), scale * seconds(theirs, 5)
    times = f"{1e3 * own:,.1f} | {1e3 * other:,.1f} | {other / own:,.1f}"
    memory = f"{costs[1]:.1f} | {megabytes:.1f}"
    print(f"| {work} | {peer} | {times} | {costs[0]:.0f} | {memory} |", flush=True)


def densities():
    def logs(theta, t):
        each = busy_period(*theta).log_prob(t)
        return each.sum(), each

    queue = jaxq.MG1(THETA[0], dist.Gamma(*THETA[1:]))
    t = np.sort(queue.simulate(jax.random.key(0), POINTS).busy)
    score, *costs = compiled(jax.value_and_grad(logs, has_aux=True), THETA, t)
    (_, each), gradient = score(THETA, t)
    few = np.linspace(0, POINTS - 1, FEW_POINTS).astype(int)
    np.testing.assert_allclose([de_hoog(one) for one in t[few]], each[few], atol=1e-6)
    np.testing.assert_allclose(takacs_score(t)[0], each, atol=1e-6)
    np.testing.assert_allclose(takacs_score(t)[1], gradient, atol=1e-6 * POINTS)
    work, ours = f"Log-density and gradient, {POINTS:,} points", lambda: score(THETA, t)
    scale = POINTS / FEW_POINTS
    report(work, "de Hoog, value only", ours, costs, lambda: list(map(de_hoog, t[few])), scale)
    report(work, "Takács in NumPy", ours, costs, lambda: takacs_score(t))


def moments():
    def five(sets):
        law = busy_period(*sets)
        return [law.moment(r) for r in range(1, 6)]

    rate, shape = np.random.default_rng(0).uniform([[0.05], [0.5]], [[0.95], [5]], (2, SETS))
    sets = rate, shape, shape
    on_device, few = tuple(map(jnp.asarray, sets)), [one[:FEW_SETS] for one in sets]
    run, *costs = compiled(five, on_device)
    np.testing.assert_allclose(np.transpose(run(on_device))[:FEW_SETS], most_queue(few), 1e-10)
    work, scale = f"Five moments, {SETS:,} parameter sets", SETS / FEW_SETS
    report(work, "most-queue", lambda: run(on_device), costs, lambda: most_queue(few), scale)


if __name__ == "__main__":
    numpyro.enable_x64()
    print("| Work | Peer | ms | Peer's ms | Ratio | Compilation, CPU s | MB | Peer's MB |")
    print("|---" * 8 + "|")
    densities()
    moments()
