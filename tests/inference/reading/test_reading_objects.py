"""The arrays and tables of other libraries keep their masks, scales and units."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy import units
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time, TimeDelta
from astropy.utils.masked import Masked
from file_writers import fits_of
from test_reading_faults import lengths

from jaxq.inference import InputError, Periods, read_periods

BUSY, IDLE = [1.5, 2.25], [4, 5.5, 7]
HIDDEN = np.ma.masked_equal([1.5, 99, 2.25], 99)


def test_masked_cells_are_empty():
    records = np.ma.masked_array(
        np.rec.fromarrays([HIDDEN.data, IDLE], names="busy,idle"), [(0, 0), (1, 0), (0, 0)]
    )
    quantity = Masked(HIDDEN.data * units.s, HIDDEN.mask)
    table = Table({"busy": HIDDEN, "idle": IDLE})
    for data in (
        records,
        table,
        table.as_array(),
        QTable({"busy": quantity, "idle": IDLE * units.s}),
    ):
        assert lengths(read_periods(data)) == (BUSY, IDLE)
        assert lengths(Periods(data["busy"], data["idle"])) == (BUSY, IDLE)
    matrix = np.ma.column_stack([HIDDEN, IDLE])
    assert lengths(read_periods(matrix, busy=1, idle=2)) == (BUSY, IDLE)


def test_the_records_of_a_fits_file_keep_their_scale_null_and_unit():
    table = fits.BinTableHDU.from_columns([fits.Column("BUSY", "J", "ms", -1, array=[2, -1, 5])])
    table.header.update(TSCAL1=0.25, TZERO1=1)
    periods = read_periods(fits.getdata(io.BytesIO(fits_of(table))))
    assert (periods.busy.tolist(), periods.unit) == ([1.5, 2.25], "ms")


def test_quantities_give_their_unit():
    columns = {"busy": BUSY * units.ms, "idle": IDLE * units.ms}
    for periods in (read_periods(columns), Periods(**columns)):
        assert (lengths(periods), periods.unit) == ((BUSY, IDLE), "ms")
    assert read_periods(columns["busy"]).unit == "ms"
    assert read_periods(np.ones((3, 2)) * units.ms, busy=1, idle=2).unit == "ms"


@pytest.mark.parametrize(
    "with_unit",
    [
        lambda values, unit: values * units.Unit(unit),
        lambda values, unit: Table.Column(values, unit=unit),
        lambda values, unit: xr.DataArray(values, attrs={"units": unit}),
    ],
)
def test_different_units_are_never_mixed(with_unit):
    columns = {"busy": with_unit(BUSY, "ms"), "idle": with_unit(IDLE, "s")}
    for read in (read_periods, lambda columns: Periods(**columns)):
        with pytest.raises(InputError, match="different units, ms and s"):
            read(columns)


def test_units_of_single_cells_and_of_durations_are_never_mixed():
    with pytest.raises(InputError, match="one unit, not one for each cell"):
        read_periods({"busy": [1 * units.s, 5 * units.ms]})
    with pytest.raises(InputError, match="different units, ms and s"):
        Periods(np.array([1500], "m8[ms]"), np.array([4], "m8[s]"))


def test_the_times_of_astropy():
    spans = TimeDelta(BUSY, format="sec")
    start = Time(["2024-03-01T10:00:00", "2024-03-01T10:00:05.5"], scale="tt")
    for data in ({"start": start, "end": start + spans}, {"start": start, "duration": spans}):
        periods = read_periods(QTable(data))
        assert (periods.busy, periods.idle) == (pytest.approx(BUSY), pytest.approx([4]))
        assert periods.unit == "s"


def test_xarray_objects():
    dataset = xr.Dataset(
        {"busy": ("blob", BUSY, {"units": "mm"}), "idle": ("gap", IDLE), "seed": 3}
    )
    assert (lengths(periods := read_periods(dataset)), periods.unit) == ((BUSY, IDLE), "mm")
    assert lengths(read_periods(dataset["idle"])) == ([], IDLE)
    assert lengths(read_periods(xr.DataArray(BUSY))) == (BUSY, [])
    times = pd.date_range("2024-03-01", periods=7, freq="500ms")
    trace = xr.DataArray([0, 1, 1, 0, 0, 1, 0], {"time": times}, name="state")
    assert lengths(read_periods(trace)) == ([1, 0.5], [1, 0.5])
    with pytest.raises(InputError, match="'busy' is not a column of single numbers"):
        read_periods(xr.DataArray(np.ones((3, 4)), name="busy"))


def test_xarray_objects_that_are_still_packed():
    attributes = {"scale_factor": 0.25, "_FillValue": -1, "valid_max": 100}
    packed = xr.Dataset({"busy": ("row", [6, -1, 9], attributes)})
    unwritten = xr.Dataset({"busy": ("row", [*BUSY, 9.969209968386869e36])})
    for dataset in (packed, xr.decode_cf(packed), unwritten):
        assert read_periods(dataset).busy.tolist() == BUSY
    for dataset in (packed, unwritten):
        assert Periods(dataset["busy"]).busy.tolist() == BUSY
