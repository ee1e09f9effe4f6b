"""Define the plain data of a result, and convert it to and from the form stored as JSON."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..estimate.outputs import Curves, Estimate

FORMAT = 1  # the version of the stored JSON
OPTIONAL = (
    "rate_curve",
    "service_curve",
    "threshold_curve",
    "classical",
    "populations",
    "membership",
)


@dataclass(frozen=True)
class Provenance:
    """What is needed to repeat a fit. `versions` are filled in when it is saved."""

    source: str | None = None
    checksum: str | None = None
    command: str | None = None
    versions: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """The fields of a result. docs/reference/results.md lists them."""

    model: str
    options: dict[str, Any]
    method: str
    counts: dict[str, int]
    parameters: dict[str, Estimate]
    derived: dict[str, Estimate]
    groups: dict[str, dict[str, Estimate]]
    status: str
    converged: bool
    fit_p_value: float | None
    unidentified: list[str]
    warnings: list[str]
    assumptions: list[str]
    fixed: list[str]
    measurement: dict[str, Any]
    diagnostics: dict[str, Any]
    unit: str | None
    seed: int
    # The JSON has these only where they apply.
    rate_curve: dict[str, list[float]] | None = None
    service_curve: dict[str, list[float]] | None = None
    threshold_curve: dict[str, list[float]] | None = None
    classical: dict[str, Estimate] | None = None
    populations: list[dict[str, Estimate]] | None = None
    membership: dict[str, list[float]] | None = None
    # The fields that are not in the JSON.
    draws: dict[str, np.ndarray] = field(repr=False, default_factory=dict)
    provenance: Provenance = field(repr=False, default=Provenance())
    _curves: Callable[[], dict[str, Curves]] = field(repr=False, default=dict)
    # Arrays for predictions and figures, such as draws of the rate's and the service law's curves.
    _curve_draws: dict[str, np.ndarray] = field(repr=False, default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data.

        Returns:
            What `jaxq fit --json` prints.
        """
        return _plain(self._stored())

    def _stored(self) -> dict[str, Any]:
        """Return the entries of the JSON, without copying or converting their values."""
        values = self._values()
        kept = (name for name in STORED if name not in OPTIONAL or values.get(name))
        return {"format": FORMAT} | {name: values[name] for name in kept}

    def _values(self) -> dict[str, Any]:
        return vars(self)


STORED = tuple(entry.name for entry in fields(Findings) if entry.repr)


def stored_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a result's fields from its stored form. This inverts `Findings.to_dict`."""

    def estimates(rows: dict[str, dict]) -> dict[str, Estimate]:
        return {name: Estimate(**row) for name, row in rows.items()}

    stored = dict.fromkeys(OPTIONAL) | stored
    values = {name: stored[name] for name in STORED}
    values |= {name: estimates(stored[name]) for name in ("parameters", "derived")}
    values["groups"] = {label: estimates(rows) for label, rows in stored["groups"].items()}
    values["classical"] = stored["classical"] and estimates(stored["classical"])
    values["populations"] = stored["populations"] and list(map(estimates, stored["populations"]))
    return values


def _plain(value: Any) -> Any:
    """Return a copy of a value in which every `Estimate` is a dictionary."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return list(map(_plain, value))
    return dict(vars(value)) if isinstance(value, Estimate) else copy.copy(value)
