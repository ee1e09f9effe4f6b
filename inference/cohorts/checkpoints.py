"""Chunks of records, and the folder in which finished ones are kept."""

import hashlib
import json
import os
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from ..common.files import check_writable, write_files
from ..data.request import Request
from ..models.model import Values
from ..periods import Periods

MAX_PERIODS = 2_000_000
SUFFIX = ".chunk.json"


def split_up(tracks: list[Periods], common: Request) -> list[list[Periods]]:
    """Each takes some seconds. They do not depend on the machine, so neither do the results."""
    most = (
        (512 if common.model.has_closed_form and not common.trends else 64)
        if common.method == "map"
        else 4
    )
    chunks: list[list[Periods]] = []
    periods = 0
    for track in tracks:
        periods += (size := track.busy.size + track.idle.size + track.cycle.size)
        if not chunks or len(chunks[-1]) == most or periods > MAX_PERIODS:
            chunks.append([])
            periods = size
        chunks[-1].append(track)
    return chunks


def lanes_for(common: Request, tracks: list[Periods]) -> int:
    """Records in one compiled call. On a CPU, a single solve already fills a core's cache."""
    plain = not (common.trends or common.sampled or common.window)
    plain &= not any(track.covariates for track in tracks)
    on_cpu = 16 if common.model.has_closed_form and plain else 1
    return min(
        on_cpu if jax.default_backend() == "cpu" else 256, 4 ** (len(tracks) // 2).bit_length()
    )


class Checkpoint:
    """A chunk's file is named after its data and settings, so no other run can take it up."""

    def __init__(self, folder: str | os.PathLike[str], common: Request, seed: int) -> None:
        self._folder = Path(folder)
        check_writable(self._folder)
        options = vars(common) | {"periods": None, "model": common.model.name, "priors": None}
        options["trends"] = list(map(str, common.trends))
        self._settings = f"{options}{seed}{version('jaxq')}{_computation(common)}".encode()

    def load(self, chunk: list[Periods]) -> list[dict] | None:
        try:
            rows = json.loads((self._folder / self._name(chunk)).read_bytes())
        except (OSError, ValueError):
            return None
        return rows if isinstance(rows, list) and len(rows) == len(chunk) else None

    def save(self, chunk: list[Periods], rows: list[dict]) -> None:
        write_files(self._folder, {self._name(chunk): json.dumps(rows).encode()})

    def _name(self, chunk: list[Periods]) -> str:
        digest = hashlib.sha256(self._settings)
        for track in chunk:
            binned = [part for bins in track.histograms.values() for part in vars(bins).values()]
            marks = [
                *track.recording.records.values(),
                *(part for own in track.covariates.values() for part in own.values()),
            ]
            for part in (*vars(track).values(), *binned, *marks):
                text = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
                digest.update(len(text).to_bytes(8) + text)
        return digest.hexdigest()[:32] + SUFFIX


def _computation(common: Request) -> str:
    """The program that makes the queue and the priors, the same in every process.

    Neither a function's name nor its value at one point tells it from another.
    """
    kinds: list[Any] = []

    def numbers(part: Any) -> list[Any]:
        """NumPyro's own order of a law's leaves differs between processes."""
        if isinstance(part, Distribution):
            kinds.append(type(part).__qualname__)
            names = sorted(part.gather_pytree_data_fields())
            own = (
                []
                if type(part).__module__.startswith(("numpyro", "jaxq"))
                else [part.log_prob(1.0)]
            )
            return own + numbers([vars(part).get(name) for name in names])
        leaves, structure = jax.tree.flatten(part, lambda leaf: isinstance(leaf, Distribution))
        kinds.append(re.sub(r" at 0x\w+", "", str(structure)))
        return [
            each
            for leaf in leaves
            for each in (numbers(leaf) if isinstance(leaf, Distribution) else [leaf])
        ]

    def made(values: Values) -> list[Any]:
        return numbers(
            [None if common.model.has_free_service else common.model.build(values), common.priors]
        )

    program = jax.jit(made).lower(dict.fromkeys(common.model.parameters, 1.0)).as_text()
    for trend in common.trends:
        if trend.function:
            own = dict.fromkeys(trend.parameters([*common.fixed, *common.priors]), 1.0)
            program += jax.jit(trend.function).lower(np.ones(2), **own).as_text()
    return f"{common.model.options}{kinds}{program}"
