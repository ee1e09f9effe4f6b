"""`fit_many`."""

import json
import os
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np
from tqdm.auto import tqdm

from .cohorts.checkpoints import Checkpoint, lanes_for, split_up
from .common.errors import InputError
from .data.applying import about
from .data.request import Data, Family, FitOptions, Request, checked_seed, settings
from .fitting import fit_record
from .periods import Periods
from .results.findings import stored_fields
from .results.result import FitResult
from .runtime.batching import gather, run
from .runtime.compiling import on_all_cores, searching

# The processes of a cluster exchange results after so many chunks each, so that none waits long.
CHUNKS_PER_ROUND = 8


def fit_many(
    records: Data,
    model: Family = "M/D/inf",
    *,
    method: str | None = None,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Unpack[FitOptions],
) -> list[FitResult]:
    """Fit each record by itself, as `fit` would, by default with "map". Draws are not kept.

    After `jax.distributed.initialize`, every process must make this call: they share the records,
    and each gets all results.

    Args:
        records: A list or mapping of `Periods`, or one with groups.
        model: The family of queues, as for `fit`.
        method: As for `fit`.
        seed: For all random numbers.
        progress: Whether to show a progress bar on standard error.
        checkpoint: A folder for finished chunks of records, from which the same call resumes.
        **options: The keywords of `fit`, from `fixed` on, but for `vary`.

    Returns:
        A result for each record, in order. One that cannot be fitted has the `status` "failed",
        and its cause as a warning.

    Raises:
        InputError: For bad options.
    """
    seed, tracks = checked_seed(seed), _listed(records)
    if options.get("vary"):
        raise InputError(
            "--vary ties the records together, and --each keeps them apart; choose one"
        )
    with searching():
        common = replace(settings(model, method, options), alone=False)
        if not method and common.model.laws:
            common = replace(common, method="map")
        chunks, lanes = split_up(tracks, common), lanes_for(common, tracks)
        store = None if checkpoint is None else Checkpoint(checkpoint, common, seed)
    own = range(jax.process_index(), len(chunks), jax.process_count())
    total = sum(len(chunks[index]) for index in own)

    def results_of(index: int) -> list[FitResult]:
        if store and (rows := store.load(chunks[index])):
            results = [FitResult(**stored_fields(row)) for row in rows]
        else:
            results = _fit_chunk(common, chunks[index], seed, lanes)
            if store:
                store.save(chunks[index], [result.to_dict() for result in results])
        bar.update(len(results))
        return results

    # The first exchange gives up after 30 s, so it comes before any work.
    done, size = _from_all_processes({}), CHUNKS_PER_ROUND * jax.process_count()
    with searching(), tqdm(total=total, unit=" records", disable=not progress, leave=False) as bar:
        for start in range(0, len(chunks), size):
            turn = [index for index in own if start <= index < start + size]
            # One chunk's Python runs while another waits for compiled code.
            done |= _from_all_processes(
                dict(zip(turn, on_all_cores(results_of, turn, 2), strict=True))
            )
    return [result for index in range(len(chunks)) for result in done[index]]


def _listed(records: Any) -> list[Periods]:
    records = records.split() if isinstance(records, Periods) else records
    tracks = list(records.values() if isinstance(records, dict) else records)
    if not all(isinstance(track, Periods) for track in tracks):
        raise InputError("the records must be a list of Periods(busy=..., idle=...)")
    return tracks


def _fit_chunk(common: Request, tracks: list[Periods], seed: int, lanes: int) -> list[FitResult]:
    """Short of memory, it tries again in halves. Any other error is no record's own fault."""

    async def fit_all() -> list[FitResult]:
        return await gather(_fit_or_fail(common, track, seed) for track in tracks)

    try:
        return run(fit_all(), lanes)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if len(tracks) == 1 or not (isinstance(error, MemoryError) or "EXHAUSTED" in str(error)):
            raise
    halves = tracks[: len(tracks) // 2], tracks[len(tracks) // 2 :]
    return [result for half in halves for result in _fit_chunk(common, half, seed, -(-lanes // 2))]


async def _fit_or_fail(common: Request, track: Periods, seed: int) -> FitResult:
    try:
        return await fit_record(about(common, track), seed, lambda *_: None, whole=False)
    except InputError as error:
        cause = str(error)
    except np.linalg.LinAlgError as error:
        cause = f"The posterior is too degenerate to be fitted: {error}"
    empty: dict[str, Any] = {
        **{name: {} for name in ("parameters", "derived", "groups", "measurement", "diagnostics")},
        **{name: [] for name in ("unidentified", "assumptions", "fixed")},
    }
    return FitResult(
        model=common.model.name,
        options=common.model.options,
        method=common.method or "simulation",
        counts=track.counts,
        status="failed",
        converged=False,
        fit_p_value=None,
        warnings=[cause],
        unit=track.unit,
        seed=seed,
        **empty,
    )


def _from_all_processes(own: dict[int, list[FitResult]]) -> dict[int, list[FitResult]]:
    if jax.process_count() == 1:
        return own
    from jax.experimental.multihost_utils import process_allgather

    text = json.dumps({key: [row.to_dict() for row in rows] for key, rows in own.items()}).encode()
    longest = 1 << int(process_allgather(np.array(len(text))).max()).bit_length()
    return {
        int(key): [FitResult(**stored_fields(row)) for row in rows]
        for other in process_allgather(np.frombuffer(text.ljust(longest), np.uint8))
        for key, rows in json.loads(other.tobytes()).items()
    }
