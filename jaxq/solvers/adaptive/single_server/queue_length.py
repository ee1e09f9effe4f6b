"""The M/G/1 queue length: its first probabilities by a recursion, and the rest by an asymptote."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....laws.counts import head_length
from ....laws.formula import Curve
from ....laws.guides import Guide
from ....laws.numerical import failure_guard
from ....laws.single_server.queue_length import QueueLength
from ....laws.single_server.workload import Workload
from ....numerics.forward import forward_mode
from ....numerics.marching import Course, tabulate
from ....numerics.series import renewal_sequence
from ....numerics.special import log_sum
from ..counts import count_curve, tail_grid
from ..spectrum import Spectrum, spectra_of

LISTED, LISTED_IF_HEAVY = 1024, 4096
# The tail follows its heavy-tail asymptotes (guides) only if the last probability from the
# recursion is within about a factor of 2 of them.
MAX_LOG_EXCESS = 0.7


def solve(law: QueueLength) -> Curve:
    """List the first masses, and tabulate the asymptote that continues them."""
    return forward_mode(_solve, law)


def _solve(law: QueueLength) -> Curve:
    work = law.work
    guides = tuple(
        Guide(
            source,
            factor - jnp.log(work.rate * work.sizes.mean),
            offset,
            1 / (work.rate * work.sizes.mean),
        )
        for source, factor, offset, _ in work.wait_guides()
    )
    masses = _masses(work, LISTED_IF_HEAVY if guides else LISTED)
    last, one = head_length(masses, jnp.ones(())), jnp.ones(())
    # Estimate the decay over each of the last two tenths of the list.
    stretch = jnp.maximum(last // 10, 1)
    logs = jnp.log(masses[last - stretch * np.arange(3)])
    decay, earlier = jnp.diff(logs) / stretch
    excess, guided = jnp.zeros(()), jnp.zeros((), bool)

    def log_guide(n: Array) -> Array:
        return log_sum(jnp.stack([guide.log_density(n) for guide in guides], -1))

    if guides:
        excess = logs[0] - log_guide(1.0 * last)
        fall = (log_guide(1.0 * last - stretch) - log_guide(1.0 * last)) / stretch
        guided = (jnp.abs(excess) < MAX_LOG_EXCESS) & (jnp.abs(decay - fall) < fall / 2)

    def asymptote(y: Array) -> Array:
        n = y + last - 0.5
        log_mass = logs[0] - decay * (n - last)
        if guides:
            rise = jnp.exp(log_guide(n) - logs[0]) - jnp.exp(-excess - decay * (n - last))
            following = log_guide(n) + excess * last / n
            joined = logs[0] + jnp.log(jnp.maximum(rise, 0) + jnp.exp(log_mass - logs[0]))
            log_mass = jnp.where(guided, following, joined)
        return jnp.exp(log_mass - lax.stop_gradient(logs[0]))

    grid = tail_grid(one, law.tolerance)
    curve = count_curve(masses, last, one, tabulate(asymptote, grid, Course()), guides)
    error = jnp.nan_to_num(jnp.abs(curve.masses.sum() + curve.smooth_mass - 1), nan=jnp.inf)
    drift = jnp.abs(decay - earlier) * jnp.stack([1 / decay, 1])
    return dataclasses.replace(
        curve,
        base_error=error,
        smooth_error=jnp.where(guided, jnp.stack([jnp.abs(excess), 0]), drift),
        failed=failure_guard(error, law.tolerance),
    )


def _masses(work: Workload, count: int) -> Array:
    """Return P(N = n) for n < count, from the Pollaczek–Khinchine recursion."""
    sizes, spectra = work.sizes, spectra_of(work, always=True)

    def arrivals(during: Spectrum) -> tuple[Array, Array]:
        """Return the masses and survival function of the number who arrive during a length."""
        batches, beyond = during.poisson_counts(work.rate, count)
        above = lax.cumsum(jnp.append(batches[1:], beyond), reverse=True)
        if sizes.single:
            return batches, above
        return sizes.compose(batches), _times(sizes.compose(above), sizes.above(count))

    served, more = arrivals(spectra.service)
    first = sizes.above(count)
    if spectra.warmup is not None:
        first += sizes.times(arrivals(spectra.warmup)[1])
    idle = (1 - work.load) / (1 + work.rate * work.warmup_mean) / sizes.mean
    return renewal_sequence(idle * _times(served, first) / served[0], more / served[0])


def _times(first: Array, second: Array) -> Array:
    """Return the product of two long power series, in little memory."""

    def step(total: Array, term: Array) -> tuple[Array, None]:
        return jnp.append(0, total[:-1]) + term * second, None

    return lax.scan(step, jnp.zeros_like(second), first, reverse=True)[0]
