"""NumPyro's MCMC samplers, as kernels that advance one chain by a block of draws."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import SA
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from ...runtime.batching import Kernel

BLOCK = 50  # draws in one compiled call. The first block adapts the step size.
ADAPTIVE_WARMUP = 20  # draws that the sample-adaptive sampler discards before each block
# The sample-adaptive sampler caps the potential (negative log-posterior) at about this much above
# its start, where the probability is negligible.
IMPOSSIBLE = 200.0
Whitening = tuple[Any, Any]  # a centre and axes


class Target(Protocol):
    """A density to sample, as a pytree."""

    def potential(self, u: Array) -> Array:
        """Return the negative log-density."""


class ChainState(NamedTuple):
    """Where a chain stands in whitened coordinates, with the potential and its gradient there."""

    z: Any
    potential: Any
    gradient: Any
    step_size: Any = 0.5


class Block(NamedTuple):
    """Successive draws of one chain, along the first axis of each array."""

    states: ChainState
    diverging: Any

    def state(self, index: int) -> ChainState:
        return ChainState._make(field[index] for field in self.states)


def key_words(rng: np.random.Generator) -> np.ndarray:
    """Draw the data of a JAX random key."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


@Kernel.uneven_loops
def nuts(
    posterior: Target,
    frame: Whitening,
    at: ChainState,
    words: Array,
    *,
    acceptance: Array,
    warm: Array,
) -> Block:
    """Advance a chain by `BLOCK` NUTS draws.

    `words` is the data of the random key. The step size adapts unless the chain is `warm`.
    """
    initialise, transition = hmc(
        lambda z: posterior.potential(frame[0] + frame[1] @ z), algo="NUTS"
    )
    # The state brings its value and gradient, so that the likelihood is compiled only once.
    state = initialise(
        ParamInfo(*at[:3]),
        BLOCK,
        step_size=at.step_size,
        adapt_mass_matrix=False,
        target_accept_prob=acceptance,
        max_tree_depth=7,
        trajectory_length=None,
        rng_key=jax.random.wrap_key_data(words, impl="threefry2x32"),
    )

    def draw(state: Any, _: None) -> Any:
        state = transition(state)
        reached = state.z, state.potential_energy, state.z_grad, state.adapt_state.step_size
        return state, Block(ChainState(*reached), state.diverging)

    return lax.scan(draw, state._replace(i=jnp.where(warm, BLOCK, 0)), length=BLOCK)[1]


@Kernel.uneven_loops
def sample_adaptive(
    posterior: Target, frame: Whitening, at: ChainState, words: Array, **_: Array
) -> Block:
    """Draw a block by Zhu's gradient-free sample-adaptive MCMC, with its own warm-up."""
    size = 4 * at.z.size + 4
    # SA never drops a point whose potential is infinite, so impossible points get a finite one.
    highest = at.potential + IMPOSSIBLE
    kernel = SA(
        potential_fn=lambda z: jnp.minimum(
            posterior.potential(frame[0] + frame[1] @ z), highest + z @ z
        ),
        adapt_state_size=size,
    )
    state = kernel.init(jax.random.wrap_key_data(words, impl="threefry2x32"), 0, at.z / 2)

    def draw(state: Any, _: None) -> Any:
        state = lax.fori_loop(0, size, lambda _, state: kernel.sample(state, (), {}), state)
        return state, Block(at._replace(z=state.z), False)

    _, block = lax.scan(draw, state, length=BLOCK + ADAPTIVE_WARMUP)
    return jax.tree.map(lambda leaf: leaf[-BLOCK:], block)
