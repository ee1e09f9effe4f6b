"""Fit a whole cohort, in rounds.

The boxes of its tables are not known beforehand. A record is searched on a table near its guess,
which shows where its posterior lies and whether the polynomial is accurate there. If that table
does not serve it, it moves to another in the next round. A sample of records, the scouts, goes
first. Its tables then serve nearly all other records at their first attempt.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from ..runtime.devices import on_cpu
from ..runtime.jobs import Codec, Job, Jobs, digest_of, in_halves_if_need_be
from .atlas import TABLES_IN_A_COMPILATION, Atlas
from .chunk import Chunk
from .cohort import Cohort
from .serving import Served, serve
from .state import SERVED, WAITING, State
from .summary import Fitted

MAX_ROUNDS = 12
LONGEST_SCOUT = 3  # a scout has at most so many times the median record's number of periods
Arrays = TypeVar("Arrays", Fitted, State)


class Progress(NamedTuple):
    """Callbacks for a progress bar."""

    on_records: Callable[[int], object]  # called with the number of records newly fitted
    on_table: Callable[[], object]


def fit_cohort(cohort: Cohort, jobs: Jobs, progress: Progress) -> Fitted | None:
    """Return the fits of the members that tables serve, or None. The rest need direct fits."""
    state, scouts = State.first(cohort), _scouts(cohort)
    rounds = _Rounds(Atlas(cohort, progress.on_table), state, jobs, progress)
    state.guess(cohort, scouts)
    fitted = rounds.run(scouts, cohort.index.size / scouts.size)
    others = np.delete(np.arange(cohort.index.size), scouts)
    if others.size and (served := scouts[state.status[scouts] == SERVED]).size:
        state.follow(cohort, others, served)
        fitted += rounds.run(others, 1)
    return _joined(fitted) if (state.status == SERVED).any() else None


class _Rounds:
    """The loop that assigns members to tables, and runs each chunk as a checkpointed job."""

    def __init__(self, atlas: Atlas, state: State, jobs: Jobs, progress: Progress) -> None:
        self._atlas, self._state, self._jobs, self._progress = atlas, state, jobs, progress

    def run(self, members: np.ndarray, weight: float) -> list[Fitted]:
        """Try members on tables until each is fitted or left to a direct fit.

        If the members are a sample of the cohort, each stands for `weight` records.
        """
        atlas, state, cohort, fitted = self._atlas, self._state, self._atlas.cohort, []
        atlas.spare_tables = TABLES_IN_A_COMPILATION
        for _ in range(MAX_ROUNDS):
            atlas.assign(state, members[state.status[members] == WAITING], weight)
            if not (members := members[state.status[members] == WAITING]).size:
                break
            chunks = [
                (number, cohort.index.searchsorted(chunk))
                for number in np.unique(state.table[members]).tolist()
                for chunk in cohort.records.chunks(
                    cohort.index[members[state.table[members] == number]]
                )
            ]
            jobs = [self._job(*pair, turn) for turn, pair in enumerate(chunks)]
            # On a CPU, a second chunk would compete with the threads of the compiled code.
            at_once = 1 if on_cpu() else 1 + jax.local_device_count()
            codec = Codec(Served.to_bytes, Served.from_bytes)
            outcomes = self._jobs.run(jobs, codec, self._on_done, at_once)
            for (number, chunk), served in zip(chunks, outcomes, strict=True):
                state.put(chunk, served.state)
                atlas.entries[number].failed[chunk] |= served.state.table < 0
                atlas.entries[number].is_checked |= served.is_checked
                fitted += [served.fitted] if served.fitted else []
        return fitted

    def _job(self, number: int, members: np.ndarray, turn: int) -> Job[Served]:
        """Return the job that tries some members on the table of this `number`."""
        entry, cohort = self._atlas.entries[number], self._atlas.cohort

        def attempt(members: np.ndarray, _: int) -> list[Served]:
            chunk = Chunk.of(cohort, members, self._state.take(members), turn)
            return [serve(chunk, self._atlas.table(number), entry.is_checked)]

        def work() -> Served:
            parts = in_halves_if_need_be(attempt, members)
            fitted = [part.fitted for part in parts if part.fitted]
            return Served(
                _joined(fitted) if fitted else None,
                _joined([part.state for part in parts]),
                all(part.is_checked for part in parts),
            )

        return Job(
            work, lambda: [self._fingerprint, *entry.plan.box, members, *self._state.take(members)]
        )

    @functools.cached_property
    def _fingerprint(self) -> bytes:
        cohort = self._atlas.cohort
        series = (array for kind in cohort.readings for array in cohort.records.series[kind])
        decision = cohort.request.fixed, cohort.request.periods.recording, cohort.is_noisy
        return digest_of([decision, cohort.index, *cohort.records.offsets.values(), *series])

    def _on_done(self, served: Served) -> None:
        self._progress.on_records(served.fitted.members.size if served.fitted else 0)


def _joined(parts: list[Arrays]) -> Arrays:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _scouts(cohort: Cohort) -> np.ndarray:
    """Choose one chunk of members, evenly from all but those of unusual length."""
    widths = cohort.records.widths(cohort.index)
    usual = np.flatnonzero(widths <= LONGEST_SCOUT * np.median(widths))
    count = min(cohort.records.chunk_size(widths[usual].max()), usual.size)
    return usual[np.linspace(0, usual.size - 1, count).astype(int)]
