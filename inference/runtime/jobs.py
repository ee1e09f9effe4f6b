"""Share jobs among cores and processes, and keep their results as checkpoints."""

import hashlib
import io
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..common.files import check_writable, write_files
from .threads import on_all_cores

Result = TypeVar("Result")
Items = TypeVar("Items", np.ndarray, list)
SUFFIX = ".chunk"
CHECKSUM_BYTES = 32  # of the SHA-256 digest at the start of a checkpoint
# The processes of a cluster exchange results after so many jobs each, so that none waits long.
JOBS_PER_ROUND = 8


class Job(NamedTuple, Generic[Result]):
    """A piece of work, with the inputs whose hash names its checkpoint."""

    work: Callable[[], Result]
    # Everything on which the result depends, beyond the settings of the whole run.
    inputs: Callable[[], Iterable[Any]]


class Codec(NamedTuple, Generic[Result]):
    """Two functions that turn a job's result into bytes and back, without pickling."""

    encode: Callable[[Result], bytes]
    decode: Callable[[bytes], Result]


class Jobs:
    """A runner of jobs. With a `folder`, it keeps each result in a file named after the inputs."""

    def __init__(self, folder: str | os.PathLike[str] | None, settings: Callable[[], str]) -> None:
        self._folder = None if folder is None else Path(folder)
        self.files: list[Path] = []  # the checkpoints of this run
        if self._folder:
            check_writable(self._folder)
            self._settings = settings().encode()
        # The first exchange gives up after 30 s, so it comes before any work.
        _from_all_processes({})

    def run(
        self,
        jobs: Sequence[Job[Result]],
        codec: Codec[Result],
        on_done: Callable[[Result], object],
        at_once: int,
    ) -> list[Result]:
        """Return the results of all jobs, of which each process of a cluster does its share.

        With `at_once=2`, one job's Python runs while the other waits for compiled code.
        """
        paths = [self._path(job) for job in jobs] if self._folder else []
        self.files += paths

        def result_of(number: int) -> Result:
            stored = _read(paths[number]) if paths else None
            result = jobs[number].work() if stored is None else codec.decode(stored)
            if paths and stored is None:
                _write(paths[number], codec.encode(result))
            on_done(result)
            return result

        done: dict[int, Result] = {}
        count = jax.process_count()
        size = JOBS_PER_ROUND * count if count > 1 else max(len(jobs), 1)
        for start in range(0, len(jobs), size):
            local_jobs = range(start + jax.process_index(), min(start + size, len(jobs)), count)
            done |= zip(local_jobs, on_all_cores(result_of, local_jobs, at_once), strict=True)
            if count > 1:
                for number, data in _from_all_processes(
                    {k: codec.encode(done[k]) for k in local_jobs}
                ).items():
                    if number not in local_jobs:
                        done[number] = codec.decode(data)
                        on_done(done[number])
        return [done[number] for number in range(len(jobs))]

    def _path(self, job: Job) -> Path:
        assert self._folder
        return self._folder / (digest_of([self._settings, *job.inputs()]).hex()[:32] + SUFFIX)


def digest_of(parts: Iterable[Any]) -> bytes:
    """Hash arrays by their contents, and anything else by its text."""
    digest = hashlib.sha256()
    for part in parts:
        data = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        digest.update(len(data).to_bytes(8))
        digest.update(data)
    return digest.digest()


def arrays_to_bytes(arrays: dict[str, np.ndarray]) -> bytes:
    np.savez(buffer := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def arrays_from_bytes(data: bytes) -> dict[str, np.ndarray]:
    return dict(np.load(io.BytesIO(data), allow_pickle=False))


def in_halves_if_need_be(work: Callable[[Items, int], list], items: Items, parts: int = 1) -> list:
    """Return `work(items, parts)`, halving the items for as long as memory runs out.

    `parts` tells `work` into how many pieces the original items have been split.
    """
    try:
        return work(items, parts)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if len(items) == 1 or not (isinstance(error, MemoryError) or "EXHAUSTED" in str(error)):
            raise
    halves = items[: len(items) // 2], items[len(items) // 2 :]
    return [result for half in halves for result in in_halves_if_need_be(work, half, 2 * parts)]


def _write(path: Path, data: bytes) -> None:
    """Write a checkpoint behind its checksum, so that a damaged file is computed again."""
    path.parent.mkdir(parents=True, exist_ok=True)  # another run may have cleared it away
    write_files(path.parent, {path.name: hashlib.sha256(data).digest() + data})


def _read(path: Path) -> bytes | None:
    """Return a checkpoint's data, or None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, data = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
    return data if hashlib.sha256(data).digest() == checksum else None


def _from_all_processes(local_results: dict[int, bytes]) -> dict[int, bytes]:
    """Exchange encoded results, by job number, among all processes (an all-gather)."""
    if jax.process_count() == 1:
        return local_results
    packed = arrays_to_bytes(
        {str(key): np.frombuffer(data, np.uint8) for key, data in local_results.items()}
    )
    sizes = _gathered(np.array(len(packed)))
    padded = np.frombuffer(packed.ljust(1 << int(sizes.max()).bit_length()), np.uint8)
    return {
        int(key): data.tobytes()
        for size, received in zip(sizes, _gathered(padded), strict=True)
        for key, data in arrays_from_bytes(received[:size].tobytes()).items()
    }


def _gathered(local_array: np.ndarray) -> np.ndarray:
    """Stack an array from each process. The processes may have different numbers of devices."""
    devices = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(devices), "process")
    parts = jax.make_array_from_single_device_arrays(
        (len(devices), *local_array.shape),
        NamedSharding(mesh, PartitionSpec("process")),
        [jax.device_put(local_array[None], devices[jax.process_index()])],
    )
    whole = jax.jit(jnp.copy, out_shardings=NamedSharding(mesh, PartitionSpec()))(parts)
    return np.asarray(whole.addressable_data(0))
