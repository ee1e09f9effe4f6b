"""`fit_many`: fit each of many records, in cohorts that share solves or else one by one."""

import itertools
import json
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from tqdm.auto import tqdm

from .cohorts.fingerprints import record_inputs, run_settings
from .cohorts.fitting import Progress, fit_cohort
from .cohorts.forming import form_cohorts
from .cohorts.instruments import by_resolution
from .cohorts.pooling import poolable
from .common.errors import InputError
from .common.wording import counted
from .data.applying import about, check_formula
from .data.logs import with_rows
from .data.options import DEFAULT_MODEL, Family, FitOptions, checked_seed, settings
from .data.records import Records
from .data.request import Data, Request
from .estimate.sharing import NOTHING_SHARED, Shared, checked_share, fit_shared
from .fitting import fit_record
from .periods import Periods
from .results.findings import stored_fields
from .results.many import FitResults
from .results.result import FitResult
from .results.rows import CohortResults, with_shared
from .runtime.batching import gather, run
from .runtime.devices import RATIO, most_lanes, on_cpu
from .runtime.jobs import Codec, Job, Jobs, in_halves_if_need_be
from .runtime.threads import one_blas_thread, searching

MAX_PERIODS = 2_000_000  # in one chunk of direct fits
SEARCH_BYTES = 2**25  # of one record's direct search on an accelerator
# Records in one chunk of direct fits: "map" in closed form, "map" otherwise, and other methods.
QUICK_CHUNK, MAP_CHUNK, SLOW_CHUNK = 256, 64, 4
# The most searches in one call: on an accelerator, and on a CPU for a law in closed form.
DEVICE_LANES, CPU_LANES = 256, 16


def fit_many(
    records: Data,
    model: Family = DEFAULT_MODEL,
    *,
    method: str | None = None,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    share: str | Sequence[str] | None = None,
    **options: Unpack[FitOptions],
) -> FitResults:
    """Fit each record by itself, as `fit` would, by default with "map". Draws are not kept.

    With "map", records that were measured alike share their solves, so that thousands are fitted
    in a second. After `jax.distributed.initialize`, every process must make this call: they share
    the records, and each gets all results.

    Args:
        records: A list or mapping of `Periods`, or one with groups, as from 2-D arrays.
        model: The family of queues, as for `fit`.
        method: As for `fit`.
        seed: For all random numbers.
        progress: Whether to show a progress bar on standard error.
        checkpoint: A folder for finished chunks of records, from which the same call resumes.
        share: Parameters that are common to all records, such as `["duration", "noise"]` or
            `"duration,noise"`. The others are each record's own.
        **options: The keywords of `fit`, from `fixed` on, but for `vary`.

    Returns:
        A list with a result for each record, in order. One that cannot be fitted has the `status`
        "failed", and its cause as a warning. The list's `to_frame()` gives a table with a row for
        each record, and its `plot()` a figure.

    Raises:
        InputError: For bad options.

    Example:
        >>> import numpy as np
        >>> from jaxq.inference import Periods, fit_many
        >>> gaps = np.random.default_rng(0).exponential([[1.0], [0.1]], (2, 500))  # simulated
        >>> fit_many(Periods(idle=gaps)).to_frame()["rate"].round(2).tolist()
        [0.91, 10.55]
    """
    seed, common = checked_seed(seed), replace(settings(model, method, options), alone=False)
    if isinstance(records, Periods):
        common, records = with_rows(common, records)
    flat = Records.of(records)
    if len(flat) and flat.record(0).recording.log:
        common = with_rows(common, flat.record(0))[0]
    check_formula(common)
    if options.get("vary"):
        raise InputError(
            "--vary ties the records together, and --each keeps them apart; choose one"
        )
    with (
        searching(),
        one_blas_thread(),
        tqdm(total=len(flat), unit=" records", disable=not progress, leave=False) as bar,
    ):
        if not method and common.model.laws:
            common = replace(common, method="map")
        common = replace(common, may_add_trap=False)  # so that all records have one model
        names = checked_share(common, share)
        jobs, shared = Jobs(checkpoint, lambda: run_settings(common, names, seed)), NOTHING_SHARED
        if names and len(flat):
            bar.set_description_str(f"fitting {', '.join(names)}")
            pool = _pool(replace(common, shared=names), records, flat)
            common, shared = run(fit_shared(common, pool, flat.labels, names, seed))
            bar.set_description_str("")
        results = FitResults(_fit_each(common, flat, shared, seed, jobs, bar), flat.labels)
    results._checkpoints = jobs.files
    return results


def _pool(common: Request, data: Data, records: Records) -> Periods:
    """Join the records from which shared parameters are estimated."""
    kept = poolable(common, records)
    if isinstance(data, Periods) and kept.all():
        return data
    numbers = np.flatnonzero(kept | ~kept.any()).tolist()
    return Periods.join({records.labels[number]: records.record(number) for number in numbers})


def _fit_each(
    common: Request, records: Records, shared: Shared, seed: int, jobs: Jobs, bar: tqdm
) -> list[FitResult]:
    """Fit cohorts on their tables, and then whatever is left by direct searches."""
    results: list[Any] = [None] * len(records)
    tables = itertools.count(1)

    def on_table() -> None:
        bar.set_postfix_str(f"{counted(next(tables), 'table')} solved")

    for request, index in by_resolution(common, records):
        for cohort in form_cohorts(request, records, index, seed):
            if fitted := fit_cohort(cohort, jobs, Progress(bar.update, on_table)):
                cohort_results = CohortResults(cohort, fitted, seed, shared, records)
                for number, result in zip(
                    cohort_results.index.tolist(), cohort_results.results(), strict=True
                ):
                    results[number] = result
        left = [number for number in index.tolist() if results[number] is None]
        direct = _fit_directly(request, list(map(records.record, left)), seed, jobs, bar)
        for number, result in zip(left, direct, strict=True):
            results[number] = with_shared(request, result, number, shared)
    return results


def _fit_directly(
    common: Request, tracks: list[Periods], seed: int, jobs: Jobs, bar: tqdm
) -> list[FitResult]:
    """Fit records by a search of their own, in chunks that can be checkpointed."""
    lanes = _lanes(common, tracks)

    def work(chunk: list[Periods], parts: int) -> list[FitResult]:
        fits = (_fit_or_fail(common, track, seed) for track in chunk)
        return run(gather(fits), -(-lanes // parts))

    def job(chunk: list[Periods]) -> Job[list[FitResult]]:
        return Job(lambda: in_halves_if_need_be(work, chunk), lambda: record_inputs(common, chunk))

    codec = Codec(
        lambda results: json.dumps([result.to_dict() for result in results]).encode(),
        lambda data: [FitResult(**stored_fields(row)) for row in json.loads(data)],
    )
    by_chunk = jobs.run(
        [*map(job, _split_up(common, tracks))], codec, lambda done: bar.update(len(done)), at_once=2
    )
    return [result for chunk in by_chunk for result in chunk]


def _split_up(common: Request, tracks: list[Periods]) -> list[list[Periods]]:
    """Cut direct fits into chunks of some seconds each, in the same way on every machine."""
    is_quick = common.model.has_closed_form and not common.trends
    most = (QUICK_CHUNK if is_quick else MAP_CHUNK) if common.method == "map" else SLOW_CHUNK
    chunks: list[list[Periods]] = []
    periods = 0
    for track in tracks:
        periods += (size := track.busy.size + track.idle.size + track.cycle.size)
        if not chunks or len(chunks[-1]) == most or periods > MAX_PERIODS:
            chunks.append([])
            periods = size
        chunks[-1].append(track)
    return chunks


def _lanes(common: Request, tracks: list[Periods]) -> int:
    """Return the most direct searches in one call. On a CPU, one solve fills a core's cache."""
    if not on_cpu():
        return most_lanes(SEARCH_BYTES, DEVICE_LANES)
    is_plain = not (common.trends or common.sampled or common.window)
    is_plain &= common.model.has_closed_form and not any(track.covariates for track in tracks)
    return min(CPU_LANES if is_plain else 1, RATIO ** (len(tracks) // 2).bit_length())


async def _fit_or_fail(common: Request, track: Periods, seed: int) -> FitResult:
    """Fit one record, or return a result with the status "failed" and the cause as its warning."""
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
