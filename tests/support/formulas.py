"""The papers' transforms, by SciPy's quadrature. They share no code with the package."""

from itertools import pairwise

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import betainc


def partial_mean(law, function, low, high):
    """E[function(X); low < X ≤ high], integrated over the logarithm of a tail probability."""
    total = 0.0
    for quantile, ends in ((law.ppf, law.cdf([low, high])), (law.isf, law.sf([high, low]))):
        start, stop = np.log(np.clip(ends, 1e-40, 0.5))
        value = lambda v: function(quantile(np.exp(v))) * np.exp(v)  # noqa: B023, E731
        total += quad(value, start, stop, epsabs=0, epsrel=1e-11, limit=200)[0]
    return total


def gi_d_transforms(gaps, duration, order, s):
    short, long = gaps.cdf(duration), gaps.sf(duration)
    # The amounts by which A(s) and L(s) fall short of q and I, which keeps 1 − A accurate.
    short_loss = partial_mean(gaps, lambda x: -np.expm1(-s * x), 0, duration)
    long_loss = partial_mean(gaps, lambda x: -np.expm1(-s * x), duration, np.inf)
    a, excess = (
        short - short_loss,
        partial_mean(gaps, lambda x: np.exp(-s * (x - duration)), duration, np.inf),
    )
    busy = long * np.exp(-s * duration) * (a / short) ** (order - 1) / (long + short_loss)
    failures = a ** (order - 1) + (short_loss + long_loss) * sum(a**j for j in range(order - 1))
    idle = excess / long * short ** (order - 1) / failures
    return {"busy_period": busy, "idle_period": idle, "cycle": busy * idle}


def mg_inf_transform(rate, service, s):
    """From s ∫ e^(−st) p₀₀ dt, with log p₀₀ integrated along."""

    def slopes(t, state):
        return [-rate * service.sf(t), s * np.exp(state[0] - s * t)]

    state, edges = [0.0, 0.0], np.unique(np.clip([0, *service.support(), 50 / s], 0, 50 / s))
    for span in pairwise(edges):
        state = solve_ivp(slopes, span, state, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
    busy = 1 - s / rate * (1 / state[1] - 1)
    return {"busy_period": busy, "cycle": busy * rate / (rate + s)}


def single_server_transforms(rate, service, s, batch=(1.0,), warmup=None):
    """Shakhbazov's formulas and the fixed points of the periods, for real s > 0."""
    batch, sizes = np.asarray(batch), np.arange(1, len(batch) + 1)

    def loss(law, u):
        """1 less the transform."""
        return partial_mean(law, lambda x: -np.expm1(-u * x), 0, np.inf) if law and u else 0.0

    def batch_loss(one):
        return batch @ -np.expm1(sizes * np.log1p(-one))

    def root(function):
        return brentq(lambda x: function(x) - x, 0, 1 - 1e-16, xtol=1e-300, rtol=1e-14)

    size, z = batch @ sizes, np.exp(-s)
    idle = (1 - rate * size * service.mean()) / (1 + rate * (warmup.mean() if warmup else 0))
    lost = root(lambda x: batch_loss(loss(service, s + rate * x)))
    busy = (1 - lost) * (1 - loss(warmup, s + rate * lost))
    lost = root(lambda x: batch_loss(-np.expm1(-s) + z * loss(service, rate * x)))
    one, u = loss(service, s), rate * batch_loss(-np.expm1(-s))
    wait = idle * (s + (rate - s) * loss(warmup, s)) / (s - rate * batch_loss(one))
    ahead = (1 - one) ** (sizes - 1)
    first = u / rate + (1 - u / rate) * loss(warmup, u)
    return {
        "busy_period": busy,
        "cycle": busy * rate / (rate + s),
        "customers_served": (1 - lost) * (1 - loss(warmup, rate * lost)),
        "queue_length": idle
        / size
        * first
        * (1 - loss(service, u))
        / (-np.expm1(-s) - loss(service, u)),
        "batch": wait,
        "customer": wait * ahead @ np.cumsum(batch[::-1])[::-1] / size,
        "member": wait * ahead @ np.cumsum((batch / sizes)[::-1])[::-1],
    }


def erlang_gaps_wait_transform(rate, service, s):
    """Of the wait in E₂/G/1, which one real root fixes."""

    def loss(u):
        return partial_mean(service, lambda x: -np.expm1(-u * x), 0, np.inf)

    stage = 2 * rate
    root = brentq(lambda u: stage * (1 + np.sqrt(1 - loss(u))) - u, stage, 2 * stage, xtol=1e-300)
    idle = stage * (2 - stage * service.mean())
    return idle * s * (1 - s / root) / (s * (2 * stage - s) - stage**2 * loss(s))


def exponential_service_decay(gaps):
    """In GI/M/1 with a mean service of 1, the wait's survival is (1 − decay) e^(−decay t)."""

    def excess(x):
        return partial_mean(gaps, lambda y: -np.expm1(-x * y) / x, 0, np.inf) - 1

    return brentq(excess, 1e-6, 1, xtol=1e-15)


def spitzer_logs(shape, load, s):
    """log P(W = 0) and log E e^(−sW) by Spitzer's sums, for Gamma laws of one shape."""
    n, speed, pace = np.arange(1, 40_000), shape, load * shape

    def beyond_zero(s):
        """E[e^(−sX); X > 0] for X the sum of n services less n gaps."""
        tilt = (speed / (speed + s) * pace / (pace - s)) ** (n * shape)
        return tilt * betainc(n * shape, n * shape, (pace - s) / (pace + speed))

    return np.array([-beyond_zero(0) @ (1 / n), (beyond_zero(s) - beyond_zero(0)) @ (1 / n)])
