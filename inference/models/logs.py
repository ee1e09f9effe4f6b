"""A queue whose arrivals and services are seen directly, as in the rows of a log.

A fit then treats the service times as busy periods, and the times between arrivals as idle periods.
With Poisson arrivals these are exactly the periods of the counter M/G/1/1, so the code that fits a
counter fits a log too.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpyro.distributions as dist

import jaxq

from ..common.errors import InputError
from .kendall import Kendall, law_of_family
from .model import Model, Values, on_grids


class _Laws(NamedTuple):
    """A stand-in for a queue, with only the two methods that give its periods' laws."""

    busy_period: Any
    idle_period: Any


@dataclass(frozen=True)
class ByRows(Kendall):
    real_servers: str = "inf"

    @classmethod
    def of(cls, model: Model) -> "ByRows":
        if isinstance(model, ByRows):
            return model
        if not isinstance(model, Kendall) or model.options or model.service == "Ferreira":
            raise InputError(
                "--rows needs a model in Kendall's notation, with no order, batch, warm-up or "
                "Ferreira's service; without that flag the rows are merged into periods"
            )
        return cls(model.arrivals, model.service, "1/1", real_servers=model.servers)

    @property
    def real(self) -> Kendall:
        return Kendall(self.arrivals, self.service, self.real_servers)

    @property
    def name(self) -> str:
        return self.real.name

    @property
    def line_servers(self) -> int:
        return self.real.line_servers

    def build(self, values: Values) -> jaxq.Queue:
        return self.real.build(values)

    def queue(self, values: Values, tolerance: float) -> Any:
        counter = on_grids(replace(self.real, arrivals="M", servers="1/1").build(values), tolerance)
        if self.arrivals == "M":
            return counter
        gaps: dist.Distribution = law_of_family(self.arrivals, 1 / values["rate"], values["gap_cv"])
        return _Laws(counter.busy_period, on_grids(jaxq.MG11(1.0, gaps), tolerance).busy_period)
