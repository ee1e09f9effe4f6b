"""Reads one table from an HDF5 file.

A table is a group's 1-D datasets taken as columns, one compound or 2-D dataset, or a pandas frame.
"""

import functools
import io
import math
import re
from typing import Any

import numpy as np

from ...common.errors import InputError
from ..column import as_text
from ..limits import check_bytes, check_columns, check_rows
from ..names import parse_heading
from ..options import Options
from ..table import Table
from .arrays import WIDE, read_arrays
from .libraries import choose_table, damage, in_own_process
from .stores import Parts, read_store, store_names

HEAP = b"GCOL"
SIGNATURE = b"\x89HDF\r\n\x1a\n"
PATIENCE = 30  # the seconds allowed for reading, plus one for each MiB
# Splits a dataset's path into its group and its name. pandas keeps a categorical column's labels in
# `meta/NAME/meta/table`, which counts as one name, so that it stays with its frame.
PATH = re.compile(r"(?:(.*?)/)?(meta/[^/]+/meta/table|[^/]+)$")
MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int\d+")


def is_hdf5(raw: bytes) -> bool:
    """Tell whether the bytes are HDF5, perhaps after a user block such as MATLAB writes."""
    return any(raw.startswith(SIGNATURE, start) for start in (0, 512, 1024, 2048, 4096))


def read_hdf5(raw: bytes, options: Options) -> Table:
    with damage("HDF5 file"):
        # The HDF5 library does not validate its heap of strings, and a damaged one can crash or
        # hang it. A file with such a heap is therefore read in a child process.
        load, seconds = functools.partial(_contents, raw, options), PATIENCE + len(raw) / 2**20
        data, attributes, notes = in_own_process(load, seconds) if HEAP in raw else load()
        return read_arrays(data, options, notes, attributes)


def _contents(raw: bytes, options: Options) -> tuple[Any, dict[str, dict], list[str]]:
    """Return the chosen table's data, its columns' attributes, and any notes."""
    import h5py

    notes: list[str] = []
    with h5py.File(io.BytesIO(raw), "r") as file:
        tables = _tables(file, str(options.sheet).strip("/"))
        names = {title: _names(file[title], parts) for title, parts in tables.items()}
        parts = tables[title := choose_table(names, options, notes)]
        _check(parts)
        if "event_time_offset" in parts and "time" not in parts:
            raise InputError(
                "NeXus counts event_time_offset from each pulse, so it is no clock; add the "
                "event_time_zero that event_index gives each event, and save the sums as time"
            )
        if "pandas_type" in file[title].attrs:
            return read_store(parts), {}, notes
        attributes = {name: _attributes(part) for name, part in parts.items()}
        data = {name: _values(name, part, attributes[name]) for name, part in parts.items()}
        name, first = next(iter(data.items()))
        if first.dtype.names or min(first.shape, default=0) > 1 < first.ndim:
            return first, {"": attributes[name]}, notes
    return data, attributes, notes


def _tables(file: Any, chosen: str) -> dict[str, Parts]:
    """Group the file's datasets into tables, as {title: {name: dataset}}.

    The 1-D datasets of a group form one table, except the one at the path `chosen`, which stands
    alone. None stands for a column whose link is broken or leads out of the file.
    """
    import h5py

    tables: dict[str, Parts] = {}

    def visit(path: str, link: Any) -> None:
        # Skip PyTables' indexes and MATLAB's internal groups, such as `#refs#`.
        if "/_i_" in f"/{path}" or path.startswith("#"):
            return
        title, name = PATH.findall(path)[0]
        node = None if isinstance(link, h5py.ExternalLink) else file.get(path)
        if isinstance(node, h5py.Dataset) and _holds_data(node):
            is_list = not node.dtype.names and (
                node.ndim == 1 or 1 in node.shape or node.dtype == "S1"
            )
            grouped = (is_list and path != chosen) or "pandas_type" in node.parent.attrs
            tables.setdefault(title or "/" if grouped else path, {})[name] = node
        elif node is None and parse_heading(name).role:
            tables.setdefault(title or "/", {})[name] = None

    file.visititems_links(visit)
    return tables


def _holds_data(dataset: Any) -> bool:
    """Tell data from settings, pictures, and the zeros that netCDF writes for a dimension."""
    is_dimension = "but not a netCDF variable" in as_text(dataset.attrs.get("NAME"))
    return bool(dataset.shape and dataset.size and dataset.ndim <= 2 and not is_dimension)


def _names(node: Any, parts: Parts) -> list[str]:
    if "pandas_type" in node.attrs:
        _check({name: parts[name] for name in parts.keys() & {"axis0"}})
        return store_names(parts)
    return list(node.dtype.names or parts) if hasattr(node, "dtype") else list(parts)


def _check(parts: Parts) -> None:
    """Refuse datasets that are too large, are kept in other files, or need a plug-in."""
    from h5py import h5z

    check_columns(len(parts))
    for name, dataset in parts.items():
        if dataset is None or dataset.is_virtual or dataset.external:
            raise InputError(f"{name!r} is kept in other files, or missing; save it in this one")
        settings = dataset.id.get_create_plist()
        filters = [settings.get_filter(k)[0] for k in range(settings.get_nfilters())]
        if any(code >= h5z.FILTER_RESERVED and code != h5z.FILTER_LZF for code in filters):
            raise InputError(f"{name!r} is compressed by a plug-in; save it with gzip")
        check_rows(max(dataset.shape))
    sizes = (
        max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize
        for dataset in parts.values()
    )
    check_bytes(sum(sizes))


def _attributes(dataset: Any) -> dict[str, Any]:
    """Return a dataset's attributes as texts and numbers, which outlive the open file."""
    attributes: dict[str, Any] = {}
    for key, value in dataset.attrs.items():
        if (array := np.ravel(value)).dtype.kind in "iuf":
            attributes[key] = array.squeeze()[()]
        elif array.size:
            attributes[key] = " ".join(map(as_text, array))
    return {"units": attributes.get("unit")} | attributes


def _values(name: str, dataset: Any, attributes: dict[str, Any]) -> np.ndarray:
    """Load a dataset as the program that wrote it would show it."""
    values = dataset[()]
    if kind := attributes.get("MATLAB_class"):
        if "MATLAB_empty" in attributes or not MATLAB_NUMBERS.match(kind):
            return np.zeros((0, 0))  # it holds a description of the variable, and not its values
        # MATLAB stores a matrix transposed. Undo that, unless the original had a few long rows: as
        # stored, those already are the columns of a table.
        values = values.T if len(values) <= max(values.shape[-1], WIDE) else values
    if values.dtype == "S1" and values.ndim == 2:  # netCDF's texts, letter by letter
        return values.view(f"S{values.shape[1]}")
    if values.dtype.kind in "iuf" and values.itemsize > 1 and dataset.fillvalue:
        attributes.setdefault("_FillValue", dataset.fillvalue)  # for cells that were never written
    # Photon-HDF5 stores the length of a timestamp's tick here, in seconds.
    if tick := dataset.parent.get(f"{name}_specs/{name}_unit"):
        attributes["units"] = "s"
        # Divide by the clock's frequency, a round number, to get correctly rounded times.
        # Multiplying by the inexact tick length would not give them.
        return values / float(f"{1 / tick[()].item():.12g}")
    return values
