"""Reads the columns of a frame or series that pandas saved in HDF5.

`pandas.read_hdf` unpickles the file's attributes, which can run any code, so it is never called.
"""

import pickletools
import re
from typing import Any

import numpy as np

from ...common.errors import InputError
from ..column import as_text

Parts = dict[str, Any]  # the datasets of a table, by their paths within its group


def store_names(parts: Parts) -> list[str]:
    """Return the names of a stored frame's columns, or the name of a stored series."""
    if "table" in parts:
        return _literals(parts["table"].parent.attrs["non_index_axes"])[1:]
    if "values" in parts:  # a series
        return [_name(parts["values"].parent)]
    return list(map(as_text, parts.get("axis0", [])))


def read_store(parts: Parts) -> dict[str, np.ndarray]:
    """Read the columns, and after them the index if it has a name or holds times."""
    columns: dict[str, np.ndarray] = {}
    names, index = store_names(parts), {}
    for path, part in parts.items():
        values = _as_time(part[()], part.attrs.get("value_type", part.attrs.get("kind")))
        if path == "table":
            info = _literals(part.parent.attrs["info"])
            name = info[info.index("index_name") + 1] if "index_name" in info else ""
            index[name] = _field(parts, values, "index")
            for field in values.dtype.names[1:]:  # type: ignore[index]
                block = _field(parts, values, field).reshape(len(values), -1)
                columns |= zip(_literals(part.attrs[f"{field}_kind"]), block.T, strict=False)
        elif path.endswith("values") and values.dtype != object:
            items = names if path == "values" else parts[path.replace("values", "items")]
            columns |= zip(map(as_text, items), values.reshape(len(values), -1).T, strict=False)
        elif path in ("axis1", "index"):
            labels = parts.get(f"{path}_categories")
            index[_name(part)] = labels[()][values] if labels else values
        elif "_level" in path:
            index[_name(part)] = values[parts[path.replace("level", "label")][()]]
    if not names or not columns.keys() >= set(names):
        raise InputError(
            "pandas has pickled a part of this table, and that is never loaded; "
            "save it with to_parquet or to_csv, or pass the frame to read_periods"
        )
    index = {
        name or "time": level for name, level in index.items() if name or level.dtype.kind in "Mm"
    }
    return {name: (index | columns)[name] for name in (*names, *index)}


def _field(parts: Parts, records: np.ndarray, name: str) -> np.ndarray:
    """Return one field of a frame saved with `format="table"`, with labels for category codes."""
    values, attributes = records[name], parts["table"].attrs
    if labels := parts.get(f"meta/{name}/meta/table"):
        return np.ma.masked_array(labels["values"][values], values < 0)
    return _as_time(values, attributes.get(f"{name}_dtype", attributes.get(f"{name}_kind")))


def _literals(pickled: bytes) -> list[str]:
    """List the texts and whole numbers that are spelled out in a pickle, without running it."""
    steps = pickletools.genops(bytes(pickled))
    return [str(value) for step, value, _ in steps if step.name in ("UNICODE", "INT")]


def _name(node: Any) -> str:
    name = as_text(node.attrs.get("name", ""))
    return "" if name == "N." else name  # None, pickled


def _as_time(values: np.ndarray, kind: Any) -> np.ndarray:
    """View integers as dates or durations if pandas' stored `kind` says that they are."""
    match = re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", as_text(kind))
    return values.view(f"{match[1]}[{match[2] or 'ns'}]") if match else values
