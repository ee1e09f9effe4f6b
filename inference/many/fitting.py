"""`fit_many`."""

import json
import os
import warnings
from dataclasses import replace
from typing import Any, Unpack

import jax
import numpy as np
from tqdm.auto import tqdm

from ..compiling import on_all_cores, searching
from ..errors import InputError
from ..periods import Periods
from ..request import Data, Family, Options, Request, about, checked_seed, settings
from ..result import FORMAT, FitResult, from_dict
from .chunks import Checkpoint, split_up
from .together import fit_alone, fit_together


def fit_many(
    records: Data,
    model: Family = "M/D/inf",
    *,
    method: str | None = None,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> list[FitResult]:
    """Fit each record by itself, as `fit` would, by default with "map". Draws are not kept.

    `records` is a list of `Periods`, or one with groups. A record that cannot be fitted gets the
    `status` "failed" and its cause as a warning. Finished chunks are kept in the folder
    `checkpoint`, from which the same call resumes. After `jax.distributed.initialize`, every
    process must make this call: they share the chunks, and each gets all results.
    """
    seed, tracks = checked_seed(seed), _listed(records)
    if options.get("vary"):
        raise InputError(
            "--vary ties the records together, and --each keeps them apart; choose one"
        )
    with searching():
        common = settings(model, method, options)
        if not method and common.model.laws:
            common = replace(common, method="map")
        chunks = split_up(tracks, common)
        store = None if checkpoint is None else Checkpoint(checkpoint, common, seed)
        own = range(jax.process_index(), len(chunks), jax.process_count())
        total = sum(len(chunks[index]) for index in own)
        with tqdm(total=total, unit=" records", disable=not progress, leave=False) as bar:

            def rows_of(index: int) -> list[dict]:
                rows = store and store.load(chunks[index])
                if not rows:
                    rows = _fit_chunk(common, chunks[index], seed)
                    if store:
                        store.save(chunks[index], rows)
                bar.update(len(rows))
                return rows

            # One chunk's Python runs while another waits for compiled code. A slow law keeps the
            # cores busy by itself, and must not be compiled twice.
            found = on_all_cores(rows_of, own, 2 if common.model.is_quick else 1)
        done = _from_all_processes(dict(zip(own, found, strict=True)))
    return [from_dict(row) for index in range(len(chunks)) for row in done[index]]


def _listed(records: Any) -> list[Periods]:
    records = records.split() if isinstance(records, Periods) else records
    tracks = list(records.values() if isinstance(records, dict) else records)
    if not all(isinstance(track, Periods) for track in tracks):
        raise InputError("the records must be a list of Periods(busy=..., idle=...)")
    return tracks


def _fit_chunk(common: Request, tracks: list[Periods], seed: int) -> list[dict]:
    rows, requests = {}, {}
    for index, track in enumerate(tracks):
        try:
            requests[index] = about(common, track)
        except InputError as error:
            rows[index] = _failure(common, track, seed, error)
    try:
        results = fit_together(requests, seed)
    except Exception as error:  # one record's trouble must not be the others'
        warnings.warn(f"fitting a chunk record by record, after {error!r}", RuntimeWarning, 2)
        results = {}
    for index, request in requests.items():
        try:
            result = results.get(index) or fit_alone(request, seed)
            rows[index] = result.to_dict()
        except Exception as error:
            rows[index] = _failure(common, request.periods, seed, error)
    return [rows[index] for index in range(len(tracks))]


def _failure(common: Request, track: Periods, seed: int, error: Exception) -> dict:
    model = common.model
    return {
        **{name: {} for name in ("parameters", "derived", "groups", "measurement", "diagnostics")},
        **{name: [] for name in ("unidentified", "assumptions", "fixed")},
        "format": FORMAT,
        "model": model.name,
        "options": model.options,
        "method": common.method or "simulation",
        "counts": track.counts,
        "status": "failed",
        "converged": False,
        "fit_p_value": None,
        "warnings": [str(error) if isinstance(error, InputError) else f"The fit failed: {error!r}"],
        "unit": track.unit,
        "seed": seed,
    }


def _from_all_processes(own: dict[int, list[dict]]) -> dict[int, list[dict]]:
    if jax.process_count() == 1:
        return own
    from jax.experimental.multihost_utils import process_allgather

    text = json.dumps(own).encode()
    longest = int(process_allgather(np.array(len(text))).max())
    texts = process_allgather(np.frombuffer(text.ljust(longest), np.uint8))
    return {int(key): rows for one in texts for key, rows in json.loads(one.tobytes()).items()}
