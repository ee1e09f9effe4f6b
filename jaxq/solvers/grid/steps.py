"""One server with a fixed service time, plus one smooth time: a random warm-up, or an idle period.

The density then jumps at every multiple of the service time, which no grid can follow. But it is a
short sum over the number served.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from ...laws.elementary import Fixed
from ...laws.single_server.workload import Workload
from ...numerics.precision import epsilon
from .grids import matmul
from .inverse import Nodes

STEPS = 96  # the multiples of the service time up to which the sum is used


def has_steps(work: Workload, cycle: bool) -> bool:
    """Tell whether the period is a sum of fixed services plus exactly one smooth time."""
    warmup = work.random_warmup
    smooth = cycle if warmup is None else not cycle and not warmup.atoms_count
    return isinstance(work.service, Fixed) and smooth


def steps_of(work: Workload) -> Array:
    """Return the first `STEPS` multiples of the service time, at which the density jumps."""
    return work.service.bounds()[0] * np.arange(1.0, STEPS + 1)


def with_steps(nodes: Nodes, work: Workload, x: Array, share: Array) -> Nodes:
    """Replace the nodes below the last step by the exact density, scaled by `share`.

    The lengths x do not count a fixed warm-up.
    """
    steps, warmup = steps_of(work), work.random_warmup
    since = x[:, None] - steps
    after = jnp.where((since > 0) & (x[:, None] < steps[-1]), since, steps[0])
    if warmup is None:
        masses = jnp.diagonal(_chances(work, work.delay + steps, work.delay))
        terms = masses * work.rate * jnp.exp(-work.rate * after)
    else:
        terms = _chances(work, jnp.minimum(x, steps[-1]), after) * jnp.exp(
            warmup.log_density(after)
        )
    values = share * jnp.sum(jnp.where(since > 0, terms, 0), 1)
    least, known = jnp.finfo(x.dtype).tiny ** 0.4, x < steps[-1]
    return Nodes(
        jnp.where(known, jnp.log(jnp.maximum(values, least)), nodes.logs),
        jnp.where(known, 1e3 * epsilon() + (values < least), nodes.errors),
        jnp.where(known, 1e9 * (values > least), nodes.clarity),
    )


def _chances(work: Workload, t: Array, warmup: Array) -> Array:
    """Return the chance that a period serves n = 1 … STEPS customers, of shape (times, STEPS).

    Each entry supposes that the `warmup` and n services add up to t. By the ballot theorem it is
    the chance that n customers have come by t, times the share of t that the warm-up and the first
    batch take.
    """
    later, mean = np.arange(STEPS), work.rate * t[:, None]
    batches = jnp.exp(later * jnp.log(mean) - mean - gammaln(later + 1))
    # Of n customers in j + 1 batches, the first batch holds n / (j + 1) on average.
    powers = work.sizes.powers(STEPS)
    first = matmul(batches / (later + 1), powers) * steps_of(work)
    return (warmup * matmul(batches, powers) + first) / t[:, None]
