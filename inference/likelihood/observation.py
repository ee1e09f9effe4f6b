"""From parameters to the probabilities of measurements."""

import abc
import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxq.laws.md_busy import MDBusyCurve
from jaxq.queues.queue import LAWS

from ..compiling import quick_jit
from ..models.model import Model, Values
from ..trees import Tree, static
from .blurred import MOST_NOISE, has_closed_form, log_blurred_cell, log_blurred_density
from .measurement import log_cell
from .seen import Merged, Seen, Solved


class Strays(NamedTuple):
    """The outlier component: a share of busy periods, spread evenly from 0 to `top`."""

    share: float = 0.0
    top: float = 1.0

    def joined(self, log_regular: Array, low: Array, high: Array) -> Array:
        """The cells' log-probabilities, from those without outliers."""
        overlap = jnp.clip(high, 0, self.top) - jnp.clip(low, 0, self.top)
        extent = jnp.where(low == high, (low >= 0) & (low < self.top), overlap)
        stray, log_rest = extent * (self.share / self.top), log_regular + jnp.log1p(-self.share)
        both = jnp.log(jnp.exp(log_rest) + jnp.where(stray > 0, stray, 1))
        return jnp.where(stray > 0, both, log_rest)


class Unseen(NamedTuple):
    """Periods shorter than these join their neighbours. None if there are no such."""

    idle: float | None = None
    busy: float | None = None
    longest: float = 1.0  # beyond any measured length


class Observation(Tree, abc.ABC):
    @abc.abstractmethod
    def log_cells(
        self, kind: str, parameters: Values, low: Any, high: Any, xp: ModuleType = np
    ) -> Any:
        """log P(low < measurement ≤ high); see `log_cell`. A parameter `noise` blurs lengths."""


class Exact(Observation):
    """By the queue's own laws.

    For concrete parameters the solve is compiled apart from the cells, so that neither a new
    number of cells nor a new account of the measurement compiles it again.
    """

    model: Model = static()
    unseen: Unseen = Unseen()
    strays: Strays = Strays()

    def log_cells(
        self, kind: str, parameters: Values, low: Any, high: Any, xp: ModuleType = np
    ) -> Any:
        noise = None if kind == "customers" else parameters.get("noise")
        strays = self.strays if kind == "busy" and self.model.edge else None
        if xp is not np:
            law = seen_law(self.model, self.unseen, kind, parameters, traced=True)
            return measured_cells.plain(
                False, law, noise, strays, jnp.asarray(low), jnp.asarray(high)
            )
        values = tuple(float(parameters[name]) for name in self.model.parameters)
        law = _remembered(self.model, self.unseen, kind, values)
        noise = None if noise is None else float(noise)
        room = math.inf if kind == "idle" else MOST_NOISE * parameters.get("duration", 0.0)
        slight = noise is None or bool(noise <= room and has_closed_form(law))
        chunk = 256 if slight else 64
        bounds = np.empty((2, -(-low.size // chunk), chunk))
        bounds[0], bounds[1] = low[-1], high[-1]
        bounds.reshape(2, -1)[:, : low.size] = low, high
        parts = [
            measured_cells(slight, law, noise, strays, *part) for part in zip(*bounds, strict=True)
        ]
        return np.concatenate(parts)[: low.size]


@functools.lru_cache(256)
def _remembered(model: Model, unseen: Unseen, kind: str, values: tuple[float, ...]) -> Seen:
    return seen_law(model, unseen, kind, dict(zip(model.parameters, values, strict=True)), False)


def seen_law(model: Model, unseen: Unseen, kind: str, parameters: Values, traced: bool) -> Seen:
    solve, merge = (_solve.plain, _merge.plain) if traced else (_solve, _merge)
    values = {name: parameters[name] for name in model.parameters}
    if kind != "idle" and unseen.idle is not None and model.has_rigid_periods:
        longer = values | {"duration": values["duration"] + unseen.idle}
        return solve(model, kind, longer, unseen.idle if kind == "busy" else 0.0)
    law = solve(model, kind, values, 0.0)
    if kind == "busy" and unseen.idle is not None:
        return merge(law, 0.0, solve(model, "idle", values, 0.0), unseen.idle, unseen.longest)
    if kind == "idle" and unseen.busy is not None:
        busy = seen_law(model, unseen, "busy", values, traced)
        least = 0.0 if unseen.idle is None else unseen.idle
        return merge(law, least, busy, unseen.busy, unseen.longest)
    return law


@functools.partial(quick_jit, static_argnums=(0, 1))
def _solve(model: Model, kind: str, values: Values, shift: ArrayLike) -> Solved:
    return Solved.of(getattr(model.build(values), LAWS[kind])(), jnp.asarray(shift, float))


@quick_jit
def _merge(law: Seen, least: Any, other: Seen, threshold: Any, top: Any) -> Merged:
    return Merged.of(law, jnp.asarray(least), other, jnp.asarray(threshold), jnp.asarray(top))


@functools.partial(quick_jit, static_argnums=0)
def measured_cells(
    slight: bool, law: Any, noise: Any, strays: Strays | None, low: Array, high: Array
) -> Array:
    """`slight` promises that the noise is at most `MOST_NOISE` of the duration."""
    noise = None if noise is None else jnp.asarray(noise, float)
    if noise is not None and slight and has_closed_form(law):
        regular = log_blurred_cell(law, low, high, noise)
    else:
        regular = log_cell(law, law.knots_near(low, high), low, high, noise)
    return regular if strays is None else strays.joined(regular, low, high)


def measured_points(law: Any, noise: Any, strays: Strays | None, at: Array) -> Array:
    """As `measured_cells` of no width and with slight noise, but several times as fast."""
    if noise is None:
        regular = law.log_prob(at)
    elif isinstance(law.curve, MDBusyCurve):
        regular = log_blurred_density(law, at, noise)
    else:
        return measured_cells.plain(True, law, noise, strays, at, at)
    return regular if strays is None else strays.joined(regular, at, at)
