"""Reads a FITS file into a table, with the good-time intervals of an event list."""

import io
import warnings
from typing import Any

import numpy as np

from ...common.errors import InputError
from ..names import plain, standard_unit
from ..options import Options
from ..states import matching_rows
from ..table import Table
from .arrays import read_arrays
from .libraries import choose_table, damage, require

BLOCK = 2880
# These columns name an event's detector chip. Each chip may have its own good-time intervals.
CHIPS = ("CCD_ID", "CCDNR")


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
            candidates = others + good if options.sheet else others or good or lines
            part = _choose(candidates, parts, options, notes)
            if part.is_image:
                return read_arrays(part.data, options, notes)
            table = read_records(part.data, options, notes, part)
            if options.binned or str(part.header.get("HDUCLAS1")).upper() == "LIGHTCURVE":
                # A light curve (counts per time bin) already allows for the good-time intervals. By
                # default, its times are the bins' centres.
                options.binned = True
                table.bin_layout = part.header.get("TIMEDEL"), part.header.get("TIMEPIXR", 0.5)
            elif good and part not in good:
                table.good_times = _good_times(table, good, _zero(part))
    return table


def _check_whole(parts: Any, raw: bytes) -> None:
    """Refuse a truncated file, since astropy only warns and may drop the good-time intervals."""
    last = parts.fileinfo(len(parts) - 1)
    end = last["datLoc"] + last["datSpan"]
    if last["datLoc"] + parts[-1].size > len(raw) or raw[end : end + BLOCK].strip(b"\0 \n"):
        raise InputError("the FITS file is damaged or cut short")


def _is_good_times(part: Any) -> bool:
    named = "GTI" in f"{part.name} {part.header.get('HDUCLAS1', '')}".upper()
    return named and {"START", "STOP"} <= {name.upper() for name in part.columns.names}


def _choose(candidates: list[Any], parts: Any, options: Options, notes: list[str]) -> Any:
    """Return the HDU to read: EVENTS or RATE by default, or else as `choose_table` decides."""
    names = [part.name for part in candidates]
    titled = {
        name if name and names.count(name) == 1 else f"{name or 'HDU'} {parts.index(part)}": part
        for name, part in zip(names, candidates, strict=True)
    }
    if options.sheet is None and (usual := "RATE" if options.binned else "EVENTS") in titled:
        return titled[usual]
    columns = {
        title: [""] if part.is_image else part.columns.names for title, part in titled.items()
    }
    return titled[choose_table(columns, options, notes)]


def read_records(records: Any, options: Options, notes: list[str], part: Any = None) -> Table:
    """Read an astropy record array into a table, masking the cells that hold a null value.

    astropy applies each column's scale and offset, but does not mask nulls. `part` is the HDU that
    holds the records, if it is known.
    """
    from astropy import table

    data, attributes = {}, {}
    for column in records.columns:
        values, unit, null = records[column.name], column.unit, column.null
        if column.name.upper() == "TIME":
            unit = unit or (part.header.get("TIMEUNIT", "s") if part else "s")
        if column.ascii:  # astropy reads a null or a blank as 0
            cells = np.strings.strip(np.asarray(records)[column.name].astype(str))
            values = np.ma.masked_array(values, np.isin(cells, ["", str(null).strip()]))
        elif null is not None:
            blank = values == null * (column.bscale or 1) + (column.bzero or 0)
            # astropy writes the null of unsigned numbers without taking off their offset.
            values = np.ma.masked_array(
                values, blank | (values == null) & (values.dtype.kind == "u")
            )
        elif part and column.coord_type and values.shape[1:] == (2,):  # a time in two parts
            values = table.Table.read(part, astropy_native=True)[column.name]
        if not np.iscomplexobj(records[column.name]):
            data[column.name], attributes[column.name] = values, {"units": unit}
    return read_arrays(data, options, notes, attributes)


def _zero(part: Any) -> float:
    """Return the offset of an HDU's clock, TIMEZERO."""
    header = part.header
    return float(header.get("TIMEZERO", header.get("TIMEZERI", 0) + header.get("TIMEZERF", 0)))


def _good_times(table: Table, parts: list[Any], zero: float) -> np.ndarray | None:
    """Return the intersection of the good-time tables `parts`, as (n, 2) starts and stops.

    Tables of chips with no selected events are left out. The times are shifted to the events'
    clock, whose TIMEZERO is `zero`. Return None if the column TIME is absent or ignored.
    """
    columns = {name.upper(): index for index, name in enumerate(table.names)}
    if "TIME" not in columns or "time" in map(plain, map(str, table.options.ignore)):
        return None
    for chip in columns.keys() & CHIPS:
        read = np.unique(table.columns[columns[chip]].numbers[matching_rows(table)]).tolist()
        parts = [part for part in parts if _chip(part, chip) in (None, *read)]
    merged, unit = [], table.units.get(columns["TIME"], "dates")
    for part in parts:
        part_unit = (part.columns["START"].unit or unit).strip()
        if standard_unit(part_unit) != standard_unit(unit):
            raise InputError(f"the good times are in {part_unit!r}, but the events in {unit!r}")
        # Without an offset of their own, good times are written on the events' clock.
        shift = _zero(part) - zero if {"TIMEZERO", "TIMEZERI"} & set(part.header) else 0.0
        spans = np.column_stack([part.data["START"], part.data["STOP"]]).astype(float) + shift
        if not (np.isfinite(spans).all() and (np.diff(spans) >= 0).all()):
            raise InputError(f"a good time in {part.name!r} does not start before it stops")
        if spans.size:
            merged.append(_covered(spans, 1))
    common = _covered(np.vstack([np.zeros((0, 2)), *merged]), len(merged))
    if not common.size:
        raise InputError("the good-time intervals leave no time")
    if len(merged) > 1:
        table.notes.append(
            f"Took the times that are good in all {len(merged)} tables of good times. "
            "If each chip has its own, choose one with --where."
        )
    return common


def _chip(part: Any, column: str) -> int | None:
    """Return the number of the chip to which a good-time table applies, or None.

    Chandra's files give it in the header keyword `column`, and XMM's in a name such as STDGTI04.
    """
    number = part.name.removeprefix("STDGTI")
    return part.header.get(column, int(number) if number.isdecimal() else None)


def _covered(spans: np.ndarray, depth: int) -> np.ndarray:
    """Return the stretches (n, 2) within at least `depth` spans, joining those that touch."""
    edges = spans.T.ravel()
    order = np.argsort(edges, kind="stable")
    inside = np.cumsum(np.where(order < len(spans), 1, -1)) >= depth
    spans = edges[order][np.diff(inside, prepend=False)].reshape(-1, 2)
    return spans[spans[:, 0] < spans[:, 1]]
