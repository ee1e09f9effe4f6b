"""Rescale the records of a cohort, so that they can share tables.

Every family in Kendall's notation is a scale family. So each record is divided by a length of
its own, and records that differ a thousandfold can share one small box of parameters.
"""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from ..estimate.prepared import PreparedFit
from ..models.kinds import is_cv
from ..models.model import Values
from ..models.priors import LogNormal, default_prior
from ..models.space import Space, make_space
from ..runtime.trees import Tree, static


class Scaling(Tree):
    """Converts between a record's parameters and the coordinates of the cohort's tables."""

    pilot: Space  # of the record on which the cohort was decided
    pilot_scale: float
    tables: Space  # whose parameters are in units of a record's scale
    # The parameters that a record's shortest length fixes or bounds.
    held: tuple[str, ...] = static()
    centred: tuple[str, ...] = static()  # those whose default prior lies around a rough estimate
    # The ruler, if there is one, is a parameter that sets the unit of length: changing it only
    # stretches the laws. The other coordinates are then dimensionless, such as the load, so one
    # solve serves all Chebyshev points along the ruler's axis.
    ruler: str | None = static()

    @classmethod
    def of(cls, fit: PreparedFit, scale: float, is_scaled: bool) -> "Scaling":
        """Build the scaling from the pilot's fit, whose lengths are divided by `scale`.

        `is_scaled` tells whether the records are rescaled at all.
        """
        space, request, bounds = fit.space, fit.request, fit.measurement.bounds
        model, powers = request.model, request.model.length_powers
        at = {
            name: value / scale ** powers.get(name, 0)
            for name, value in fit.measurement.start.items()
        }
        fixed = {name: value / scale ** powers.get(name, 0) for name, value in space.fixed.items()}
        # In a user's own model, only a parameter's prior tells its range.
        ranges = {} if powers else request.priors
        loading = [name for name, kind in space.scales if kind == "load"]
        tables = make_space(model, at, fixed, ranges, {}, {}, loading=loading)
        held = (*(name for name in space.fixed if name not in request.fixed), *bounds)
        centred = tuple(
            name
            for name, prior in space.priors.items()
            if isinstance(prior, LogNormal) and not is_cv(name)
        )
        rulers = [name for name, kind in tables.scales if kind == "log" and powers.get(name)]
        if request.edge and request.edge.name in rulers:
            rulers = [request.edge.name]
        ruler = rulers[0] if rulers and is_scaled and not held else None
        return cls(space, scale, tables, held, centred, ruler)

    def space(self, scale: Any, centres: Values) -> Space:
        """Return the parameter space of one record or many, whose lengths are divided by `scale`.

        `centres` holds the logarithms of the rough estimates on which default priors are centred.
        """
        pilot, ratio = self.pilot, scale / self.pilot_scale
        priors, fixed, limits = dict(pilot.priors), dict(pilot.fixed), dict(pilot.limits)
        for name in self.centred:
            priors[name] = default_prior(name, 1.0)._replace(loc=centres[name])
        for name in self.held:
            factor = ratio ** self._power(name)
            if name in fixed:
                fixed[name] = fixed[name] * factor
            else:
                limits[name] = limits[name][0] * factor, limits[name][1] * factor
        return replace(pilot, priors=priors, fixed=fixed, limits=limits)

    def coordinates(self, values: Values, scale: Any, xp: ModuleType = np) -> Any:
        """Return where a record's parameters lie in the tables."""
        scaled = {name: value / scale ** self._power(name) for name, value in values.items()}
        return self._sheared(self.tables.coordinates(scaled, xp), -1)

    def values(self, x: np.ndarray, scale: Any = 1.0) -> dict[str, Any]:
        """Return the parameters of a record that lies at these coordinates."""
        scaled = self.tables.parameters(self._sheared(x, 1))
        return {name: value * scale ** self._power(name) for name, value in scaled.items()}

    def limits(self) -> np.ndarray:
        """Return the lowest and the highest coordinates that the data allows, as two rows."""
        limits = np.array([[-np.inf], [np.inf]]) * np.ones(len(self.tables.names))
        for axis, (name, kind) in enumerate(self.tables.scales):
            if name in self.held and kind == "log":
                limits[:, axis] = np.log(np.array(self.pilot.limits[name]) / self.pilot_scale)
        return limits

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """Return the factor on all lengths that goes with a move along the ruler's axis."""
        return np.exp(x / self._power(str(self.ruler)))

    def _sheared(self, x: Any, sign: int) -> Any:
        """Take the ruler's unit out of the other coordinates (sign -1), or put it back (sign 1)."""
        if self.ruler is None:
            return x
        axis, scales = self.tables.names.index(self.ruler), self.tables.scales
        powers = [
            self._power(name) * (kind == "log" and name != self.ruler) for name, kind in scales
        ]
        return x + sign * x[..., axis, None] * (np.array(powers) / self._power(self.ruler))

    def _power(self, name: str) -> int:
        return self.pilot.model.length_powers.get(name, 0)
