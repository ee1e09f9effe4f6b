"""Converts other libraries' arrays to NumPy's, and checks those that make up `Periods`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..common.errors import InputError

NOTHING = np.broadcast_to(0.0, 0)
DEFAULT_FILL = 9.969209968386869e36  # netCDF's float for a cell that was never written
BLANKS = ("_FillValue", "missing_value")
LIMITS = ("valid_min", "valid_max", "valid_range")
PACKING = {"scale_factor", "add_offset", "_Unsigned"}


def attributes_of(values: Any) -> dict[str, Any]:
    """Return the metadata, such as "units", of an array from xarray, h5py, astropy or pint."""
    if hasattr(values, "attrs"):
        # A valid range is that of the packed numbers, which xarray may have unpacked.
        stale = getattr(values, "encoding", {}).keys() & PACKING
        return {key: value for key, value in values.attrs.items() if not (stale and key in LIMITS)}
    if hasattr(values, "jd1"):  # astropy's durations, which `masked_array` gives in seconds
        return {"units": "s"}
    return {"units": getattr(values, "unit", None) or getattr(values, "units", None)}


def masked_array(values: Any) -> np.ndarray:
    """Convert an array of any library to one of NumPy's, and keep its mask."""
    dtype = getattr(values, "dtype", None)
    if hasattr(values, "jd1"):  # astropy's dates and durations
        values = values.datetime64 if hasattr(values, "datetime64") else values.to("s")
    elif getattr(dtype, "tz", None):
        values = values.array.tz_convert(None)
    elif hasattr(dtype, "numpy_dtype") and values.dtype.kind in "iu":
        # pandas would turn its integers into floats to make room for a missing one.
        filled = values.fillna(0).to_numpy(values.dtype.numpy_dtype)
        values = np.ma.masked_array(filled, np.asarray(values.isna()))
    try:
        array = np.asarray(values)
    except TypeError:
        raise InputError("give each column one unit, not one for each cell") from None
    except ValueError:
        raise InputError(
            "the rows differ in length; give columns as {'busy': ..., 'idle': ...}"
        ) from None
    if array.dtype.kind == "c" or (array.dtype.kind == "V" and not array.dtype.names):
        raise InputError(f"values of type {array.dtype} cannot be lengths")
    array = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    return np.ma.masked_array(array, np.ma.getmask(values))


def unpacked(values: np.ndarray, attributes: Mapping[str, Any], times: bool = False) -> np.ndarray:
    """Mask the blanks and apply the scale that attributes declare by netCDF's CF conventions.

    With `times`, counts of time become dates or durations, unless NumPy has no such calendar.
    """
    if values.dtype.kind not in "iuf":
        return values
    blank, values = np.ma.getmaskarray(values), np.ma.getdata(values)
    for key in BLANKS:  # to mask these, xarray would turn long integers into floats
        blank = blank | np.isin(values, attributes.get(key, DEFAULT_FILL))
    limits = {key: attributes[key] for key in attributes.keys() & LIMITS}
    if limits and not any(isinstance(limit, str) for limit in limits.values()):
        ends = limits.get("valid_min", -np.inf), limits.get("valid_max", np.inf)
        low, high = limits.get("valid_range", ends)
        blank |= (values < low) | (values > high)
    if times or attributes.keys() & PACKING:
        import xarray as xr

        others = {key: value for key, value in attributes.items() if key not in BLANKS}
        packed = xr.Dataset({"cells": ("row", np.where(blank, 0, values), others)})
        dates = times and xr.coders.CFDatetimeCoder(use_cftime=False)
        try:
            values = xr.decode_cf(packed, decode_times=dates, decode_timedelta=times).cells.values
        except (ValueError, OverflowError):
            values = xr.decode_cf(packed, decode_times=False, decode_timedelta=False).cells.values
    return np.ma.masked_array(values, blank)


def checked_unit(label: str | None, *arrays: Any) -> str | None:
    """Return `label`, or else the unit that the arrays carry. Refuse arrays of different units."""
    units = set()
    for values in arrays:
        dtype = getattr(values, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind == "m":
            units.add(np.datetime_data(dtype)[0])
        else:
            units.add(str(attributes_of(values).get("units") or "").partition(" since ")[0])
    if len(distinct := sorted(filter(None, units))) > 1:
        raise InputError(f"the lengths have different units, {' and '.join(distinct)}; convert one")
    return label or next(iter(distinct), None)


def checked_flat(name: str, values: ArrayLike | None) -> np.ndarray:
    """Return the values as a read-only 1-D float array, without any masked entries."""
    if values is None:
        return NOTHING
    if type(values) not in (np.ndarray, list, tuple) and np.ndim(values) == 1:
        values = unpacked(masked_array(values), attributes_of(values))
    if np.ma.is_masked(values):
        values = np.ma.compressed(values)  # type: ignore[arg-type]
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    if numbers.ndim != 1:
        raise InputError(f"{name} must be a flat list, not of shape {numbers.shape}")
    numbers.flags.writeable = False
    return numbers


def checked_lengths(name: str, values: ArrayLike | None) -> np.ndarray:
    """Return the values as a 1-D float array, and refuse negative or non-finite ones."""
    lengths = checked_flat(name, values)
    if not lengths.size:
        return lengths
    wrong = np.flatnonzero(~np.isfinite(lengths) | (lengths < 0))
    if wrong.size:
        raise InputError(
            f"{name}[{wrong[0]}] is {lengths[wrong[0]]:g}: it must be finite and not negative"
        )
    return lengths


def checked_beside(name: str, values: ArrayLike | None, lengths: np.ndarray) -> Any:
    """Return the values as an array with one entry per length, or None if none were given."""
    if values is not None and np.shape(values) != lengths.shape:
        raise InputError(
            f"{name} needs one entry for each of {lengths.size} lengths, got {np.size(values)}"
        )
    if values is None:
        return None
    entries = np.array(values)
    return entries.astype(str) if entries.dtype == object else entries


def checked_starts(name: str, values: ArrayLike | None, lengths: np.ndarray) -> np.ndarray | None:
    if values is None:
        return None
    if not np.isfinite(starts := checked_flat(name, checked_beside(name, values, lengths))).all():
        raise InputError(f"{name} must be finite")
    return starts


def checked_flags(name: str, values: ArrayLike | None, lengths: np.ndarray) -> np.ndarray:
    """Return one boolean per length, all false if no values were given."""
    flags = checked_beside(name, values, lengths)
    if flags is not None and not np.isin(checked_flat(name, flags), (0, 1)).all():
        raise InputError(f"{name} must hold true or false, 1 or 0")
    return np.zeros(lengths.size, bool) if flags is None else flags.astype(float) > 0
