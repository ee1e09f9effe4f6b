"""Queues in Kendall's notation, with the parameter names of the command line."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

import jaxq
from jaxq.numerics.roots import newton

from ..common.errors import InputError, finite
from ..common.wording import option_text
from . import free_service
from .guesses import each_guess, guesses
from .model import Edge, Model, Range, Values
from .priors import CHANCES

MAX_SERVERS = 1000
SHAPED = ("Gamma", "Weibull", "LogNormal")
ARRIVALS, SERVICES, WARMUPS = (
    ("M", *SHAPED),
    ("D", "M", *SHAPED, "Ferreira", "G"),
    ("M", "D", "Gamma"),
)


@dataclass(frozen=True)
class Kendall(Model):
    """A model that is named as arrivals/service/servers, such as M/D/inf."""

    arrivals: str
    service: str
    servers: str
    order: int = 1
    batch: int | str | None = None  # the largest size, or "geometric"
    warmup: str | None = None

    @classmethod
    def parse(
        cls, text: str, order: int = 1, batch: int | str | None = None, warmup: str | None = None
    ) -> "Kendall":
        """Read a model's name. The text may carry options, as in "M/Gamma/1, batch 3"."""
        name, *extras = text.split(",")
        options: dict[str, Any] = {"order": order, "batch": batch, "warmup": warmup}
        for extra in extras:
            if not (match := re.fullmatch(r"\s*(order|batch|warmup)[\s=]+(\w+)\s*", extra)):
                raise InputError(f"cannot read {extra!r} in a model; write 'M/M/1, batch 3'")
            options[match[1]] = match[2]
        parts = name.replace("∞", "inf").replace(" ", "").split("/", 2)
        if len(parts) != 3:
            raise InputError(
                f"unknown model {text!r}: a model is arrivals/service/servers, such as M/D/inf"
            )
        arrivals = _one_of(f"unknown model {name!r}: arrivals", parts[0], ARRIVALS)
        service = _one_of(f"unknown model {name!r}: service", parts[1], SERVICES)
        servers = checked_servers(f"unknown model {name!r}: servers", parts[2])
        if service == "Ferreira" and servers not in ("inf", "1", "1/1"):
            raise InputError("Ferreira's service needs one server, or infinitely many")
        if service == "Ferreira" and arrivals != "M":
            raise InputError("Ferreira's service needs Poisson arrivals, M")
        if servers == "1/1" and arrivals != "M":
            raise InputError("a non-paralysable counter needs Poisson arrivals, M")
        order = int(options["order"]) if str(options["order"]).isdecimal() else 0
        if order < 1 or (order > 1 and servers != "inf"):
            raise InputError("--order must be 1 or more, and above 1 it needs infinite servers")
        if service == "G" and (arrivals != "M" or order > 1):
            raise InputError("a service law G needs Poisson arrivals, M, and periods of order 1")
        batch, warmup = _batch_option(options["batch"]), options["warmup"]
        if (batch or warmup) and servers != "1":
            raise InputError("--batch and --warmup need a single server with a queue")
        warmup = _one_of("--warmup", str(warmup), WARMUPS) if warmup else None
        if service == "G" and warmup == "D":
            raise InputError("a service law G cannot be told from a fixed warm-up")
        return cls(arrivals, service, servers, order, batch, warmup)

    def __str__(self) -> str:
        return ", ".join([self.name, *(option_text(*pair) for pair in self.options.items())])

    @property
    def name(self) -> str:
        return f"{self.arrivals}/{self.service}/{self.servers}"

    @property
    def options(self) -> dict[str, Any]:
        given = {"order": self.order > 1 and self.order, "batch": self.batch, "warmup": self.warmup}
        return {key: value for key, value in given.items() if value}

    @cached_property
    def parameters(self) -> list[str]:
        service = {"D": ["duration"], "M": ["service_mean"], "Ferreira": ["load", "beta"]}
        names = ["rate"] if self.arrivals == "M" else ["rate", "gap_cv"]
        names += service.get(self.service, ["service_mean", "service_cv"])
        names += ["batch_mean"] if self.batch == "geometric" else self.simplex
        if self.warmup:
            names += ["warmup_mean", "warmup_cv"] if self.warmup == "Gamma" else ["warmup_mean"]
        return names

    def values(self, texts: Mapping[str, str]) -> dict[str, float]:
        """Parse and check each parameter's value from text. The last `phi_r` may be omitted."""
        if self.has_free_service:
            raise InputError("only a fit takes a service law G; name a family, such as Gamma")
        known = ", ".join(self.parameters)
        for name in texts:
            if name not in self.parameters:
                hint = "; batches need --batch" if name.startswith(("phi_", "batch")) else ""
                if name.startswith("warmup"):
                    hint = "; a warm-up needs --warmup"
                raise InputError(f"{self} has no parameter {name!r}; it has {known}{hint}")
        values = {name: checked_value(name, text) for name, text in texts.items()}
        if self.simplex and all(name in values for name in self.simplex[:-1]):
            rest = 1 - sum(values[name] for name in self.simplex[:-1])
            if abs(values.setdefault(self.simplex[-1], max(round(rest, 12), 0)) - rest) > 1e-6:
                raise InputError(f"{', '.join(self.simplex)} must add up to 1")
        if missing := [name for name in self.parameters if name not in values]:
            raise InputError(f"{self} needs --set for {', '.join(missing)}")
        return {name: values[name] for name in self.parameters}

    def build(self, values: Values) -> jaxq.Queue:
        rate, poisson = values["rate"], self.arrivals == "M"
        gaps = law_of_family(self.arrivals, 1 / rate, values.get("gap_cv"))
        if self.service == "Ferreira":
            ferreira = jaxq.Ferreira(rate, values["load"], values["beta"])
            if (self.servers, self.order) == ("inf", 1):
                return ferreira
            service = ferreira.service
        elif self.has_free_service:
            service = free_service.law(values)
        else:
            mean = values["duration" if self.service == "D" else "service_mean"]
            service = law_of_family(self.service, mean, values.get("service_cv"))
        if self.servers == "1/1":
            return jaxq.MG11(rate, service)
        if self.has_several_servers:
            if poisson and self.service == "M":
                return jaxq.MMc(rate, mean, int(self.servers))
            return jaxq.GIGc(gaps, service, int(self.servers))
        if self.servers == "1":
            warmup = self.warmup and law_of_family(
                self.warmup, values["warmup_mean"], values.get("warmup_cv")
            )
            batch = self._batch(values)
            return (
                jaxq.MG1(rate, service, batch, warmup)
                if poisson
                else jaxq.GIG1(gaps, service, batch, warmup)
            )
        if self.service == "D":
            return (
                jaxq.MDInf(rate, mean, self.order)
                if poisson
                else jaxq.GIDInf(gaps, mean, self.order)
            )
        return (
            jaxq.MGInf(rate, service)
            if poisson and self.order == 1
            else jaxq.GIGInf(gaps, service, self.order)
        )

    @property
    def line_servers(self) -> int:
        return int(self.servers) if self.servers.isdecimal() else 0

    @property
    def has_several_servers(self) -> bool:
        return self.servers.isdecimal() and self.servers != "1"

    @cached_property
    def simplex(self) -> list[str]:
        sizes = self.batch if isinstance(self.batch, int) else 0
        return [f"phi_{size + 1}" for size in range(sizes)]

    @property
    def service_scale(self) -> str:
        return {"D": "duration", "Ferreira": "load"}.get(self.service, "service_mean")

    @cached_property
    def edge(self) -> Edge | None:
        if self.service != "D":
            return Edge("warmup_mean", "start") if self.warmup == "D" else None
        if self.servers != "1":
            return Edge("duration", "atom" if self.order == 1 else "start")
        return Edge("duration", "lattice" if self.warmup in (None, "D") else "start")

    @property
    def laws(self) -> tuple[str, ...]:
        if self.servers == "1/1":
            return "busy", "idle"
        if self.has_several_servers:
            return ("busy", "idle") if self.arrivals == self.service == "M" else ()
        if self.arrivals == "M" if self.servers == "1" else self.service == "D":
            return "busy", "idle", "customers"
        return ("busy", "idle") if self.arrivals == "M" and self.order == 1 else ()

    @property
    def busy_only(self) -> list[str]:
        return self.parameters[1:] if self.has_renewals else []

    @property
    def has_closed_form(self) -> bool:
        closed = {"inf": ("D", "Ferreira"), "1/1": ("D",)}.get(self.servers, ())
        return self.has_renewals and self.service in closed

    @property
    def has_poisson_arrivals(self) -> bool:
        return self.arrivals == "M"

    @property
    def has_renewals(self) -> bool:
        return self.arrivals == "M" and self.order == 1

    @property
    def has_one_server(self) -> bool:
        return self.servers == "1"

    @property
    def is_paralysable(self) -> bool:
        return self.has_renewals and self.servers == "inf"

    def recorded_share(self, values: Values) -> Any:
        if not self.has_renewals or self.has_several_servers:
            return None
        arrivals, load = self.traffic(values)
        if self.servers != "1":
            return np.exp(-load) if self.servers == "inf" else 1 / (1 + load)
        idle = np.maximum(1 - load, 0) / (1 + values["rate"] * values.get("warmup_mean", 0.0))
        return values["rate"] * idle / arrivals

    @property
    def has_free_service(self) -> bool:
        return self.service == "G"

    def following(self, values: Values, xp: ModuleType) -> dict[str, Any]:
        known = self.has_free_service and free_service.BENDS in values
        return free_service.weights_and_moments(values, xp) if known else {}

    @property
    def has_empty_periods(self) -> bool:
        return self.service == "Ferreira"

    @property
    def has_fixed_duration(self) -> bool:
        return self.edge == ("duration", "atom") and self.servers == "inf"

    @property
    def loading(self) -> list[str]:
        if not self.servers.isdecimal() or self.has_free_service:
            return []
        return ["load"] if self.service == "Ferreira" else [self.service_scale, "rate"]

    def least(self, name: str) -> float:
        is_positive = (
            name in self.parameters
            or name == "noise"
            or name.removesuffix("_spread") in self.parameters
        )
        return {"beta": -math.inf, "batch_mean": 1.0}.get(name, 0.0 if is_positive else -math.inf)

    def limits(self, name: str, earlier: Values, xp: ModuleType) -> Range | None:
        if name == "beta":
            return -earlier["rate"], earlier["rate"] / xp.expm1(earlier["load"])
        if name in self.simplex:
            return 0.0, 1.0 - sum(earlier.get(other, 0.0) for other in self.simplex)
        return None

    def guesses(self, means: Mapping[str, float], known: Mapping[str, float]) -> list[dict]:
        return guesses(self, means, known)

    def typical_guess(self, means: Values, known: Values) -> dict[str, Any]:
        return next(each_guess(self, means, known))

    @property
    def has_one_mode(self) -> bool:
        return not (self.batch or self.warmup)

    @cached_property
    def length_powers(self) -> dict[str, int]:
        lengths = dict.fromkeys(("duration", "service_mean", "warmup_mean", "noise"), 1)
        return dict.fromkeys(self.parameters, 0) | lengths | {"rate": -1, "beta": -1}

    def traffic(self, values: Values) -> tuple[Any, Any]:
        sizes = sum((size + 1) * values[name] for size, name in enumerate(self.simplex))
        size = sizes if self.simplex else values.get("batch_mean", 1.0)
        load = values[self.service_scale] * (1 if self.service == "Ferreira" else values["rate"])
        return values["rate"] * size, load * size / (self.line_servers or 1)

    def _batch(self, values: Values) -> Any:
        if self.batch == "geometric":
            return dist.Geometric(1 / values["batch_mean"])
        shares = [values[name] for name in self.simplex]
        return (
            jnp.stack(jnp.broadcast_arrays(*shares), -1) / jnp.asarray(sum(shares))[..., None]
            if shares
            else None
        )


def checked_value(name: str, text: Any) -> float:
    value = finite(name, text)
    if name.startswith("phi_") or name in CHANCES:
        holds, need = 0 <= value <= 1, "from 0 to 1"
    elif name == "batch_mean":
        holds, need = value >= 1, "1 or more"
    else:
        holds, need = value > 0 or name == "beta", "positive"
    if not holds:
        raise InputError(f"{name} must be {need}, got {text}")
    return value


def checked_servers(what: str, text: str) -> str:
    if text.isdecimal() and 1 <= int(text) <= MAX_SERVERS:
        return str(int(text))
    if text.lower() in ("inf", "1/1"):
        return text.lower()
    raise InputError(f"{what} must be one of inf, 1/1, or 1 to {MAX_SERVERS}; got {text!r}")


def _batch_option(batch: int | str | None) -> int | str | None:
    text = str(batch).lower()
    if batch is None or text == "geometric":
        return batch and text
    if not (text.isdecimal() and 1 <= int(text) <= 1000):
        raise InputError(
            f"--batch takes the largest size, up to 1000, or 'geometric'; got {batch!r}"
        )
    return int(text)


def _one_of(what: str, given: str, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if choice.lower() == given.lower():
            return choice
    raise InputError(f"{what} must be one of {', '.join(choices)}; got {given!r}")


def law_of_family(family: str, mean: Any, cv: Any) -> dist.Distribution:
    """Return the NumPyro law of a family in Kendall's notation, with this mean and CV."""
    if family == "D":
        return dist.Delta(mean)
    if family == "M":
        return dist.Exponential(1 / mean)
    if family == "Gamma":
        return dist.Gamma(cv**-2, cv**-2 / mean)
    if family == "LogNormal":
        variance = jnp.log1p(cv**2)
        return dist.LogNormal(jnp.log(mean) - variance / 2, jnp.sqrt(variance))
    inverse = jnp.vectorize(_weibull_inverse_shape)(jnp.asarray(cv, float))
    return dist.Weibull(mean * jnp.exp(-gammaln(1 + inverse)), 1 / inverse)


def _weibull_inverse_shape(cv: Array) -> Array:
    return newton(lambda u: gammaln(1 + 2 * u) - 2 * gammaln(1 + u) - jnp.log1p(cv**2), cv, 12)
