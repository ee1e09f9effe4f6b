"""The compiled operations through which a `Law` solves and evaluates a batch of parameter sets."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.batching import Shape, map_batch, map_points, map_solved
from .formula import Curve, Formula

Quantity = str | Callable[[Curve, Array], Array]
Limit = Callable[[Array], Array]  # maps log P(X = ∞) to a quantity's value at t = ∞
Task = Callable[[Curve, Array], Array]  # evaluates a solved law at a vector of points


def same(log_chance: Array) -> Array:
    return log_chance


def complement(log_chance: Array) -> Array:
    return -jnp.expm1(log_chance)


def log_prob(curve: Curve, t: Array) -> Array:
    """Return the log-mass at an atom, and the log-density elsewhere."""
    log_mass = curve.log_mass(t)
    return jnp.where(log_mass > -jnp.inf, log_mass, curve.log_density(t))


@jax.jit
def solve(formula: Formula, guard: Array) -> Curve:
    return map_batch(lambda guarded: guarded[0].solve(), (formula, guard))


@functools.partial(jax.jit, static_argnums=(1, 3))
def on_curves(curves: Curve, batch: Shape, points: Array, task: Task) -> Array:
    """Run a task on a batch of solved curves, which broadcasts against the points."""
    return map_points(task, curves, batch, points)


@functools.partial(jax.jit, static_argnums=3)
def in_chunks(formula: Formula, guard: Array, points: Array, tasks: tuple[Task, ...]) -> list:
    """Solve a large batch in chunks and run the tasks, keeping no solutions, to save memory."""

    def run(curve: Curve, row: Array) -> list[Array]:
        return [task(curve, row) for task in tasks]

    at_once = formula.sets_at_once
    return map_solved(lambda guarded: guarded[0].solve(), run, (formula, guard), points, at_once)


@dataclasses.dataclass(frozen=True)
class Pointwise:
    """A task that evaluates a curve's quantity at each point, with set values below 0 and at ∞."""

    quantity: Quantity
    below: float
    above: Limit

    def __call__(self, curve: Curve, points: Array) -> Array:
        named = self.quantity
        method = getattr(type(curve), named) if isinstance(named, str) else named
        inside = (points >= 0) & (points < jnp.inf)
        values = jax.vmap(functools.partial(method, curve))(jnp.where(inside, points, 1))
        outside = jnp.where(points > 0, self.above(curve.log_endless()), jnp.nan)
        return jnp.where(inside, values, jnp.where(points < 0, self.below, outside))


ERROR = Pointwise("error", 0.0, jnp.zeros_like)
DENSITY_ERROR = Pointwise("density_error", 0.0, jnp.zeros_like)


def quantiles(curve: Curve, q: Array) -> Array:
    inside = (q >= 0) & (q < 1)
    values = curve.quantiles(jnp.where(inside, q, 0))
    return jnp.where(inside, values, jnp.where(q == 1, jnp.inf, jnp.nan))


def transforms(curve: Curve, s: Array) -> Array:
    return curve.transforms(s)


def draws(curve: Curve, keys: Array) -> Array:
    """Draw `keys.size` samples. Only the first key is used; the others just give the count."""
    return curve.draw(keys[0], keys.size)


@functools.partial(jax.jit, static_argnums=1)
def moments(formula: Formula, highest: int) -> Array:
    # On a CPU a large batch is faster in parts that fit its cache.
    in_parts = jax.default_backend() == "cpu" and not formula.moments_fuse(highest)
    at_once = 1000 if in_parts else None
    if formula.moments_solve:
        at_once = formula.sets_at_once
    return map_batch(lambda member: member.moments(highest), formula, at_once)


@jax.jit
def variance(formula: Formula) -> Array:
    at_once = formula.sets_at_once if formula.moments_solve else None
    return map_batch(lambda member: member.variance(), formula, at_once)
