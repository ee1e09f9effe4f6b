"""NumPyro's NUTS on the exact M/LogNormal/∞ law, for 10,000 simulated busy and idle periods."""

import jax
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import print_summary
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxq

numpyro.enable_x64()
periods = jaxq.MGInf(1.5, dist.LogNormal(-0.3, 0.5)).simulate(jax.random.key(0), 10_000)


def model(busy, idle):
    rate = numpyro.sample("rate", dist.LogNormal(0.0, 1.0))
    loc = numpyro.sample("loc", dist.Normal(0.0, 1.0))
    scale = numpyro.sample("scale", dist.LogNormal(-0.5, 0.5))
    queue = jaxq.MGInf(rate, dist.LogNormal(loc, scale), solver="grid")
    numpyro.sample("busy", queue.busy_period(), obs=busy)
    numpyro.sample("idle", queue.idle_period(), obs=idle)


kernel = NUTS(model, dense_mass=True, regularize_mass_matrix=False, init_strategy=init_to_median)
mcmc = MCMC(kernel, num_warmup=300, num_samples=1700, progress_bar=False)
# Under `jit`, the start and the sampler compile together.
draws = jax.jit(lambda: mcmc.run(jax.random.key(1), *periods[:2]) or mcmc.get_samples(True))()
print_summary(draws)
