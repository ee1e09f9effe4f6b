"""From HDF5 to a table: a group's lists, a dataset of records or rows, or a pandas frame."""

import functools
import io
import math
import posixpath
import re
import struct
from typing import Any

import numpy as np

from ...errors import InputError
from ..limits import check_bytes, check_columns, check_rows
from ..options import Options
from ..table import Table
from .arrays import read_arrays
from .libraries import choose_table, damage, in_own_process

HEAP = b"GCOL"
PICKLED_NONE = "N."
SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(raw: bytes) -> bool:
    """Programs such as MATLAB put a block of their own first."""
    return any(raw.startswith(SIGNATURE, start) for start in (0, 512, 1024, 2048, 4096))


def read_hdf5(raw: bytes, options: Options) -> Table:
    with damage("HDF5 file"):
        # The HDF5 library trusts its texts, and a damaged one can crash the whole process.
        load = functools.partial(_contents, raw, options)
        data, units, notes = in_own_process(load) if HEAP in raw else load()
    table = read_arrays(data, options)
    table.units |= {k: unit for k, name in enumerate(table.names) if (unit := units.get(name))}
    table.notes[:0] = notes
    return table


def _contents(raw: bytes, options: Options) -> tuple[Any, dict[str, str], list[str]]:
    import h5py

    notes: list[str] = []
    with h5py.File(io.BytesIO(raw), "r") as file:
        if file.id.get_create_plist().get_sizes()[1] == 8:
            _check_heaps(raw)
        tables = _tables(file, str(options.sheet).strip("/"))
        names = {title: _names(datasets) for title, datasets in tables.items()}
        datasets = tables[choose_table(names, options, notes)]
        _check(datasets)
        return _load(datasets), {_name(one): _unit(one) for one in datasets}, notes


def _check_heaps(raw: bytes) -> None:
    """Texts lie in heaps, and on an entry of no size the HDF5 library loops for ever."""
    for heap in re.finditer(HEAP + b"\x01\0\0\0", raw):
        place = heap.start() + 16
        end = heap.start() + int.from_bytes(raw[place - 8 : place], "little")
        while place + 16 <= end <= len(raw):
            number, size = struct.unpack_from("<H6xQ", raw, place)
            # Entry 0 is the free space, whose size includes its own header.
            step = 16 + -(-size // 8) * 8 if number else size
            if not 0 < step <= end - place:
                raise ValueError("a heap of texts is broken")
            place += step


def _tables(file: Any, chosen: str) -> dict[str, list[Any]]:
    """`visititems` follows no link, so nothing outside the file is opened."""
    import h5py

    tables: dict[str, list[Any]] = {}

    def visit(path: str, node: Any) -> None:
        if not (isinstance(node, h5py.Dataset) and node.shape and node.size and node.ndim <= 2):
            return
        if "/_i_" in f"/{path}" or path.startswith("#"):  # PyTables' and MATLAB's own
            return
        is_list = not node.dtype.names and (node.ndim == 1 or 1 in node.shape)
        grouped = (is_list and path != chosen) or _is_pandas(node)
        title = posixpath.dirname(path) or "/" if grouped else path
        tables.setdefault(title, []).append(node)

    file.visititems(visit)
    return tables


def _name(dataset: Any) -> str:
    return posixpath.basename(dataset.name)


def _is_pandas(dataset: Any) -> bool:
    return "pandas_type" in dataset.parent.attrs


def _names(datasets: list[Any]) -> list[str]:
    if _is_pandas(datasets[0]) and "axis0" in (group := datasets[0].parent):
        _check([group["axis0"]])
        return list(map(_text, group["axis0"][:1000]))
    return [name for one in datasets for name in one.dtype.names or [_name(one)]]


def _check(datasets: list[Any]) -> None:
    from h5py import h5z

    check_columns(len(datasets))
    for one in datasets:
        if one.is_virtual or one.external:
            raise InputError(f"{one.name!r} is kept in other files; save it in this one")
        settings = one.id.get_create_plist()
        filters = [settings.get_filter(k)[0] for k in range(settings.get_nfilters())]
        if any(code >= h5z.FILTER_RESERVED and code != h5z.FILTER_LZF for code in filters):
            raise InputError(f"{one.name!r} is compressed by a plug-in; save it with gzip")
        check_rows(max(one.shape))
    cells = [max(one.size, math.prod(one.chunks or ())) for one in datasets]
    check_bytes(sum(n * one.dtype.itemsize for n, one in zip(cells, datasets, strict=True)))


def _load(datasets: list[Any]) -> Any:
    first = datasets[0]
    if _is_pandas(first):
        return _from_pandas({_name(one): one for one in datasets})
    if first.dtype.names or min(first.shape) > 1 < first.ndim:
        return _values(first)
    return {_name(one): _values(one) for one in datasets}


def _values(dataset: Any) -> np.ndarray:
    """With the conventions of netCDF, whose files are HDF5 too."""
    values, attributes = dataset[()], dataset.attrs
    if values.dtype.kind not in "iuf":
        return values
    blanks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    if blanks:
        values = np.ma.masked_where(np.isin(values, np.hstack(blanks)), values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = np.float64(attributes.get("scale_factor", 1))
        values = values * scale + attributes.get("add_offset", 0)
    return values


def _from_pandas(parts: dict[str, Any]) -> dict[str, np.ndarray]:
    """pandas reads these only through PyTables, which would unpickle whatever the file holds."""
    columns: dict[str, np.ndarray] = {}
    for name, part in parts.items():
        if name == "table" and not any("values_block" in one for one in part.dtype.names):
            records = part[()]
            kinds = {one: _text(part.attrs.get(f"{one}_dtype", "")) for one in part.dtype.names}
            return {one: _as_time(records[one], kinds[one]) for one in kinds if one != "index"}
        items = parts.get(name.replace("_values", "_items"))
        if name.endswith("_values") and items is not None and part.ndim == 2:
            values = _as_time(part[()], _text(part.attrs.get("value_type", "")))
            columns |= dict(zip(map(_text, items[()]), values.T, strict=True))
    names = list(map(_text, parts["axis0"][()])) if "axis0" in parts else []
    if "values" in parts and parts["values"].dtype.kind != "O":  # a series
        values = parts["values"]
        names = [_pandas_name(values.parent, "")]
        columns = {names[0]: _as_time(values[()], _text(values.attrs.get("value_type", "")))}
    if not names or not columns.keys() >= set(names):
        raise InputError(
            "pandas has pickled a part of this table, and that is never loaded; "
            "save it with to_parquet or to_csv, or pass the frame to read_periods"
        )
    columns = {name: columns[name] for name in names}
    index = parts.get("axis1", parts.get("index"))
    if index is not None and index.dtype.kind in "iuf":
        values = _as_time(index[()], _text(index.attrs.get("kind", "")))
        if name := _pandas_name(index, "time" if values.dtype.kind in "Mm" else ""):
            columns.setdefault(name, values)
    return columns


def _pandas_name(node: Any, default: str) -> str:
    name = _text(node.attrs.get("name", PICKLED_NONE))
    return default if name == PICKLED_NONE else name


def _as_time(values: np.ndarray, kind: str) -> np.ndarray:
    found = re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", kind)
    return values.view(f"{found[1]}[{found[2] or 'ns'}]") if found else values


def _unit(dataset: Any) -> str:
    unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
    return unit.partition(" since ")[0].strip()[:40]


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
