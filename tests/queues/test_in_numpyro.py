"""Laws inside users' own NumPyro models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

import jaxq
from jaxq.inference import Measured


def blobs(rate, duration):
    return jaxq.MDInf(rate, duration).busy_period()


@pytest.mark.parametrize("steps", [3, 4])
def test_scan_gives_what_a_python_loop_does(steps):
    rates, durations = np.array([0.5, 1.0, 2.0]), np.linspace(0.4, 1.0, steps)
    lengths = 1.1 + np.random.default_rng(0).exponential(size=(steps, 3))

    def model():
        def step(_, given):
            return None, numpyro.sample("x", blobs(rates, given[0]), obs=given[1])

        scan(step, None, (jnp.asarray(durations), jnp.asarray(lengths)))

    loop = sum(blobs(rates, p).log_prob(x).sum() for p, x in zip(durations, lengths, strict=True))
    assert_allclose(log_density(model, (), {}, {})[0], loop, rtol=1e-12)


def test_only_laws_with_a_density_have_reparametrised_draws():
    queue, fixed = jaxq.MDInf(1.0, 1.0), jaxq.MG1(0.5, dist.Delta(1.0))
    for law in (queue.busy_period(), Measured(queue.busy_period(), noise=0.1), fixed.cycle()):
        assert law.has_rsample
    stepped = Measured(queue.busy_period(), step=0.1)
    for law in (queue.customers_served(), fixed.busy_period(), stepped):
        assert not law.has_rsample
        with pytest.raises(NotImplementedError):
            law.rsample(jax.random.key(0))


@pytest.mark.parametrize("kind", ["general", "same family", "expanded"])
@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_in_a_mixture_no_density_is_added_to_an_atom(kind, unit):
    rate, durations, weights = 0.8 / unit, unit * np.array([1.0, 1.5]), np.array([0.3, 0.7])
    parts = [blobs(rate, duration) for duration in durations]
    given = {
        "general": parts,
        "same family": blobs(rate, durations),
        "expanded": [part.expand((3,)) for part in parts],
    }
    law = dist.Mixture(dist.Categorical(weights), given[kind])
    x = unit * np.array([1.0, 1.5, 1.7])
    density = weights @ np.exp([part.log_prob(x[2]) for part in parts])
    expected = np.log([*(weights * np.exp(-rate * durations)), density])
    assert_allclose(law.log_prob(x), expected, rtol=1e-12)
    assert_allclose(jax.jit(lambda law: law.log_prob(x))(law), expected, rtol=1e-12)


def test_a_mixture_with_a_density_that_knows_of_no_atoms_is_refused():
    parts = [blobs(1.0, 1.0), dist.Exponential(0.1)]
    law = dist.MixtureGeneral(
        dist.Categorical(np.array([0.9, 0.1])), parts, support=dist.constraints.nonnegative
    )
    with pytest.raises(ValueError, match=r"density of Exponential.*atom"):
        law.log_prob(1.0)


def test_a_law_with_an_atom_cannot_be_latent():
    def model():
        numpyro.sample("seen", dist.Normal(numpyro.sample("true", blobs(1.0, 1.0)), 0.1), obs=1.0)

    with pytest.raises(NotImplementedError, match="atom"):
        MCMC(NUTS(model), num_warmup=1, num_samples=1, progress_bar=False).run(jax.random.key(0))
