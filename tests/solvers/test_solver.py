"""The renewal solver, on an equation whose solution is a series of Gamma densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxq.laws.families import Gamma
from jaxq.laws.windows import whole
from jaxq.numerics.grid import ROUGH, Grid
from jaxq.numerics.transform import table_transform
from jaxq.solvers.adaptive.arithmetic import Measures


@jax.jit
def solve(shape, stop, knots, tolerance):
    step = whole(Gamma(shape, shape), 1e-10)
    grid = Grid(knots, jnp.full(knots.size, ROUGH), shape, jnp.ones(()), jnp.ones(()), tolerance)
    return Measures(grid, 1).renew(step, step, jnp.log(stop)).table


def worst_error(table, shape, stop, t):
    n = np.arange(1, 2000)[:, None]
    terms = (
        np.log(stop) + (n - 1) * np.log1p(-stop) + stats.gamma.logpdf(t, n * shape, scale=1 / shape)
    )
    return np.abs(table.log_value(jnp.asarray(t)) - special.logsumexp(terms, 0)).max()


@pytest.mark.parametrize("shape", [0.25, 2.5, 100.0])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-8])
def test_the_error_follows_the_tolerance(shape, tolerance):
    table = solve(shape, 0.2, jnp.full(200, jnp.inf), tolerance)
    assert worst_error(table, shape, 0.2, np.geomspace(0.5, 120, 400)) < tolerance


@pytest.mark.slow
def test_the_order_of_convergence():
    """It is 16 in the limit, but rounding sets in before the limit is reached."""
    widths, errors = np.array([1.0, 0.8, 0.64, 0.5]), []
    for width in widths:
        # A tolerance that refuses nothing leaves the panels to the knots.
        knots = jnp.asarray(np.append(np.linspace(0.05, 2, 40), 2 + width * np.arange(1, 161)))
        table = solve(100.0, 0.01, knots, 1e3)
        errors.append(worst_error(table, 100.0, 0.01, np.linspace(6, 14, 800)))
    assert np.polyfit(np.log(widths), np.log(errors), 1)[0] > 12


@pytest.mark.parametrize("shape", [0.25, 2.5, 100.0])
def test_the_transform_of_a_table_at_any_frequency(shape):
    table = jax.jit(lambda shape: whole(Gamma(shape, shape), 1e-8).table)(shape)
    s = np.outer(np.geomspace(1e-3, 1e6, 28), [1, 1j, 0.3 - 1j]).ravel()
    found = jax.jit(jax.vmap(table_transform, (None, 0, None)))(table, s, table.end)
    assert np.abs(found - (1 + s / shape) ** -shape).max() < 1e-9
