"""One kind of period as it enters the likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .condense import condense, thin
from .model import Cells, Observation
from .resolution import Tally


@dataclass(frozen=True)
class Column:
    kind: str
    lengths: Tally
    step: float
    # The likelihood is conditional on a measurement above this.
    floor: float | None = None

    @property
    def count(self) -> int:
        return round(self.lengths.weights.sum())

    @cached_property
    def outline(self) -> Tally:
        """The lengths, thinned if they are very many."""
        return thin(self.lengths, 5000)

    @cached_property
    def sketch(self) -> Tally:
        """The lengths, thinned to a few hundred."""
        return thin(self.outline, 90)

    def above(self, least: float) -> "Column":
        """Only the lengths of at least `least`."""
        kept = self.lengths.where(self.lengths.values >= least)
        if self.step and kept.values.size:
            spare_cells = np.floor((kept.values[0] - least) / self.step + 1e-6)
            least = kept.values[0] - self.step * (spare_cells + 0.5)
        return replace(self, lengths=kept, floor=float(least))

    def log_terms(
        self, observation: Observation, parameters: Mapping[str, float], values: np.ndarray
    ) -> np.ndarray:
        """The log-likelihood of one measurement at each value, before conditioning."""
        half = self.step / 2
        return observation.evaluate(self.kind, parameters, values - half, values + half)

    def log_likelihood(self, observation: Observation, parameters: Mapping[str, float]) -> float:
        """A quick value, good for choosing between accounts of the data."""
        values, half = self.sketch.values, self.step / 2
        terms = self._log_recorded(observation, parameters, values - half, values + half)
        return float(self.sketch.weights @ terms)

    def counts(self, edges: np.ndarray) -> np.ndarray:
        """How many lengths lie in each bin between increasing edges."""
        bins = np.searchsorted(edges, self.lengths.values)
        return np.bincount(bins, self.lengths.weights, edges.size + 1)[1:-1]

    def probabilities(
        self, observation: Observation, parameters: Mapping[str, float], edges: np.ndarray
    ) -> np.ndarray:
        """The probability of each bin between increasing edges."""
        return np.exp(self._log_recorded(observation, parameters, edges[:-1], edges[1:]))

    def cells(
        self, observation: Observation, probes: Sequence[Mapping[str, float]], rows: int
    ) -> Cells:
        """At least `rows` cells that give this column's log-likelihood at and near the probes."""
        nodes, rows = condense(
            self.outline,
            lambda values: np.array([self.log_terms(observation, one, values) for one in probes]),
            rows,
        )
        # Padding to a few sizes spares recompiling. It repeats a real cell, with no weight.
        spare = rows - nodes.values.size
        values = np.append(nodes.values, np.full(spare, nodes.values[nodes.weights.argmax()]))
        cells = Cells(
            values - self.step / 2, values + self.step / 2, np.pad(nodes.weights, (0, spare))
        )
        if self.floor is not None:
            cells.low[-1], cells.high[-1], cells.weight[-1] = self.floor, np.inf, -self.count
        return cells

    def _log_recorded(
        self,
        observation: Observation,
        parameters: Mapping[str, float],
        low: np.ndarray,
        high: np.ndarray,
    ) -> np.ndarray:
        """The log-probability of each cell, given a measurement above the floor."""
        if self.floor is None:
            return observation.evaluate(self.kind, parameters, low, high)
        terms = observation.evaluate(
            self.kind, parameters, np.append(low, self.floor), np.append(high, np.inf)
        )
        return terms[:-1] - terms[-1]
