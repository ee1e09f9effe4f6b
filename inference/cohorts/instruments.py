"""Find the resolution of many records together, since a short track hardly shows its own."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..common.errors import InputError
from ..data.applying import about
from ..data.records import ALONE, Records
from ..data.request import Request, Resolution
from ..data.resolving import with_resolution
from ..data.rows import Rows

POOLED_GAPS = 20_000  # about so many gaps are pooled to find a common resolution
# Records share an instrument if their short blobs are within these factors of the usual length.
ALIKE = (0.5, 3.0)


def by_resolution(common: Request, records: Records) -> Iterator[tuple[Request, np.ndarray]]:
    """Yield a request for each resolution, with its records' indices. Each record comes once."""
    left = np.arange(len(records))
    while common.seeks_resolution and (family := _largest_family(records, left)).size > 1:
        sample = family[:: 1 + records.sizes("idle", family).sum() // POOLED_GAPS]
        scales = _short_blobs(common, records, sample)
        usual = np.quantile(scales, 0.5, method="lower")
        if not (
            resolution := _pooled_resolution(common, records, sample[_are_alike(scales, usual)])
        ):
            break
        alike = family[_are_alike(_short_blobs(common, records, family), usual)]
        yield with_resolution(common, resolution), alike
        left = np.setdiff1d(left, alike)
    yield common, left


def _largest_family(records: Records, index: np.ndarray) -> np.ndarray:
    """Return the largest set of these records that have gaps and were read in one way."""
    if "idle" not in records.series:
        return index[:0]
    index = index[(records.families[index] != ALONE) & (records.sizes("idle", index) > 0)]
    families = records.families[index]
    return index[families == np.bincount(families, minlength=1).argmax()]


def _pooled_resolution(common: Request, records: Records, index: np.ndarray) -> Resolution | None:
    with contextlib.suppress(InputError):  # each record is then refused or fitted by itself
        return about(replace(common, trends=()), records.joined(index)).resolution
    return None


def _are_alike(scales: np.ndarray, usual: float) -> np.ndarray:
    return (scales >= ALIKE[0] * usual) & (scales <= ALIKE[1] * usual)


def _short_blobs(common: Request, records: Records, index: np.ndarray) -> np.ndarray:
    """Estimate each record's bubble diameter by the 15% quantile of its busy periods.

    The result is 1 if the model's busy periods have no lower edge, or the data has no busy periods.
    """
    scales = np.ones(len(records))
    if common.model.edge and "busy" in records.kinds(index[0]):
        for chunk in records.chunks(index):
            scales[chunk] = Rows.of("busy", *records.padded(chunk)["busy"][:2]).quantile(0.15)
    return scales[index]
