"""A normal approximation by NumPyro's variational inference, with optax."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array, lax
from numpyro.infer import SVI, Trace_ELBO

from ...likelihood.posterior import Posterior
from ...runtime.batching import Kernel

STEPS = 1000


@Kernel
def nearest_normal(
    posterior: Posterior, centre: Array, scale: Array, seed: Array
) -> tuple[Array, Array]:
    """Return the centre and axes of the normal law that maximises the ELBO.

    The search runs in coordinates that `centre` and `scale` whiten.
    """

    def model() -> None:
        z = numpyro.sample("z", dist.Normal(0 * centre).to_event().mask(False))
        numpyro.factor("posterior", -posterior.potential(centre + scale @ z))

    def guide() -> None:
        shift = numpyro.param("shift", 0 * centre)
        root = numpyro.param(
            "root", jnp.eye(centre.size), constraint=dist.constraints.lower_cholesky
        )
        z = dist.MultivariateNormal(shift, scale_tril=root).rsample(numpyro.prng_key())
        # Stop the gradient through the guide's parameters in its log-density. The ELBO's gradient
        # then has no noise when the guide equals the posterior (Roeder et al.).
        frozen = dist.MultivariateNormal(
            lax.stop_gradient(shift), scale_tril=lax.stop_gradient(root)
        )
        numpyro.sample("z", dist.Delta(z, frozen.log_prob(z), event_dim=1))

    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.02, STEPS)), Trace_ELBO())
    state = svi.init(jax.random.key(seed))
    state, _ = lax.scan(lambda state, _: svi.stable_update(state), state, length=STEPS)
    parameters = svi.get_params(state)
    return centre + scale @ parameters["shift"], scale @ parameters["root"]
