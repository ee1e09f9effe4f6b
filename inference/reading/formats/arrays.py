"""Reads arrays, mappings, data frames and NumPy's files into a table."""

import io
import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from typing import IO, Any

import numpy as np

from ...common.errors import InputError
from ...common.wording import counted
from ...periods.arrays import attributes_of, masked_array, unpacked
from ..column import FileColumn, has_long_numbers
from ..limits import check_bytes, check_columns, check_rows
from ..names import parse_heading, plain
from ..options import Options
from ..spelling import decimal_mark
from ..table import Table
from .libraries import damage

# A matrix with more columns than this, and more columns than rows, is taken to be transposed.
WIDE = 20


def read_npy(raw: bytes, options: Options) -> Table:
    return read_arrays(_load(io.BytesIO(raw)), options)


def read_npz(archive: zipfile.ZipFile, options: Options) -> Table:
    with damage("NumPy file"):
        arrays = {
            name.removesuffix(".npy"): _load(archive.open(name)) for name in archive.namelist()
        }
    lone = next(iter(arrays.values()))
    is_table = len(arrays) == 1 and (lone.ndim == 2 or lone.dtype.names)
    return read_arrays(lone if is_table else arrays, options)


@damage("NumPy file")
def _load(file: IO[bytes]) -> np.ndarray:
    """Load an npy file. The header is checked first, as NumPy allocates any size it declares."""
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError("holds pickled objects, which are never loaded; save arrays of numbers")
    check_rows(max(shape, default=0))
    check_bytes(math.prod(shape) * max(dtype.itemsize, 1))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_arrays(
    data: Any, options: Options, notes: Sequence[str] = (), attributes: Mapping[str, dict] = {}
) -> Table:
    """Make a table. `attributes` are those that a file gives its columns, by their names."""
    named = [
        (str(name).strip(), values, attributes_of(values) | attributes.get(name, {}))
        for name, values in _named(data)
    ]
    stated = [str(metadata.get("units") or "").strip() for *_, metadata in named]
    one_clock = len({unit for unit in stated if " since " in unit}) < 2
    names: list[str] = []
    arrays, units, notes = [], {}, list(notes)
    for (name, values, metadata), unit in zip(named, stated, strict=True):
        array = _array(values)
        if array.ndim == 2 and 1 in array.shape:
            array = array.ravel()
        if array.ndim != 1 or _is_nested(array):
            notes.append(skipped(name, options, is_setting=not array.ndim))
            continue
        # With units such as "seconds since 2020-01-01", floats stay numbers if all columns count
        # from the same instant. Converting them to dates would add spurious digits.
        dated = " since " in unit and not (one_clock and array.dtype.kind == "f")
        array = _labelled(unpacked(array, metadata, dated or "dtype" in metadata), metadata)
        if unit and array.dtype.kind not in "Mm":
            units[len(names)] = unit.partition(" since ")[0] if one_clock else unit
        names.append(name)
        arrays.append(array)
    size = max((array.size for array in arrays), default=0)
    check_rows(size)
    check_columns(len(arrays))
    check_bytes(size * len(arrays) * 4)
    columns = [_column(array, size) for array in arrays]
    rows, filled = np.arange(1, size + 1, dtype=np.int32), np.zeros(size, bool)
    for column in columns:
        filled |= ~column.empty
    if not filled.any():
        raise InputError("no lengths, as there is no column with a value")
    if not filled.all() and not options.sample_interval:  # a missing sample takes its time too
        notes.append(f"Skipped {counted(size - filled.sum(), 'empty row')}.")
        columns, rows = [column.take(filled) for column in columns], rows[filled]
    texts = (text for column in columns for text in column.texts[:200])
    decimal = options.decimal or decimal_mark(texts)
    return Table(names, columns, rows, options, decimal, notes, units)


def skipped(name: str, options: Options, is_setting: bool = False) -> str:
    """Return the note that a column is skipped, or raise if another might be read in its place."""
    cause = "is not a column of single numbers, times or words"
    needed = parse_heading(name).role in ("busy", "idle", "time", "start", "end")
    if plain(name) in options.names or (needed and not (is_setting or options.columns)):
        raise InputError(f"{name!r} {cause}; replace it, or name other columns to read")
    return f"Skipped {name!r}, which {cause}."


def _named(data: Any) -> list[tuple[Any, Any]]:
    """Return the (name, values) of each column of any supported container."""
    if hasattr(type(data), "coords"):  # xarray's, with the coordinates last
        variables = data.data_vars if hasattr(data, "data_vars") else {data.name or "": data}
        return [*variables.items(), *data.coords.items()]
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
            ("" if isinstance(name, int) else name, values) for name, values in frame.items()
        ] + levels
    if isinstance(data, Mapping) or hasattr(type(data), "colnames"):  # or an astropy table
        return list(data.items())
    array = _array(data)
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names]
    if array.ndim == 1 or (array.ndim == 2 and 1 in array.shape[:1] and array.size > 2):
        return [("", data)]
    if array.ndim == 0:
        raise InputError(
            "give a path, an array, a mapping of columns or a data frame, "
            f"not {type(data).__name__}"
        )
    if array.ndim > 2 or array.shape[1] > max(array.shape[0], WIDE):
        raise InputError(f"the shape is {array.shape}, but each period needs a row")
    return [("", column) for column in (data if hasattr(data, "unit") else array).T]


def _array(values: Any) -> np.ndarray:
    """Convert to an array, keeping a list as objects where NumPy would alter its numbers.

    NumPy turns numbers into text beside text, and long integers into floats beside a float.
    """
    array = masked_array(values)
    changed = isinstance(values, list | tuple) and (
        array.dtype.kind == "U" or (array.dtype.kind == "f" and has_long_numbers(array))
    )
    return np.array(values, object) if changed else array


def _labelled(codes: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """Replace the codes of an HDF5 enumeration, or of netCDF's flags, by their labels."""
    enumeration: dict[str, float] = dict(codes.dtype.metadata or {}).get("enum", {})
    labels = {code: label for label, code in enumeration.items()}
    # Some programs write the flags' numbers as one text.
    flags = re.findall(r"-?[\d.]+", str(np.ravel(attributes.get("flag_values", [])).tolist()))
    meanings = " ".join(np.ravel(attributes.get("flag_meanings", ""))).split()
    labels |= zip(map(float, flags), meanings, strict=False)
    return np.asarray(np.frompyfunc(labels.get, 2, 1)(codes, codes)) if labels else codes


def _is_nested(array: Any) -> bool:
    cells = array[:200].tolist() if array.dtype == object else []
    return bool(array.dtype.names) or any(
        isinstance(cell, list | dict | np.ndarray) for cell in cells
    )


def _column(array: np.ndarray, size: int) -> FileColumn:
    """Blank the masked cells, and add empty ones up to `size`."""
    if missing := size - array.size:
        array = np.ma.concatenate([array, np.ma.masked_array(np.zeros(missing, array.dtype), True)])
    return FileColumn.of(np.ma.getdata(array)).blanked(np.ma.getmaskarray(array))
