"""Find the largest rate at which 99% of busy periods stay below a limit, by gradient with optax.

It is found once from the exact law, and once from the simulator, which needs no formula.

python examples/design_by_gradient.py [FIGURE.png]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from matplotlib.figure import Figure

import jaxq

numpyro.enable_x64()
path = sys.argv[1] if len(sys.argv) > 1 else f"{Path(__file__).stem}.png"

LIMIT, SHARE, STEPS, PERIODS = 10.0, 0.01, 60, 100_000
SERVICE = dist.LogNormal(-0.125, 0.5)  # with a mean of 1


def exact(rate, key):
    return jaxq.MGInf(rate, SERVICE, solver="grid").busy_period().sf(LIMIT)


def simulated(rate, key):
    queue = jaxq.MGInf(rate, SERVICE)
    return jaxq.expectation(lambda trace: trace.busy > LIMIT, queue, key, PERIODS)


def design(chance):
    """The rate at each step. The chance rises with it, so the largest rate just meets the share."""
    # Steps that shrink average out a simulation's noise.
    optimiser = optax.sgd(optax.exponential_decay(0.05, STEPS, 0.05))

    def loss(log_rate, key):
        return jnp.log(chance(jnp.exp(log_rate), key) / SHARE) ** 2 / 2

    def step(carry, key):
        log_rate, state = carry
        change, state = optimiser.update(jax.grad(loss)(log_rate, key), state)
        return (optax.apply_updates(log_rate, change), state), jnp.exp(log_rate)

    start = jnp.log(3.0)
    keys = jax.random.split(jax.random.key(0), STEPS)
    return np.asarray(jax.lax.scan(step, (start, optimiser.init(start)), keys)[1])


figure = Figure(figsize=(10, 4), dpi=130, layout="constrained")
whole, close = figure.subplots(1, 2)
for label, chance in (("exact law", exact), ("simulator", simulated)):
    rates = design(chance)
    whole.plot(rates, label=label)
    close.plot(np.arange(STEPS)[STEPS // 4 :], rates[STEPS // 4 :])
    # A check that shares nothing with either search.
    busy = jaxq.MGInf(rates[-1], SERVICE).simulate(jax.random.key(1), 2_000_000).busy
    print(
        f"{label}: rate {rates[-1]:.4f}, at which {np.mean(busy <= LIMIT):.2%} stay below {LIMIT:g}"
    )
whole.set(xlabel="step", ylabel="rate")
whole.legend(frameon=False)
close.set(xlabel="step", ylabel="rate, from close up")
figure.suptitle(
    f"M/LogNormal/∞: the rate at which P(busy period > {LIMIT:g}) = {SHARE:.0%}", fontsize=10
)
figure.savefig(path)
print(f"Wrote {path}")
