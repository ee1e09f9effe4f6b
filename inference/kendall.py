"""Queues in Kendall's notation, with the parameter names of the command line."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

import jaxq
from jaxq.numerics.roots import newton

from .errors import InputError

SHAPED = ("Gamma", "Weibull", "LogNormal")
ARRIVALS, SERVICES, WARMUPS = ("M", *SHAPED), ("D", "M", *SHAPED, "Ferreira"), ("M", "D", "Gamma")


@dataclass(frozen=True)
class Kendall:
    arrivals: str
    service: str
    servers: str
    order: int = 1
    batch: int | str | None = None  # the largest size, or "geometric"
    warmup: str | None = None

    @classmethod
    def parse(
        cls, name: str, order: int = 1, batch: str | None = None, warmup: str | None = None
    ) -> "Kendall":
        parts = name.replace("∞", "inf").replace(" ", "").split("/")
        if len(parts) != 3:
            raise InputError(f"a model is arrivals/service/servers, such as M/D/inf; got {name!r}")
        choices = {"arrivals": ARRIVALS, "service": SERVICES, "servers": ("inf", "1")}
        arrivals, service, servers = map(_one_of, choices, parts, choices.values())
        if service == "Ferreira" and arrivals != "M":
            raise InputError("Ferreira's service needs Poisson arrivals, M")
        if order < 1 or (order > 1 and servers == "1"):
            raise InputError("--order must be 1 or more, and above 1 it needs infinite servers")
        if (batch or warmup) and servers != "1":
            raise InputError("--batch and --warmup need a single server")
        if batch and batch != "geometric" and not (batch.isdecimal() and 1 <= int(batch) <= 1000):
            raise InputError(
                f"--batch takes the largest size, up to 1000, or 'geometric'; got {batch!r}"
            )
        sizes = int(batch) if batch and batch.isdecimal() else batch
        return cls(
            arrivals,
            service,
            servers,
            order,
            sizes,
            warmup and _one_of("--warmup", warmup, WARMUPS),
        )

    def __str__(self) -> str:
        extras = [f"order {self.order}"] * (self.order > 1)
        extras += [
            f"{name} {value}" for name in ("batch", "warmup") if (value := getattr(self, name))
        ]
        return ", ".join([f"{self.arrivals}/{self.service}/{self.servers}", *extras])

    @property
    def parameters(self) -> list[str]:
        service = {"D": ["duration"], "M": ["service_mean"], "Ferreira": ["load", "beta"]}
        names = ["rate", *["gap_cv"] * (self.arrivals != "M")]
        names += service.get(self.service, ["service_mean", "service_cv"])
        names += ["batch_mean"] if self.batch == "geometric" else self._phi_names
        return (
            names + ["warmup_mean"] * bool(self.warmup) + ["warmup_cv"] * (self.warmup == "Gamma")
        )

    def values(self, texts: Mapping[str, str]) -> dict[str, float]:
        """Every parameter, checked. The last φ may be left out."""
        known = ", ".join(self.parameters)
        for name in texts:
            if name not in self.parameters:
                hint = "; batches need --batch" * name.startswith(("phi_", "batch"))
                hint += "; a warm-up needs --warmup" * name.startswith("warmup")
                raise InputError(f"{self} has no parameter {name!r}; it has {known}{hint}")
        values = {name: checked_value(name, text) for name, text in texts.items()}
        if self._phi_names and all(name in values for name in self._phi_names[:-1]):
            rest = 1 - sum(values[name] for name in self._phi_names[:-1])
            if abs(values.setdefault(self._phi_names[-1], max(round(rest, 12), 0)) - rest) > 1e-6:
                raise InputError(f"{', '.join(self._phi_names)} must add up to 1")
        if missing := [name for name in self.parameters if name not in values]:
            raise InputError(f"{self} needs --set for {', '.join(missing)}")
        return {name: values[name] for name in self.parameters}

    def build(self, values: Mapping[str, Any]) -> jaxq.Queue:
        rate, poisson = values["rate"], self.arrivals == "M"
        gaps = _law(self.arrivals, 1 / rate, values.get("gap_cv"))
        if self.service == "Ferreira":
            ferreira = jaxq.Ferreira(rate, values["load"], values["beta"])
            if (self.servers, self.order) == ("inf", 1):
                return ferreira
            service = ferreira.service
        else:
            mean = values["duration" if self.service == "D" else "service_mean"]
            service = _law(self.service, mean, values.get("service_cv"))
        if self.servers == "1":
            warmup = self.warmup and _law(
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
    def _phi_names(self) -> list[str]:
        return (
            [f"phi_{size + 1}" for size in range(self.batch)] if isinstance(self.batch, int) else []
        )

    def _batch(self, values: Mapping[str, Any]) -> Any:
        if self.batch == "geometric":
            return dist.Geometric(1 / values["batch_mean"])
        shares = [values[name] for name in self._phi_names]
        return (
            jnp.stack(jnp.broadcast_arrays(*shares), -1) / jnp.asarray(sum(shares))[..., None]
            if shares
            else None
        )


def checked_value(name: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {text!r}")
    if name.startswith("phi_"):
        holds, need = 0 <= value <= 1, "from 0 to 1"
    elif name == "batch_mean":
        holds, need = value >= 1, "1 or more"
    else:
        holds, need = value > 0 or name == "beta", "positive"
    if not holds:
        raise InputError(f"{name} must be {need}, got {text}")
    return value


def _one_of(what: str, given: str, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if choice.lower() == given.lower():
            return choice
    raise InputError(f"{what} must be one of {', '.join(choices)}; got {given!r}")


def _law(family: str, mean: Any, cv: Any) -> dist.Distribution:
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
