"""A normal approximation by NumPyro's variational inference, with optax."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array, lax
from numpyro.infer import SVI, Trace_ELBO

from ..compiling import quick_jit
from .emulator import Emulator
from .mode import Mode

STEPS, PARTICLES = 1500, 32


def approximate(surface: Emulator, mode: Mode, seed: int) -> Mode:
    """The normal law nearest to the posterior, sought in the frame of its mode."""
    shift, root = map(np.asarray, _optimise(surface, mode.centre, mode.scale, seed % 2**32))
    return mode._replace(centre=mode.centre + mode.scale @ shift, scale=mode.scale @ root)


@quick_jit
def _optimise(surface: Emulator, centre: Array, scale: Array, seed: Array) -> tuple[Array, Array]:
    def model() -> None:
        z = numpyro.sample("z", dist.Normal(0 * centre).to_event().mask(False))
        numpyro.factor("posterior", -surface.potential(centre + scale @ z))

    def guide() -> None:
        shift = numpyro.param("shift", 0 * centre)
        root = numpyro.param(
            "root", jnp.eye(centre.size), constraint=dist.constraints.lower_cholesky
        )
        numpyro.sample("z", dist.MultivariateNormal(shift, scale_tril=root))

    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
    svi = SVI(model, guide, optimiser, Trace_ELBO(PARTICLES))
    state = svi.init(jax.random.key(seed))
    state, _ = lax.scan(lambda state, _: svi.stable_update(state), state, length=STEPS)
    found = svi.get_params(state)
    return found["shift"], found["root"]
