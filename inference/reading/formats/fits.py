"""From a FITS file to a table, with the good-time intervals of an event list."""

import io
import warnings
from typing import Any

import numpy as np

from ...errors import InputError
from ..limits import check_bytes, check_rows
from ..names import standard_unit
from ..options import Options
from ..table import Table
from .arrays import read_arrays
from .libraries import choose_table, damage, require

BLOCK = 2880


def read_fits(raw: bytes, options: Options) -> Table:
    fits = require("astropy.io.fits", "FITS")
    notes: list[str] = []
    with warnings.catch_warnings(), damage("FITS file"):
        warnings.simplefilter("ignore")  # about cards that break the standard, as most files have
        with fits.open(io.BytesIO(raw), disable_image_compression=True) as parts:
            _check_whole(parts, raw)
            tables = [part for part in parts if isinstance(part, fits.BinTableHDU | fits.TableHDU)]
            good = [part for part in tables if _is_good_times(part)]
            others = [part for part in tables if part not in good]
            lines = [part for part in parts if part.is_image and len(part.shape) == 1]
            part = _choose(
                others + good if options.sheet else others or good or lines, parts, options, notes
            )
            data, units = _columns(part)
            clock = next((name for name in data if name.upper() == "TIME"), None)
            good_times = None
            if clock and good and part not in good:
                good_times = _good_times(good, _zero(part), units[clock], notes)
    table = read_arrays(data, options)
    table.units |= {k: unit for k, name in enumerate(table.names) if (unit := units.get(name))}
    table.notes[:0] = notes
    table.good_times = good_times
    return table


def _check_whole(parts: Any, raw: bytes) -> None:
    """astropy only warns and stops at a broken part, which may well be the good times."""
    last = parts.fileinfo(len(parts) - 1)
    end = last["datLoc"] + last["datSpan"]
    if last["datLoc"] + parts[-1].size > len(raw) or raw[end : end + BLOCK].strip(b"\0 \n"):
        raise InputError("the FITS file is damaged or cut short")


def _is_good_times(part: Any) -> bool:
    named = "GTI" in f"{part.name} {part.header.get('HDUCLAS1', '')}".upper()
    return named and {"START", "STOP"} <= {name.upper() for name in part.columns.names}


def _choose(candidates: list[Any], parts: Any, options: Options, notes: list[str]) -> Any:
    names = [part.name for part in candidates]
    titled = {
        name if name and names.count(name) == 1 else f"{name or 'HDU'} {parts.index(part)}": part
        for name, part in zip(names, candidates, strict=True)
    }
    if options.sheet is None and "EVENTS" in titled:
        return titled["EVENTS"]
    columns: dict[str, list[str]] = {
        title: [] if part.is_image else part.columns.names for title, part in titled.items()
    }
    return titled[choose_table(columns, options, notes)]


def _columns(part: Any) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """astropy applies each column's scale and offset, but leaves its nulls."""
    if part.is_image:
        check_rows(part.shape[0])
        return {"": np.array(part.data)}, {}
    rows = part.header["NAXIS2"]
    check_rows(rows)
    check_bytes(rows * len(part.columns) * 4)
    data, units = {}, {}
    for number, column in enumerate(part.columns):
        values = part.data.field(number)
        if (values.ndim > 1 and values.shape[1:] != (1,)) or values.dtype.kind in "cO":
            continue
        values = np.array(values, values.dtype.newbyteorder("=")).ravel()
        if isinstance(column.null, int):
            values = np.ma.masked_equal(
                values, column.null * (column.bscale or 1) + (column.bzero or 0)
            )
        data[column.name], units[column.name] = values, (column.unit or "").strip()
        if column.name.upper() == "TIME":
            units[column.name] = units[column.name] or str(part.header.get("TIMEUNIT", "s")).strip()
    return data, units


def _zero(part: Any) -> float:
    header = part.header
    return float(header.get("TIMEZERO", header.get("TIMEZERI", 0) + header.get("TIMEZERF", 0)))


def _good_times(parts: list[Any], zero: float, unit: str, notes: list[str]) -> np.ndarray:
    """The times that are good in every table, on the clock of the events."""
    merged = []
    for part in parts:
        own = (part.columns["START"].unit or unit).strip()
        if standard_unit(own) != standard_unit(unit):
            raise InputError(f"the good times are in {own!r}, but the events in {unit!r}")
        # Without an offset of their own, good times are written on the events' clock.
        shift = _zero(part) - zero if {"TIMEZERO", "TIMEZERI"} & set(part.header) else 0.0
        starts, stops = (np.array(part.data[name], float) + shift for name in ("START", "STOP"))
        if not (np.isfinite(starts) & np.isfinite(stops) & (starts <= stops)).all():
            raise InputError(f"a good time in {part.name!r} does not start before it stops")
        if starts.size:
            merged.append(_covered(starts, stops, 1))
    spans = np.vstack([np.zeros((0, 2)), *merged])
    common = _covered(spans[:, 0], spans[:, 1], len(merged))
    if not common.size:
        raise InputError("the good-time intervals leave no time")
    if len(merged) > 1:
        notes.append(f"Took the times that are good in all {len(merged)} tables of good times.")
    return common


def _covered(starts: np.ndarray, stops: np.ndarray, depth: int) -> np.ndarray:
    """The stretches that lie within at least `depth` intervals. Those that touch are joined."""
    edges = np.concatenate([starts, stops])
    order = np.argsort(edges, kind="stable")
    inside = np.cumsum(np.where(order < starts.size, 1, -1)) >= depth
    spans = edges[order][np.diff(inside, prepend=False)].reshape(-1, 2)
    return spans[spans[:, 0] < spans[:, 1]]
