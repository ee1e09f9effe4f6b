"""Chunks of records, and the folder in which finished ones are kept."""

import hashlib
import json
import os
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

from ..models.custom import Custom
from ..periods import Periods
from ..report.files import check_writable, write_files
from ..request import Request

MOST_PERIODS = 2_000_000
SUFFIX = ".chunk.json"


def split_up(tracks: list[Periods], common: Request) -> list[list[Periods]]:
    """Each takes some seconds. They do not depend on the machine, so neither do the results."""
    most = (500 if common.method == "map" else 32) if common.model.is_quick else 4
    chunks: list[list[Periods]] = []
    periods = 0
    for track in tracks:
        periods += (size := track.busy.size + track.idle.size)
        if not chunks or len(chunks[-1]) == most or periods > MOST_PERIODS:
            chunks.append([])
            periods = size
        chunks[-1].append(track)
    return chunks


class Checkpoint:
    """A chunk's file is named after its data and settings, so no other run can take it up."""

    def __init__(self, folder: str | os.PathLike[str], common: Request, seed: int) -> None:
        self._folder = Path(folder)
        check_writable(self._folder)
        model = common.model
        made = model.trial_queue(common.fixed) if isinstance(model, Custom) else model
        described = vars(common) | {"periods": None, "model": made, "seed": seed}
        leaves, structure = jax.tree.flatten(described | {"version": version("jaxq")})
        numbers = [one.tolist() if hasattr(one, "tolist") else one for one in leaves]
        self._settings = f"{structure}{numbers}".encode()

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
            binned = [part for one in track.histograms.values() for part in (one.edges, one.counts)]
            for part in (*vars(track).values(), *binned):
                text = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
                digest.update(len(text).to_bytes(8) + text)
        return digest.hexdigest()[:32] + SUFFIX
