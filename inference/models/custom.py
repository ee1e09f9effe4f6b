"""A model that is a user's own function from named parameters to a queue."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import numpy as np
from numpyro.distributions import Distribution

import jaxq
from jaxq.laws.elementary import Exponential
from jaxq.laws.law import knots_of
from jaxq.laws.single_server.served import is_lattice
from jaxq.queues.queue import LAWS

from ..common.errors import InputError
from .model import Edge, Model, Values, on_grids

STARTS = 48


@dataclass(frozen=True)
class Custom(Model):
    scouted_starts: ClassVar[int] = STARTS // 2
    assumes_positive: ClassVar[bool] = True
    function: Callable[..., jaxq.Queue]
    names: tuple[str, ...]
    # `STARTS` draws from each prior that the user gave, by parameter name.
    draws: Mapping[str, np.ndarray] = field(compare=False)
    # The remaining fields describe the queue that a trial call of `function` returns.
    edge: Edge | None = None
    laws: tuple[str, ...] = ()
    has_closed_form: bool = False
    has_poisson_arrivals: bool = False
    has_renewals: bool = False
    has_one_server: bool = False
    suits_grids: bool = False
    line_servers: int = 0

    @classmethod
    def of(
        cls, function: Callable[..., Any], priors: Mapping[str, Distribution], fixed: Values
    ) -> "Custom":
        """Find the function's parameters, and try it to see what kind of queue it makes."""
        names = _names(function, [name for name in (*priors, *fixed) if name != "noise"])
        draws = {
            name: np.asarray(priors[name].sample(jax.random.key(index), (STARTS,)))
            for index, name in enumerate(names)
            if name in priors
        }
        model = cls(function, names, draws)
        queue, values = model._trial(fixed)
        if not isinstance(queue, jaxq.Queue) or queue.batch_shape:
            raise InputError(f"the model {model.name} must return one jaxq queue")
        laws = tuple(kind for kind in LAWS if _has_law(queue, kind))
        closed = isinstance(queue, jaxq.MDInf | jaxq.Ferreira) and getattr(queue, "order", 1) == 1
        poisson = isinstance(queue._simulator().gaps, Exponential)
        return replace(
            model,
            edge=_edge(queue, values) if laws else None,
            laws=laws,
            has_closed_form=closed,
            has_poisson_arrivals=poisson,
            has_renewals=poisson and getattr(queue, "order", 1) == 1,
            has_one_server=isinstance(queue, jaxq.MG1 | jaxq.GIG1),
            line_servers=getattr(queue, "servers", int(isinstance(queue, jaxq.MG1 | jaxq.GIG1))),
            suits_grids=all(_has_law(on_grids(queue, 1e-3), kind) for kind in laws),
        )

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "custom").strip("<>")

    @property
    def parameters(self) -> list[str]:
        return list(self.names)

    def build(self, values: Values) -> jaxq.Queue:
        return self.function(**{name: values[name] for name in self.names})

    def _trial(self, fixed: Values) -> tuple[jaxq.Queue, Values]:
        """Return the queue and the values, at the first guess that the function accepts."""
        cause: Exception | None = None
        for values in self.guesses({"busy": 0.83, "idle": 1.3}, fixed):
            try:
                return self.build(values), values
            except ValueError as error:
                cause = cause or error
        raise InputError(f"the model {self.name} refuses every trial value: {cause}; give priors")

    def guesses(self, means: Mapping[str, float], known: Mapping[str, float]) -> list[dict]:
        """Return the typical guess, then `STARTS` random starting points.

        A parameter's unit may be unknown, so its starts scatter around a typical length, a typical
        rate and 1. If it has a prior, about half or more of its starts are draws from that.
        """
        rng = np.random.default_rng(0)
        typical, length = self.typical_guess(means, {}), _rate_and_length(means)[1]
        columns = {}
        for name, unit in self._units(means).items():
            units = [unit] * 4 + [1.0, length, 1 / length]
            spread = np.exp(rng.normal(0, 0.6, STARTS)) * rng.choice(units, STARTS)
            if name in self.draws:
                inside = self._is_within_prior(name, spread) & (np.arange(STARTS) < STARTS // 2 - 1)
                spread = np.where(inside, spread, self.draws[name])
            columns[name] = np.append(typical[name], spread)
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(self.names, row, strict=True)) | dict(known) for row in rows]

    def typical_guess(self, means: Values, known: Values) -> dict[str, Any]:
        guess = self._units(means)
        for name, drawn in self.draws.items():
            inside = self._is_within_prior(name, guess[name])
            guess[name] = np.where(inside, guess[name], np.median(drawn))[()]
        return guess | dict(known)

    def _units(self, means: Values) -> dict[str, Any]:
        rate, length = _rate_and_length(means)
        return {
            name: rate if "rate" in name else length if _is_length(name) else 1.0
            for name in self.names
        }

    def _is_within_prior(self, name: str, values: Any) -> Any:
        return (values > self.draws[name].min()) & (values < self.draws[name].max())

    def traffic(self, values: Values) -> tuple[Any, Any]:
        arrays = np.broadcast_arrays(*(values[name] for name in self.names))
        flat = dict(zip(self.names, map(np.ravel, arrays), strict=True))
        rate, load = (np.reshape(part, arrays[0].shape) for part in _traffic(self, flat))
        return rate, load


@functools.partial(jax.jit, static_argnums=0)
def _traffic(model: Custom, columns: Values) -> tuple[Any, Any]:
    def one(values: Values) -> tuple[Any, Any]:
        rule = model.build(values)._simulator()
        return rule.arrival_rate, rule.load

    return jax.vmap(one)(columns)


def _rate_and_length(means: Values) -> tuple[Any, Any]:
    """Return the rate and the mean service of the M/G/∞ queue with these mean periods."""
    busy = means["busy"] if "busy" in means else means["idle"]
    rate = 1 / means.get("idle", busy)
    return rate, np.log1p(rate * busy) / rate


def _is_length(name: str) -> bool:
    return any(word in name for word in ("duration", "mean", "scale", "time", "diameter", "width"))


def _names(function: Callable[..., Any], mentioned: list[str]) -> tuple[str, ...]:
    """Return the function's parameters. One with a default counts only if it is `mentioned`."""
    arguments = inspect.signature(function).parameters.values()
    names = [
        one.name
        for one in arguments
        if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)
        and (one.default is one.empty or one.name in mentioned)
    ]
    if any(one.kind == one.VAR_KEYWORD for one in arguments):
        names += [name for name in mentioned if name not in names]
    if not names or "noise" in names:
        raise InputError("a model must take its parameters by name, and none may be called noise")
    return tuple(names)


def _has_law(queue: jaxq.Queue, kind: str) -> bool:
    try:
        getattr(queue, LAWS[kind])()
    except NotImplementedError:
        return False
    except ValueError:
        if getattr(queue, "solver", None) == "grid":  # the grid solver does not cover this law
            return False
        raise
    return True


def _edge(queue: jaxq.Queue, values: Values) -> Edge | None:
    """Find the parameter, if any, that equals the least length of a busy period."""
    busy = queue.busy_period()
    lowest = float(knots_of(busy)[0])
    if lowest <= 0:
        return None
    name = next((name for name, value in values.items() if value == lowest), None)
    if name is None:
        if queue._simulator().service.has_density:
            return None
        raise InputError(
            "a fixed service time is the least length of a busy period, which a fit must know: "
            "make it one of the model's parameters, unchanged (you may still fix it)"
        )
    if is_lattice(busy):
        return Edge(name, "lattice")
    lone_arrivals = not queue._simulator().service.has_density and getattr(queue, "order", 1) == 1
    warm = getattr(queue, "warmup", None) is not None
    return Edge(name, "atom" if lone_arrivals and not warm else "start")
