"""The free parameters of a fit, their priors, and unbounded coordinates for them.

Most methods take `xp`, which is NumPy for concrete values and `jax.numpy` for traced ones.
"""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array

from ..common.errors import InputError
from ..runtime.trees import Tree, static
from .kinds import is_vector
from .model import Model, Range, Values
from .priors import Confined, Prior, default_prior, law_of, prior_draws, prior_range

# How a parameter maps to its unbounded coordinate:
# log: the log of its distance above a lower limit.
# real: the parameter itself, shifted and scaled.
# load: the logit of its place in the range in which the load stays below 1.
# probit: the probit of its place in an interval. A flat posterior becomes exactly normal, so the
#   Hessian gives sound intervals for a parameter that the data only brackets.
# share: as probit, but the prior is on that relative place, from 0 to 1.
# odds: for the rate, log(duration · (e^load − 1)). At a heavy load, busy periods fix little but
#   their mean, and this coordinate is nearly constant along the ridge of rates and durations that
#   fit.
# median: for the median of a parameter that varies between records, its log in units of the
#   records' scatter. Otherwise a small spread would pinch the posterior into a funnel.
Scale = Literal["log", "real", "load", "probit", "share", "odds", "median"]


class Counted(NamedTuple):
    """Makes a counter's coordinates the recorded rate and the load, not the rate and dead time."""

    name: str  # the name of the dead time's parameter
    is_paralysable: bool  # if so, the coordinates keep the load below 1

    def log_share(self, log_load: Any, xp: ModuleType) -> Any:
        """Return the logarithm of the share of the events that are recorded."""
        return -xp.exp(log_load) if self.is_paralysable else -xp.logaddexp(0, log_load)


class Space(Tree):
    """The priors of the free parameters, and their transform to unbounded coordinates."""

    priors: dict[str, Prior]
    fixed: dict[str, Any]
    # Each parameter's (low, high). On the "real" scale the pair is instead a typical value and that
    # plus a typical deviation. On the "median" scale it is a typical value and the sd of one
    # record's estimate of its logarithm.
    limits: dict[str, Range]
    # By name, a length by which the range extends past its upper limit. All of that extension maps
    # to the limit itself, which so gets a positive probability.
    overhang: dict[str, float]
    model: Model = static()
    # Each free scalar's name and scale, ordered so that a range depends only on earlier parameters.
    scales: tuple[tuple[str, Scale], ...] = static()
    # The name and size of each vector of coefficients. They have normal priors, whose sd is called
    # the roughness, and their coordinates come last.
    vectors: tuple[tuple[str, int], ...] = static(default=())
    counted: Counted | None = static(default=None)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.scales)

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of NumPyro's sample sites: the free numbers, then the vectors."""
        return (*self.names, *(name for name, _ in self.vectors))

    def indices(self, names: Container[str]) -> list[int]:
        """Return the coordinates of those of the named numbers that are free."""
        return [index for index, name in enumerate(self.names) if name in names]

    def law(self, name: str, earlier: Values) -> dist.Distribution:
        if is_vector(name):
            sd = {**self.fixed, **earlier}[roughness_of(name)]
            return dist.Normal(
                jnp.zeros(dict(self.vectors)[name]), sd, validate_args=False
            ).to_event()
        scale, prior = dict(self.scales)[name], law_of(self.priors[name])
        if scale in ("log", "real", "odds", "median"):
            return prior
        return Confined(prior, *self._range(name, scale, earlier, jnp), scale == "share")

    def completed(self, free: Values, xp: ModuleType = jnp) -> dict[str, Any]:
        """Return the free parameters with the fixed ones, and those that follow from both."""
        values = {**self.fixed, **free}
        for name in set(self.model.simplex) - values.keys():
            rest = 1.0 - sum(values.get(other, 0.0) for other in self.model.simplex)
            values[name] = rest * (rest > 0)
        return values | self.model.following(values, xp)

    def parameters(self, u: Any, xp: ModuleType = np) -> dict[str, Any]:
        """Return every parameter at the coordinates `u`, of shape (..., coordinates)."""
        return self._walk(u, xp)[0]

    def at(self, u: np.ndarray) -> dict[str, Any]:
        values = self.parameters(u)
        return {name: own if is_vector(name) else float(own) for name, own in values.items()}

    def log_jacobian(self, u: Array) -> Array:
        return self._walk(u, jnp)[1]

    def log_prior(self, u: Array, whole: bool = True) -> Array:
        """Return the log-prior of the coordinates, with the Jacobian of their transform.

        Unless `whole`, the prior of any coefficients whose roughness is a free parameter is
        omitted.
        """
        values, total = self._walk(u, jnp)
        earlier = dict(self.fixed)
        for name in self.sites:
            if whole or not (is_vector(name) and roughness_of(name) in self.names):
                total += self.law(name, earlier).log_prob(values[name])
            earlier[name] = values[name]
        return total

    def coordinates(self, parameters: Values, xp: ModuleType = np) -> Any:
        """Return the coordinates of a point, which is first moved inside the limits."""
        special, u = _special(xp), []
        earlier = dict(self.fixed)
        for name, scale in self.scales:
            value = parameters[name]
            low, high = self._range(name, scale, earlier, xp)
            width = high + self.overhang.get(name, 0.0) - low
            if scale == "odds":
                edge = earlier["duration"]
                u.append(xp.log(edge * xp.expm1(xp.minimum(value * edge, 300))))
            elif scale == "median":
                u.append(xp.log(value / low) / xp.hypot(high, earlier[f"{name}_spread"]))
            elif scale == "real":
                u.append((value - low) / width)
            elif scale == "log":
                u.append(xp.log(xp.where(value > low, value - low, 0.05 * abs(low) + 1e-300)))
            else:
                share = (value - low) / width
                share = xp.where((share > 0) & (share < 1), share, xp.clip(share, 0.05, 0.95))
                u.append(special.logit(share) if scale == "load" else special.ndtri(share))
                value = low + width * share
            earlier[name] = value
        if self.counted:
            rate, dead = map(self.names.index, ("rate", self.counted.name))
            log_load = u[rate] + u[dead]
            if self.counted.is_paralysable:
                log_load = xp.minimum(log_load, -0.05 * (log_load >= 0))
            u[rate] += self.counted.log_share(log_load, xp)
            u[dead] = special.logit(xp.exp(log_load)) if self.counted.is_paralysable else log_load
        scalars = xp.stack(xp.broadcast_arrays(*u), -1)
        return xp.concatenate([scalars, *(parameters[name] for name, _ in self.vectors)], -1)

    def with_vectors(self, vectors: Mapping[str, tuple[int, float | None]]) -> "Space":
        """Add vectors of coefficients, given by name as (size, roughness or None if unknown)."""
        given = {roughness_of(name): roughness for name, (_, roughness) in vectors.items()}
        unknown = [name for name, roughness in given.items() if roughness is None]
        return replace(
            self,
            priors=self.priors | dict.fromkeys(unknown, dist.HalfCauchy(1.0, validate_args=False)),
            fixed=self.fixed | {name: own for name, own in given.items() if own is not None},
            limits=self.limits | dict.fromkeys(unknown, (0.0, math.inf)),
            scales=(*self.scales, *((name, "log") for name in unknown)),
            vectors=tuple((name, size) for name, (size, _) in vectors.items()),
        )

    @staticmethod
    def log_roughness_prior(u: np.ndarray) -> np.ndarray:
        """Return the half-Cauchy log-prior of a roughness's logarithm, up to a constant."""
        return u - np.logaddexp(0, 2 * u)

    def with_zeros(self, scalars: Values) -> dict[str, Any]:
        """Complete a starting point with coefficients of 0 and roughnesses of 1."""
        zeros = {name: np.zeros(size) for name, size in self.vectors}
        return {roughness_of(name): 1.0 for name in zeros} | zeros | dict(scalars)

    def coordinates_of(self, name: str) -> np.ndarray:
        """Return a mask of the coordinates that belong to this parameter."""
        return np.repeat(
            np.array(self.sites) == name, [*[1] * len(self.names), *dict(self.vectors).values()]
        )

    def roughness_masks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return 0/1 masks of each free roughness's coordinate, and of its coefficients' ones.

        Both have the shape (free roughnesses, coordinates).
        """
        names = [name for name, _ in self.vectors if roughness_of(name) in self.names]
        shape = len(names), self.coordinates_of("").size
        picks = np.reshape([self.coordinates_of(roughness_of(name)) for name in names], shape)
        return 1.0 * picks, 1.0 * np.reshape([self.coordinates_of(name) for name in names], shape)

    def with_median(self, name: str, typical: float, sd: float) -> "Space":
        if self.limits[name] != (0, math.inf) or "beta" in self.names:
            return self
        scales = (*(one for one in self.scales if one[0] != name), (name, "median"))
        return replace(self, limits=self.limits | {name: (typical, sd)}, scales=scales)

    def _walk(self, u: Any, xp: ModuleType) -> tuple[dict[str, Any], Any]:
        """Transform the coordinates in turn. Return the parameters and the log-Jacobian."""
        values, log_jacobian = dict(self.fixed), 0.0
        plain = {name: u[..., index] for index, name in enumerate(self.names)}
        if self.counted:
            log_load = plain[self.counted.name]
            if self.counted.is_paralysable:
                log_load, log_jacobian = -xp.logaddexp(0, -log_load), -xp.logaddexp(0, log_load)
            plain["rate"] = plain["rate"] - self.counted.log_share(log_load, xp)
            plain[self.counted.name] = log_load - plain["rate"]
        for name, scale in self.scales:
            x = plain[name]
            low, high = self._range(name, scale, values, xp)
            width = high + self.overhang.get(name, 0.0) - low
            if scale == "odds":
                edge = values["duration"]
                value = xp.logaddexp(0, x - xp.log(edge)) / edge
                log_slope = -xp.logaddexp(0, xp.log(edge) - x) - xp.log(edge)
            elif scale == "median":
                scatter = xp.hypot(high, values[f"{name}_spread"])
                value = low * xp.exp(scatter * x)
                log_slope = xp.log(value * scatter)
            elif scale == "real":
                value, log_slope = low + width * x, 0.0
            elif scale == "log":
                value, log_slope = low + xp.exp(x), x
            elif scale == "load":
                value = low + width * _special(xp).expit(x)
                # Only traced code asks for the Jacobian, and it is the most expensive part.
                log_slope = (
                    0 if xp is np else xp.log(width) - xp.logaddexp(0, x) - xp.logaddexp(0, -x)
                )
            else:
                value, log_slope = low + width * _special(xp).ndtr(x), xp.log(width) - x**2 / 2
            if name in self.overhang:
                value = xp.minimum(value, high * (1 - 1e-12))
            values[name], log_jacobian = value, log_jacobian + log_slope
        first = len(self.scales)
        for name, size in self.vectors:
            values[name], first = u[..., first : first + size], first + size
        return self.completed(values, xp), log_jacobian

    def _range(self, name: str, scale: Scale, earlier: Values, xp: ModuleType) -> Range:
        low, high = self.limits[name]
        earlier = {**self.fixed, **earlier}
        if scale == "load":
            return low, xp.minimum(
                high, 1 / self.model.traffic(self.completed({**earlier, name: 1.0}))[1]
            )
        if own := self.model.limits(name, earlier, xp):
            return xp.maximum(low, own[0]), xp.minimum(high, own[1])
        return low, high


def make_space(
    model: Model,
    rough: Mapping[str, float],
    fixed: Mapping[str, float],
    given: Mapping[str, dist.Distribution],
    bounds: Mapping[str, Range],
    overhang: Mapping[str, float],
    *,
    loading: Sequence[str] = (),
    odds: bool = False,
) -> Space:
    """Build the `Space` of the parameters in `rough` that are not `fixed`.

    `rough` holds estimates on which default priors are centred, `given` the user's priors, and
    `bounds` the ranges that the data allows. The first free parameter of `loading`, other than the
    model's edge, is limited so that the load stays below 1. `odds` asks for that `Scale` for the
    rate.
    """
    names = [name for name in (*model.parameters, *rough) if name in rough and name not in fixed]
    shares = [name for name in model.simplex if name in names]
    names = [name for name in dict.fromkeys(names) if name not in shares[-1:]]
    if shares and shares[-1] in given:
        raise InputError(f"{shares[-1]} follows from the other probabilities, so it takes no prior")
    edge = model.edge.name if model.edge else None
    loading = [name for name in loading if name in names and name != edge][:1]
    priors: dict[str, Prior] = {}
    limits, scales = {}, {}
    for name in names:
        dependent = model.limits(name, rough, np) is not None
        if dependent and name not in given:
            later = len(shares) - 1 - shares.index(name) if name in shares else 1
            priors[name] = dist.Beta(1.0, float(later), validate_args=False)
            limits[name], scales[name] = (-math.inf, math.inf), "share"
            continue
        priors[name] = given[name] if name in given else default_prior(name, rough[name])
        low, high = allowed_range(model, name, priors[name], bounds.get(name))
        scales[name] = "probit" if dependent or math.isfinite(high - low) else "log"
        if low == -math.inf and not dependent:
            low, high = _typical(law_of(priors[name]))
            scales[name] = "real"
        limits[name] = low, high
    scales |= dict.fromkeys(loading, "load")
    if odds and "duration" in names and limits.get("rate") == (0, math.inf):
        scales["rate"] = "odds"
    order = sorted(names, key=lambda name: (name == "beta", scales[name] in ("load", "odds")))
    pairs: Any = tuple((name, scales[name]) for name in order)
    return Space(priors, dict(fixed), limits, dict(overhang), model, pairs)


def allowed_range(model: Model, name: str, prior: Prior, bound: Range | None) -> Range:
    low, high = prior_range(prior)
    low = max(low, model.least(name))
    if not low < high:
        raise InputError(f"the prior for {name} allows no possible value")
    if bound and (bound[0] >= high or bound[1] <= low):
        raise InputError(
            f"the data puts {name} between {bound[0]:g} and {bound[1]:g}, outside its prior"
        )
    return (max(low, bound[0]), min(high, bound[1])) if bound else (low, high)


def _typical(prior: dist.Distribution) -> Range:
    """Return a prior's median and its 84% quantile, which set the scale of a coordinate."""
    if type(prior) is dist.Normal:
        return float(prior.loc), float(prior.loc + prior.scale)
    return tuple(np.quantile(prior_draws(prior), [0.5, 0.84]).tolist())


def roughness_of(name: str) -> str:
    """Name the parameter that is the prior sd of these coefficients."""
    return name.replace("_coefficients", "_roughness")


def _special(xp: ModuleType) -> Any:
    return scipy.special if xp is np else jax.scipy.special
