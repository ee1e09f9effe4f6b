"""From arrays, mappings, data frames and NumPy's files to a table."""

import io
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from ...errors import InputError
from ...wording import counted
from ..column import Column, has_long_numbers
from ..limits import MAX_COLUMNS, check_bytes, check_columns, check_rows
from ..options import Options
from ..spelling import decimal_mark
from ..table import Table
from .libraries import damage


def read_npy(raw: bytes, options: Options) -> Table:
    with damage("NumPy file"):
        array = _load(io.BytesIO(raw))
    return read_arrays(array, options)


def read_npz(archive: zipfile.ZipFile, options: Options) -> Table:
    arrays = {}
    for name in archive.namelist():
        with damage("NumPy file"), archive.open(name) as file:
            arrays[name.removesuffix(".npy")] = _load(file)
    lone = next(iter(arrays.values()))
    is_table = len(arrays) == 1 and (lone.ndim == 2 or lone.dtype.names)
    return read_arrays(lone if is_table else arrays, options)


def _load(file: IO[bytes]) -> np.ndarray:
    """The header is checked first, because NumPy reserves whatever size it declares."""
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError("holds pickled objects, which are never loaded; save arrays of numbers")
    check_rows(max(shape, default=0))
    check_bytes(math.prod(shape) * max(dtype.itemsize, 1))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_arrays(data: Any, options: Options) -> Table:
    notes: list[str] = []
    names, arrays = [], []
    for name, values in _named(data):
        array = values if _is_categorical(values) else _array(values)
        if array.ndim == 2 and 1 in array.shape:
            array = array.ravel()
        if array.ndim == 1 and not _is_nested(array):
            names.append(str(name).strip())
            arrays.append(array)
        else:
            notes.append(f"Skipped {name!r}, which is not a column of single values.")
    size = max((array.size for array in arrays), default=0)
    check_rows(size)
    check_columns(len(arrays))
    check_bytes(size * len(arrays) * 4)
    columns = [_padded(_column(array), size) for array in arrays]
    rows, filled = np.arange(1, size + 1, dtype=np.int32), np.zeros(size, bool)
    for column in columns:
        filled |= ~column.empty
    if not filled.any():
        raise InputError("no lengths, as there is no column with a value")
    if not filled.all() and not options.sample_interval:  # a missing sample takes its time too
        notes.append(f"Skipped {counted(size - filled.sum(), 'empty row')}.")
        columns, rows = [column.take(filled) for column in columns], rows[filled]
    texts = (text for column in columns for text in column.texts[:200].tolist())
    decimal = options.decimal or decimal_mark(texts)
    return Table(names, columns, rows, options, decimal, notes)


def _named(data: Any) -> list[tuple[Any, Any]]:
    if hasattr(data, "reset_index"):  # a data frame or a series
        frame = data.to_frame(data.name or "") if data.ndim == 1 else data
        index = frame.index
        levels = [(name, index.get_level_values(k)) for k, name in enumerate(index.names) if name]
        if not levels and index.dtype.kind in "Mm":
            levels = [("time", index)]
        if hasattr(getattr(index, "categories", index), "closed"):  # the bins of `pandas.cut`
            levels = [(index.name or "bin", index)]
        # The index comes last, so that the columns keep their numbers.
        return [
            ("" if isinstance(name, int) else name, one) for name, one in frame.items()
        ] + levels
    if isinstance(data, Mapping):
        return list(data.items())
    array = _array(data)
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names]
    if array.ndim == 1 or (array.ndim == 2 and 1 in array.shape[:1] and array.size > 2):
        return [("", array)]
    if array.ndim == 0:
        raise InputError(
            f"give a path, an array, a mapping of columns or a data frame, "
            f"not {type(data).__name__}"
        )
    if array.ndim > 2 or array.shape[1] > min(MAX_COLUMNS, max(array.shape[0], 20)):
        raise InputError(f"the shape is {array.shape}, but each period needs a row")
    return [("", column) for column in array.T]


def _array(values: Any) -> np.ndarray:
    if getattr(getattr(values, "dtype", None), "tz", None):
        return np.asarray(values.array.tz_convert(None))
    if np.ma.isMaskedArray(values) and not values.dtype.names:
        return values
    if hasattr(getattr(values, "dtype", None), "numpy_dtype") and values.dtype.kind in "iu":
        # pandas would turn its integers into floats to make room for a missing one.
        filled = values.fillna(0).to_numpy(values.dtype.numpy_dtype)
        return np.ma.masked_array(filled, np.asarray(values.isna()))
    try:
        array = np.asarray(values)
        if isinstance(values, list | tuple) and _has_changed_numbers(array):
            array = np.array(values, object)
    except ValueError:
        raise InputError(
            "the rows differ in length; give columns as {'busy': ..., 'idle': ...}"
        ) from None
    if array.dtype.kind == "c" or (array.dtype.kind == "V" and not array.dtype.names):
        raise InputError(f"values of type {array.dtype} cannot be lengths")
    return array.astype(array.dtype.newbyteorder("=")) if not array.dtype.isnative else array


def _has_changed_numbers(array: np.ndarray) -> bool:
    """NumPy writes a list's numbers as text beside text, and long integers as floats beside one."""
    return array.dtype.kind == "U" or (array.dtype.kind == "f" and has_long_numbers(array))


def _is_nested(array: Any) -> bool:
    if not isinstance(array, np.ndarray):
        return False
    cells = array[:200].tolist() if array.dtype == object else []
    return bool(array.dtype.names) or any(
        isinstance(one, list | dict | np.ndarray) for one in cells
    )


def _is_categorical(values: Any) -> bool:
    return hasattr(getattr(values, "dtype", None), "categories")


def _column(array: Any) -> Column:
    if _is_categorical(array):
        return Column.coded(
            np.asarray(array.array.codes), np.asarray(array.dtype.categories, object)
        )
    if np.ma.isMaskedArray(array):
        return Column.of(array.data).blanked(np.ma.getmaskarray(array))
    return Column.of(array)


def _padded(column: Column, size: int) -> Column:
    if (filled := column.codes.size) == size:
        return column
    if not filled:
        return Column.of(np.full(size, np.nan))
    rows = np.arange(size)
    return column.take(rows.clip(max=filled - 1)).blanked(rows >= filled)
