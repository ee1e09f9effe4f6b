"""From arrays, mappings, data frames and NumPy's files to a table."""

import io
import math
import zipfile
import zlib
from collections.abc import Mapping
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from ...errors import InputError
from ..column import Column
from ..limits import MAX_COLUMNS, check_bytes, check_columns, check_rows
from ..options import Options
from ..spelling import decimal_mark
from ..table import Table

DAMAGED = (ValueError, EOFError, OSError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error)


def read_npy(raw: bytes, options: Options, source: str) -> Table:
    return read_arrays(_load(io.BytesIO(raw), source), options, source)


def read_npz(archive: zipfile.ZipFile, options: Options, source: str) -> Table:
    arrays = {}
    for name in archive.namelist():
        try:
            file = archive.open(name)
        except DAMAGED:
            raise InputError(f"{source}: {name!r} is damaged or encrypted") from None
        with file:
            arrays[name.removesuffix(".npy")] = _load(file, source)
    lone = next(iter(arrays.values()))
    is_table = len(arrays) == 1 and (lone.ndim == 2 or lone.dtype.names)
    return read_arrays(lone if is_table else arrays, options, source)


def _load(file: IO[bytes], source: str) -> np.ndarray:
    """The header is checked first, because NumPy reserves whatever size it declares."""
    npy = np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise InputError(
                f"{source}: holds pickled objects, which are never loaded; save arrays of numbers"
            )
        check_rows(max(shape, default=0), source)
        check_bytes(math.prod(shape) * max(dtype.itemsize, 1), source)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
    except InputError:
        raise
    except DAMAGED:
        raise InputError(f"{source}: the NumPy file is damaged or cut short") from None


def read_arrays(data: Any, options: Options, source: str) -> Table:
    notes: list[str] = []
    names, arrays = [], []
    for name, values in _named(data, source):
        array = _array(values, source)
        if array.ndim == 2 and 1 in array.shape:
            array = array.ravel()
        if array.ndim == 1:
            names.append(str(name).strip())
            arrays.append(array)
        else:
            notes.append(f"Skipped {name!r}, which is not a column but of shape {array.shape}.")
    size = max((array.size for array in arrays), default=0)
    check_rows(size, source)
    check_columns(len(arrays), source)
    check_bytes(size * len(arrays) * 4, source)
    columns = [Column.of(_padded(array, size)) for array in arrays]
    filled = np.zeros(size, bool)
    for column in columns:
        filled |= ~column.empty
    if not filled.any():
        raise InputError(f"{source}: no lengths, as there is no column with a value")
    if not filled.all():
        notes.append(f"Skipped {size - filled.sum():,} empty row(s).")
        columns = [column.take(filled) for column in columns]
    texts = (text for column in columns for text in column.texts[:200].tolist())
    decimal = options.decimal or decimal_mark(texts)
    return Table(source, names, columns, np.flatnonzero(filled) + 1, options, decimal, notes)


def _named(data: Any, source: str) -> list[tuple[Any, Any]]:
    if hasattr(data, "reset_index"):  # a data frame or a series
        frame = data.to_frame(data.name or "") if data.ndim == 1 else data
        index = frame.index
        levels = [(name, index.get_level_values(k)) for k, name in enumerate(index.names) if name]
        if not levels and index.dtype.kind in "Mm":
            levels = [("time", index)]
        # The index comes last, so that the columns keep their numbers.
        return [
            ("" if isinstance(name, int) else name, one) for name, one in frame.items()
        ] + levels
    if isinstance(data, Mapping):
        return list(data.items())
    array = _array(data, source)
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names]
    if array.ndim == 1 or (array.ndim == 2 and 1 in array.shape[:1] and array.size > 2):
        return [("", array)]
    if array.ndim == 0:
        raise InputError(
            f"{source}: give a path, an array, a mapping of columns or a data frame, "
            f"not {type(data).__name__}"
        )
    if array.ndim > 2 or array.shape[1] > min(MAX_COLUMNS, max(array.shape[0], 20)):
        raise InputError(f"{source}: the shape is {array.shape}, but each period needs a row")
    return [("", column) for column in array.T]


def _array(values: Any, source: str) -> np.ndarray:
    if getattr(getattr(values, "dtype", None), "tz", None):
        return np.asarray(values.array.tz_convert(None))
    if np.ma.isMaskedArray(values) and not values.dtype.names:
        return np.where(values.mask, np.nan if values.dtype.kind in "biuf" else None, values.data)  # type: ignore[arg-type]
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(
            f"{source}: the rows differ in length; give columns as {{'busy': ..., 'idle': ...}}"
        ) from None
    if array.dtype.kind == "c" or (array.dtype.kind == "V" and not array.dtype.names):
        raise InputError(f"{source}: values of type {array.dtype} cannot be lengths")
    return array.astype(array.dtype.newbyteorder("=")) if not array.dtype.isnative else array


def _padded(array: np.ndarray, size: int) -> np.ndarray:
    if array.size == size:
        return array
    if array.dtype.kind in "Mm":
        return np.append(array, np.full(size - array.size, "NaT", array.dtype))
    if array.dtype.kind in "biuf":
        return np.append(array, np.full(size - array.size, np.nan))
    return np.append(array, np.full(size - array.size, "", array.dtype))
