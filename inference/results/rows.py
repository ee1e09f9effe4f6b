"""The results of a cohort. They stay arrays until a record's fields are read."""

import math
from dataclasses import astuple, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..cohorts.cohort import Cohort
from ..cohorts.summary import Fitted
from ..data.column import Column
from ..data.records import Records
from ..data.request import Request
from ..data.resolution import tally
from ..data.rows import Rows
from ..estimate.checks.clues import Clues
from ..estimate.checks.verdict import WEIGHTS
from ..estimate.classical import classical_rows, finite_estimates, slope_floor
from ..estimate.intervals.estimates import DERIVED, known_estimates, with_counted_rate
from ..estimate.outputs import Estimate
from ..estimate.sharing import Shared
from .assembly import fields_of, parameter_names, unidentified_of, with_fixed
from .counter_faults import SUSPECT
from .facts import Facts, Lengths, stray_place
from .remarks import warnings_of
from .report.records import Block
from .report.text import POOR_FIT
from .result import FitResult


class CohortResults:
    """What the tables found of a cohort's members, with a row for each."""

    def __init__(
        self, cohort: Cohort, fitted: Fitted, seed: int, shared: Shared, measured: Records
    ) -> None:
        self.index = cohort.index[fitted.members]  # each row's place among all records
        widened = shared.widened(
            cohort.request.model, self.index, cohort.quantities, fitted.estimates
        )
        self._cohort, self._seed, self._shared = cohort, seed, shared
        self._measured = measured  # the records, before any gap was closed
        self._fitted = fitted._replace(estimates=widened)

    def results(self) -> list[FitResult]:
        """Return a result for each row, whose fields are made when one is first read."""
        return [FitResult._pending(self, row) for row in range(self.index.size)]

    def fields(self, row: int) -> dict[str, Any]:
        return fields_of(self._facts(row), self._seed)

    def block(self, rows: np.ndarray) -> Block:
        """Return some rows as part of a table of records."""
        cohort, fitted, first = self._cohort, self._fitted, self._facts(rows[0])
        common = with_fixed(cohort.pilot, first.estimates)
        estimates = {
            name: fitted.estimates[rows, cohort.quantities.index(name)]
            if name in cohort.quantities
            else np.array(astuple(common[name]))
            for name in parameter_names(cohort.pilot)
            if name in common
        }
        counts = dict.fromkeys(first.lengths.counts, np.array(0))
        counts |= zip(cohort.readings, fitted.counts[rows].T, strict=True)
        warnings = np.full(rows.size, "", object)
        if (is_plain := self._is_plain[rows]).any():
            warnings[is_plain] = self._warnings(rows[is_plain][0])
        warnings[~is_plain] = [self._warnings(row) for row in rows[~is_plain]]
        status, unit = "ok" if first.converged else "unconverged", cohort.request.periods.unit
        p_values = fitted.p_values[rows, 0]
        return Block(status, counts, estimates, p_values, warnings, unit, cohort.request.shared)

    @cached_property
    def _is_plain(self) -> np.ndarray:
        """For each row: whether it can have no warning but those of the whole cohort."""
        cohort, fitted, request = self._cohort, self._fitted, self._cohort.request
        mode = request.fixed | dict(zip(cohort.parameters, fitted.values.T, strict=True))
        is_plain = (fitted.p_values[:, 0] >= POOR_FIT) & ~(fitted.p_values < POOR_FIT).any(1)
        is_plain &= ~(cohort.request.is_recorded & (fitted.p_values[:, -1] < SUSPECT))
        is_plain &= ~(fitted.unidentified.any(1) | (fitted.strays > 0))
        is_plain &= ~(Clues._make(fitted.clues.T).has_any() | cohort.pilot.noise_is_absurd(mode))
        return is_plain & (not (request.priors or request.has_two_rates))

    def _warnings(self, row: int) -> str:
        facts = self._facts(row)
        return " ".join(warnings_of(facts, unidentified_of(facts)))

    def _facts(self, row: int) -> Facts:
        cohort, shared = self._cohort, self._shared
        one = Fitted._make([own[row].tolist() for own in self._fitted])
        rows = dict(zip(cohort.quantities, one.estimates, strict=True))
        (p_value, *p_values), diagnostics = one.p_values, {"intervals": "hessian"}
        if effective := round(float(one.effective)):
            diagnostics = {"intervals": "reweighted", "effective_points": effective}  # type: ignore[dict-item]
        doubted = zip(cohort.parameters, one.unidentified, strict=True)
        return Facts(
            cohort.pilot,
            self._lengths(row, one),
            (*cohort.records.notes(self.index[row]), *cohort.notes),
            cohort.request.fixed | dict(zip(cohort.parameters, one.values, strict=True)),
            with_counted_rate(known_estimates(cohort.request, rows), self._counted(row))
            | shared.estimates,
            [*(name for name, is_doubted in doubted if is_doubted), *shared.unidentified],
            int(one.strays),
            None if math.isnan(p_value) else p_value,
            {name: p for name, p in zip(WEIGHTS, p_values, strict=True) if not math.isnan(p)},
            Clues._make(one.clues),
            diagnostics,
            shared.converged,
            stray_place=stray_place(cohort.records.record(self.index[row])) if one.strays else "",
            cycles=lambda: (
                self._column(row, "cycle", -np.inf) if cohort.request.is_recorded else None
            ),
            classical=lambda: finite_estimates(
                {name: own[row] for name, own in self._classical.items()}
            ),
        )

    def _counted(self, row: int) -> float:
        """Return the rate at which a counter's record has pulses, or 0 for other data."""
        if not self._cohort.request.is_recorded:
            return 0.0
        own = slice(*self._measured.offsets["cycle"][self.index[row] :][:2])
        lengths, censored, _, _ = self._measured.series["cycle"]
        return float(np.sum(~censored[own]) / lengths[own].sum())

    @cached_property
    def _classical(self) -> dict[str, np.ndarray]:
        """The classical estimates of all rows, which are made when the first is asked for."""
        cohort, fitted = self._cohort, self._fitted
        found: dict[str, np.ndarray] = {}
        if "idle" not in cohort.readings:
            return found
        place, rows = list(cohort.readings).index("idle"), np.zeros(len(self._measured), int)
        mode = cohort.request.fixed | dict(zip(cohort.parameters, fitted.values.T, strict=True))
        floors = slope_floor(cohort.request, fitted.floors[:, place], mode.get("noise", 0.0))
        rows[self.index] = np.arange(self.index.size)
        for chunk in self._measured.chunks(self.index):
            raw = {
                kind: Rows.of(kind, *own[:2]) for kind, own in self._measured.padded(chunk).items()
            }
            with np.errstate(all="ignore"):
                part = classical_rows(raw, floors[rows[chunk]], fitted.steps[rows[chunk], place])
            for name, own in part.items():
                found.setdefault(name, np.empty((self.index.size, 4)))[rows[chunk]] = own
        return found

    @cached_property
    def _no_periods(self) -> dict[str, int]:
        return dict.fromkeys(self._cohort.request.periods.counts, 0)

    def _lengths(self, row: int, one: Fitted) -> Lengths:
        kinds, limits = self._cohort.readings, {}
        counts, censored, unused = (
            self._no_periods | dict(zip(kinds, own, strict=True))
            for own in (one.counts, one.censored, one.unused)
        )
        for kind, floor in zip(kinds, one.floors, strict=True):
            if censored[kind] and (column := self._column(row, kind, floor)).censored.values.size:
                limits[kind] = column.censoring_limits()
        return Lengths(counts, censored, unused, dict(zip(kinds, one.steps, strict=True)), limits)

    def _column(self, row: int, kind: str, floor: float) -> Column:
        records, number = self._cohort.records, self.index[row]
        own = slice(*records.offsets[kind][number : number + 2])
        lengths, is_cut = records.series[kind].lengths[own], records.series[kind].censored[own]
        cut = tally(lengths[is_cut] - self._cohort.request.ticks.step / 2)
        return Column(kind, tally(lengths[~is_cut]), 0.0, cut).above(floor)


def with_shared(common: Request, result: FitResult, number: int, shared: Shared) -> FitResult:
    """Add what is shared to the direct fit of the record of this `number`."""
    if not shared.estimates or result.status == "failed":
        return result
    own = {name: one for name, one in result.parameters.items() if name not in common.fixed}
    own |= {DERIVED + name: one for name, one in result.derived.items()}
    rows = np.array([[astuple(one) for one in own.values()]]).reshape(1, len(own), 4)
    rows = shared.widened(common.model, np.array([number]), list(own), rows)[0] if own else rows[0]
    found = {name: Estimate(*row) for name, row in zip(own, rows.tolist(), strict=True)}
    found, converged = found | shared.estimates, result.converged and shared.converged
    return replace(
        result,
        parameters={name: found.get(name, one) for name, one in result.parameters.items()},
        derived={name: found[DERIVED + name] for name in result.derived},
        unidentified=[*result.unidentified, *shared.unidentified],
        status="ok" if converged else "unconverged",
        converged=converged,
    )
