"""Hold the results of a cohort as arrays, and make a record's fields only when they are read.

A cohort is a batch of records that were measured alike and are fitted together by `fit_many`.
"""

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
from .facts import Facts, PeriodUsage, stray_place
from .remarks import warnings_of
from .report.records import Block
from .report.text import POOR_FIT
from .result import FitResult


class CohortResults:
    """The fits of a cohort's members, as arrays with a row for each."""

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
        """Return the fields of one row's `FitResult`."""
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
        """Flag the rows that can have no warning of their own, so that one text serves them all."""
        cohort, fitted, request = self._cohort, self._fitted, self._cohort.request
        mode = request.fixed | dict(zip(cohort.parameters, fitted.values.T, strict=True))
        is_plain = (fitted.p_values[:, 0] >= POOR_FIT) & ~(fitted.p_values < POOR_FIT).any(1)
        is_plain &= ~(cohort.request.is_recorded & (fitted.p_values[:, -1] < SUSPECT))
        is_plain &= ~(fitted.unidentified.any(1) | (fitted.strays > 0))
        is_plain &= ~(Clues._make(fitted.clues.T).has_any() | cohort.pilot.noise_is_absurd(mode))
        may_warn = request.priors or request.has_two_rates or "recovery" in request.model.options
        return is_plain & (not may_warn)

    def _warnings(self, row: int) -> str:
        facts = self._facts(row)
        return " ".join(warnings_of(facts, unidentified_of(facts)))

    def _facts(self, row: int) -> Facts:
        """Collect the facts of one row from the cohort's arrays."""
        cohort, shared = self._cohort, self._shared
        member = Fitted._make([array[row].tolist() for array in self._fitted])
        rows = dict(zip(cohort.quantities, member.estimates, strict=True))
        (p_value, *p_values), diagnostics = member.p_values, {"intervals": "hessian"}
        if effective := round(float(member.effective)):
            diagnostics = {"intervals": "reweighted", "effective_points": effective}  # type: ignore[dict-item]
        flags = zip(cohort.parameters, member.unidentified, strict=True)
        return Facts(
            cohort.pilot,
            self._lengths(row, member),
            (*cohort.records.notes(self.index[row]), *cohort.notes),
            cohort.request.fixed | dict(zip(cohort.parameters, member.values, strict=True)),
            with_counted_rate(known_estimates(cohort.request, rows), self._counted(row))
            | shared.estimates,
            [*(name for name, is_unidentified in flags if is_unidentified), *shared.unidentified],
            int(member.strays),
            None if math.isnan(p_value) else p_value,
            {name: p for name, p in zip(WEIGHTS, p_values, strict=True) if not math.isnan(p)},
            Clues._make(member.clues),
            diagnostics,
            shared.converged,
            stray_place=stray_place(cohort.records.record(self.index[row]))
            if member.strays
            else "",
            cycles=lambda: (
                self._column(row, "cycle", -np.inf) if cohort.request.is_recorded else None
            ),
            classical=lambda: finite_estimates(
                {name: estimates[row] for name, estimates in self._classical.items()}
            ),
        )

    def _counted(self, row: int) -> float:
        """Return the rate at which a counter's record has pulses, or 0 for other data."""
        if not self._cohort.request.is_recorded:
            return 0.0
        span = slice(*self._measured.offsets["cycle"][self.index[row] :][:2])
        lengths, censored, _, _ = self._measured.series["cycle"]
        return float(np.sum(~censored[span]) / lengths[span].sum())

    @cached_property
    def _classical(self) -> dict[str, np.ndarray]:
        """Return the classical estimates by name, each as (rows, 4): estimate, sd, low, high."""
        cohort, fitted = self._cohort, self._fitted
        estimates: dict[str, np.ndarray] = {}
        if "idle" not in cohort.readings:
            return estimates
        place, rows = list(cohort.readings).index("idle"), np.zeros(len(self._measured), int)
        mode = cohort.request.fixed | dict(zip(cohort.parameters, fitted.values.T, strict=True))
        floors = slope_floor(cohort.request, fitted.floors[:, place], mode.get("noise", 0.0))
        rows[self.index] = np.arange(self.index.size)
        for chunk in self._measured.chunks(self.index):
            raw = {
                kind: Rows.of(kind, *series[:2])
                for kind, series in self._measured.padded(chunk).items()
            }
            with np.errstate(all="ignore"):
                part = classical_rows(raw, floors[rows[chunk]], fitted.steps[rows[chunk], place])
            for name, chunk_estimates in part.items():
                estimates.setdefault(name, np.empty((self.index.size, 4)))[rows[chunk]] = (
                    chunk_estimates
                )
        return estimates

    @cached_property
    def _no_periods(self) -> dict[str, int]:
        return dict.fromkeys(self._cohort.request.periods.counts, 0)

    def _lengths(self, row: int, member: Fitted) -> PeriodUsage:
        kinds, limits = self._cohort.readings, {}
        counts, censored, unused = (
            self._no_periods | dict(zip(kinds, numbers, strict=True))
            for numbers in (member.counts, member.censored, member.unused)
        )
        for kind, floor in zip(kinds, member.floors, strict=True):
            if censored[kind] and (column := self._column(row, kind, floor)).censored.values.size:
                limits[kind] = column.censoring_limits()
        return PeriodUsage(
            counts, censored, unused, dict(zip(kinds, member.steps, strict=True)), limits
        )

    def _column(self, row: int, kind: str, floor: float) -> Column:
        """Return one row's lengths of a kind above `floor`, as a single fit would hold them."""
        records, number = self._cohort.records, self.index[row]
        span = slice(*records.offsets[kind][number : number + 2])
        lengths, is_cut = records.series[kind].lengths[span], records.series[kind].censored[span]
        cut = tally(lengths[is_cut] - self._cohort.request.ticks.step / 2)
        return Column(kind, tally(lengths[~is_cut]), 0.0, cut).above(floor)


def with_shared(common: Request, result: FitResult, number: int, shared: Shared) -> FitResult:
    """Add the parameters that all records share to a record that was fitted outside a cohort.

    `result` is the fit of record `number`, with the shared parameters held fixed. The intervals of
    its other estimates are widened by the shared parameters' uncertainty.
    """
    if not shared.estimates or result.status == "failed":
        return result
    unshared = {
        name: estimate for name, estimate in result.parameters.items() if name not in common.fixed
    }
    unshared |= {DERIVED + name: estimate for name, estimate in result.derived.items()}
    rows = np.array([[astuple(estimate) for estimate in unshared.values()]]).reshape(
        1, len(unshared), 4
    )
    rows = (
        shared.widened(common.model, np.array([number]), list(unshared), rows)[0]
        if unshared
        else rows[0]
    )
    widened = {name: Estimate(*row) for name, row in zip(unshared, rows.tolist(), strict=True)}
    widened, converged = widened | shared.estimates, result.converged and shared.converged
    return replace(
        result,
        parameters={
            name: widened.get(name, estimate) for name, estimate in result.parameters.items()
        },
        derived={name: widened[DERIVED + name] for name in result.derived},
        unidentified=[*result.unidentified, *shared.unidentified],
        status="ok" if converged else "unconverged",
        converged=converged,
    )
