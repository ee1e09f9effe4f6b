"""What binary formats say beside their numbers: labels, epochs, blanks, links and units."""

import pickle

import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time, TimeDelta
from file_writers import fits_of, fits_table, hdf5, netcdf, pandas_table, written, zip_of
from test_reading import CLEAN, read
from test_reading_binary import good_times, parquet
from test_reading_faults import lengths

from jaxq.inference import InputError, read_periods

BUSY, IDLE = [1.5, 2.25, 3], [4, 5.5, 7]
IN_TURN = np.ravel([BUSY, IDLE], "F")
CODES = np.array([0, 1] * 3, "i1")  # 0 is busy here, against the rule for bare numbers
ROWS = np.arange(3)
START = np.datetime64("2024-03-01T10:00", "ns") + np.array([0, 5500, 13_250], "m8[ms]")
END = START + np.array([1500, 2250, 3000], "m8[ms]")
NETCDF_FILL = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i4": -2147483647}


def in_hdf5(fill, opener=h5py.File):
    def save(file):
        with opener(file, "w") as root:
            fill(root)

    return written(save)


def test_labels_are_read_in_place_of_their_codes(tmp_path):
    enumerated = CODES.astype(h5py.enum_dtype({"BUSY": 0, "IDLE": 1}, "i1"))
    records = np.rec.fromarrays([CODES, IN_TURN], [("state", enumerated.dtype), ("length", "f8")])
    flags = {"flag_values": [0, 1], "flag_meanings": "busy idle"}
    dataset = xr.Dataset({"state": ("row", CODES, flags), "length": ("row", IN_TURN)})
    words = xr.Dataset({"state": ("row", ["busy", "idle"] * 3), "length": ("row", IN_TURN)})
    for content in (
        hdf5({"state": enumerated, "length": IN_TURN}),
        hdf5({"runs": records}),
        hdf5({"state": CODES, "length": IN_TURN}, {"state": flags}),
        hdf5({"state": CODES, "length": IN_TURN}, {"state": flags | {"flag_values": "0, 1"}}),
        netcdf(dataset),
        netcdf(words, encoding={"state": {"dtype": "S1"}}),
        *(
            pandas_table(
                {field: {"state": CODES}, "length": {"length": IN_TURN}},
                np.arange(6),
                categories={field: ["busy", "idle"]},
            )
            for field in ("state", "values_block_0")
        ),
    ):
        assert lengths(read(tmp_path, content)) == (BUSY, IDLE)
    assert lengths(read_periods(dataset)) == (BUSY, IDLE)


def test_labels_that_are_no_known_states_are_named(tmp_path):
    flags = {"flag_values": [0, 1], "flag_meanings": "closed open"}
    content = hdf5({"state": CODES, "length": IN_TURN}, {"state": flags})
    with pytest.raises(InputError, match="'closed' in column 'state' is neither busy nor idle"):
        read(tmp_path, content)
    assert lengths(read(tmp_path, content, busy_state="closed")) == (BUSY, IDLE)


def test_each_variable_keeps_its_own_epoch_and_unit(tmp_path):
    times = xr.Dataset({"start": ("row", START), "end": ("row", END)})
    floats = {
        name: {"dtype": float, "units": f"seconds since {epoch}"}
        for name, epoch in (("start", "2024-03-01 10:00:00"), ("end", "2024-03-01 11:00:07+01:00"))
    }
    spans = xr.Dataset({"duration": ("start", END - START)}, {"start": START})
    for content in (netcdf(times), netcdf(times, encoding=floats), netcdf(spans)):
        periods = read(tmp_path, content)
        assert (lengths(periods), periods.unit) == ((BUSY, IDLE[:2]), "s")


def test_floats_since_one_epoch_gain_no_false_digits(tmp_path):
    columns = {"start": [1700000000.1, 1700000010.2], "end": [1700000002.105, 1700000012.205]}
    attributes = {name: {"units": "seconds since 1970-01-01"} for name in columns}
    assert lengths(read(tmp_path, hdf5(columns, attributes))) == ([2.005, 2.005], [8.095])


def test_epochs_that_are_no_dates_must_agree(tmp_path):
    def content(*epochs):
        units = ({"units": f"seconds since {epoch}"} for epoch in epochs)
        columns = {"start": [0, 10], "end": [2, 13]}
        return hdf5(columns, dict(zip(columns, units, strict=True)))

    assert lengths(read(tmp_path, content("launch", "launch"))) == ([2, 3], [8])
    with pytest.raises(InputError, match="seconds since launch and seconds since landing"):
        read(tmp_path, content("launch", "landing"))


def test_a_dimension_is_no_column(tmp_path):
    assert read(tmp_path, netcdf(xr.Dataset({"length": ("blob", BUSY)}))).busy.tolist() == BUSY
    tags = netcdf(xr.Dataset({"tags": ("time", [1.0, 4, 4.5])}))
    assert lengths(read(tmp_path, tags, event_duration=1)) == ([1, 1.5], [2])


@pytest.mark.parametrize("dtype", NETCDF_FILL)
def test_cells_that_were_never_written_are_empty(tmp_path, dtype):
    def fill(root):
        root["busy"] = [1, 2, 3]
        root.create_dataset("idle", (3,), dtype, fillvalue=NETCDF_FILL[dtype])[:2] = [4, 5]

    assert lengths(read(tmp_path, in_hdf5(fill))) == ([1, 2, 3], [4, 5])


@pytest.mark.parametrize(
    ("idle", "attributes"),
    [
        ([4, NETCDF_FILL["f8"], 5], {}),
        ([4, 9999, 5], {"missing_value": [9999, -1]}),
        ([4, 9999, 5], {"valid_max": 100}),
        ([4, 5], {"valid_range": "0 to 100"}),
        ([2, 999, 4], {"valid_range": [0, 100], "scale_factor": 0.5, "add_offset": 3}),
        (np.array([200, 250], "u1").view("i1"), {"_Unsigned": "true", "scale_factor": 0.02}),
    ],
)
def test_blanks_and_packed_numbers(tmp_path, idle, attributes):
    assert read(tmp_path, hdf5({"idle": idle}, {"idle": attributes})).idle.tolist() == [4, 5]


def test_a_fill_value_costs_a_long_clock_no_digits(tmp_path):
    content = hdf5({"time": 2**60 + np.array([1, 4, 9])}, {"time": {"_FillValue": -1}})
    assert read(tmp_path, content, recorded=True).cycle.tolist() == [3, 5]


def test_a_variable_that_is_shorter_than_its_dimension(tmp_path):
    def fill(root):
        root.dimensions = {"row": None}
        root.resize_dimension("row", 3)
        root.create_variable("busy", ("row",), float)[:] = BUSY
        root.create_variable("idle", ("row",), float, fillvalue=-1)[:2] = IDLE[:2]

    assert lengths(read(tmp_path, in_hdf5(fill, h5netcdf.File))) == (BUSY, IDLE[:2])


@pytest.mark.parametrize("folder", ["run", "site/day/run"])
def test_links_within_the_file_are_followed(tmp_path, folder):
    def content(link):
        def fill(root):
            root["a/y"], root[f"{folder}/busy"] = IDLE, BUSY
            root[f"{folder}/idle"] = link(root)
            root[f"{folder}/logbook"] = h5py.ExternalLink("logbook.h5", "/")

        return in_hdf5(fill)

    for link in (lambda root: root["a/y"], lambda root: h5py.SoftLink("/a/y")):
        assert lengths(read(tmp_path, content(link), sheet=folder)) == (BUSY, IDLE)
        assert lengths(read(tmp_path, content(link))) == (BUSY, IDLE)
    for link in (h5py.SoftLink("/a/z"), h5py.ExternalLink("other.h5", "/a/y")):
        with pytest.raises(InputError, match="'idle' is kept in other files, or missing"):
            read(tmp_path, content(lambda root, link=link: link))


def test_pandas_tables_keep_their_names_and_their_index(tmp_path):
    block = pandas_table({"values_block_0": {"Gap (µm)": IDLE, "Blob (µm)": BUSY}}, ROWS)
    assert (lengths(periods := read(tmp_path, block)), periods.unit) == ((BUSY, IDLE), "µm")
    for blocks, index in (
        ({"duration_s": {"duration_s": BUSY}}, START),
        ({"values_block_0": {"end": END}}, START),
        ({"values_block_0": {"length": BUSY}}, np.array([0, 5.5, 13.25])),
    ):
        assert lengths(read(tmp_path, pandas_table(blocks, index, "start"))) == (BUSY, IDLE[:2])


def pandas_fixed(index, attributes):
    parts = {"axis0": [b"length"], "block0_items": [b"length"], "block0_values": IN_TURN[:, None]}
    datasets = {f"df/{name}": values for name, values in (parts | index).items()}
    return hdf5(datasets, {"df": {"pandas_type": "frame"}, **attributes})


def test_pandas_frames_keep_an_index_of_words_categories_or_levels(tmp_path):
    words, named = [b"busy", b"idle"], {"name": "state"}
    for content in (
        pandas_fixed({"axis1": words * 3}, {"df/axis1": named}),
        pandas_fixed({"axis1": CODES, "axis1_categories": words}, {"df/axis1": named}),
        pandas_fixed({"axis1_level0": words, "axis1_label0": CODES}, {"df/axis1_level0": named}),
    ):
        assert lengths(read(tmp_path, content)) == (BUSY, IDLE)


def test_nothing_in_a_store_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    (path := tmp_path / "frame.h5").write_bytes(pandas_table({"busy": {"busy": BUSY}}, ROWS))
    with h5py.File(path, "a") as root:
        root["df"].attrs["info"] = np.bytes_(pickle.dumps({"index": {"tz": Trap()}}, 0))
    assert read_periods(path).busy.tolist() == BUSY
    with h5py.File(path, "a") as root:
        root["df/table"].attrs["busy_kind"] = np.bytes_(pickle.dumps([Trap()], 0))
    with pytest.raises(InputError, match="pandas has pickled"):
        read_periods(path)
    assert not (tmp_path / "sprung").exists()


def test_matlab_matrices_and_objects(tmp_path):
    double = {"x": {"MATLAB_class": "double"}}
    for size in (2, 3, 300):
        stored = np.resize(BUSY, size), np.resize(IDLE, size)
        periods = read(tmp_path, hdf5({"x": stored}, double), busy=1, idle=2)
        assert lengths(periods) == (stored[0].tolist(), stored[1].tolist())
    for attributes in ({"MATLAB_class": "duration"}, {"MATLAB_class": "double", "MATLAB_empty": 1}):
        content = hdf5({"busy": [BUSY], "idle": [[2, 1, 1]]}, {"idle": attributes})
        with pytest.raises(InputError, match="'idle' is not a column of single numbers"):
            read(tmp_path, content)


def test_photon_hdf5_counts_ticks_of_a_stated_length(tmp_path):
    content = hdf5(
        {
            "photon_data/timestamps": 10**9 + np.array([18, 89, 97]),
            "photon_data/timestamps_specs/timestamps_unit": 12.5e-9,
            "setup/excitation_wavelengths": [532e-9],
        }
    )
    periods = read(tmp_path, content, recorded=True)
    assert (periods.cycle.tolist(), periods.unit) == ([887.5e-9, 100e-9], "s")


def test_the_offsets_of_nexus_pulses_are_not_laid_over_each_other(tmp_path):
    events = {"time_offset": [2.0, 7, 1, 5], "time_zero": [0, 0.01], "index": [0, 2]}
    content = hdf5({f"entry/bank1/event_{name}": values for name, values in events.items()})
    with pytest.raises(InputError, match="event_time_offset from each pulse"):
        read(tmp_path, content, time="event_time_offset", recorded=True)


@pytest.mark.parametrize(
    ("content", "cause"), [(b"CDF\x01\0\0", "classic netCDF"), (b"MATLAB 5.0 MAT-file", "-v7.3")]
)
def test_older_formats_are_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_fits_times_in_two_parts(tmp_path):
    times = Time("2023-02-25", scale="tt") + TimeDelta([0.5, 0.5125, 0.54], format="sec")
    table = Table({"TIME": times, "PI": [900, 30, 450]})
    periods = read(tmp_path, written(lambda file: table.write(file, format="fits")), recorded=True)
    assert periods.cycle == pytest.approx([0.0125, 0.0275], abs=2e-9)
    assert periods.unit == "s"


def test_no_column_stands_in_for_one_that_cannot_be_read(tmp_path):
    times, energies = np.ones((3, 3)), [900, 30, 450]
    for content in (
        fits_of(fits.table_to_hdu(Table({"TIME": times, "PI": energies}))),
        parquet(TIME=times.tolist(), PI=energies),
        written(lambda file: np.savez(file, TIME=times, PI=energies)),
    ):
        with pytest.raises(InputError, match="'TIME' is not a column of single numbers"):
            read(tmp_path, content, recorded=True)
        assert read(tmp_path, content, idle="PI").idle.tolist() == energies


@pytest.mark.parametrize("column", ["CCD_ID", "CCDNR"])
def test_each_chip_has_its_own_good_times(tmp_path, column):
    def own(chip, *spans):
        named = {"CCD_ID": chip} if column == "CCD_ID" else {"name": f"STDGTI{chip:02}"}
        return good_times(*spans, **named)

    events = fits_table("EVENTS", {"TIME": [1.0, 1.5, 2, 4, 9, 12], column: [7, 3, 3, 7, 7, 3]})
    content = fits_of(events, own(7, (0, 10)), own(3, (0, 2.5)))
    for where, cycles in ((f"{column}=7", [3, 5, 1]), (f"{column}!=7", [0.5, 0.5])):
        assert read(tmp_path, content, recorded=True, where=where).cycle.tolist() == cycles
    both = read(tmp_path, content, recorded=True)
    assert both.cycle.tolist() == [0.5, 0.5, 0.5]
    assert any("choose one with --where" in note for note in both.notes)


def test_good_times_are_not_set_against_another_clock(tmp_path):
    events = fits_table("EVENTS", {"TIME": [1.0, 4, 9], "BARYTIME": [6.0, 9, 14]})
    content = fits_of(events, good_times((0, 10)))
    with pytest.raises(InputError, match=r"clock of TIME, not of 'BARYTIME'.*--ignore TIME"):
        read(tmp_path, content, recorded=True, time="BARYTIME")
    cycles = read(tmp_path, content, recorded=True, time="BARYTIME", ignore="TIME").cycle
    assert cycles.tolist() == [3, 5]


@pytest.mark.parametrize(
    ("form", "null"), [("I6", "-99"), ("I6", "*"), ("F6.1", "-99"), ("I6", "")]
)
def test_nulls_and_blanks_of_ascii_tables(tmp_path, form, null):
    column = fits.Column("BUSY", form, null=null or None, array=[3, 777, 0, 4], ascii=True)
    content = fits_of(fits.TableHDU.from_columns([column]))
    cell = b"   777" if form == "I6" else b" 777.0"
    assert read(tmp_path, content.replace(cell, null.rjust(6).encode())).busy.tolist() == [3, 0, 4]


@pytest.mark.parametrize("dtype", ["i2", "u2", "f8"])
def test_masked_cells_of_a_table_that_astropy_saved(tmp_path, dtype):
    table = Table({"busy": np.ma.masked_array([3, 9, 4], [0, 1, 0], dtype)})
    content = written(lambda file: table.write(file, format="fits"))
    assert read(tmp_path, content).busy.tolist() == [3, 4]


def test_parquet_times_of_day_keep_their_nanoseconds(tmp_path):
    start, end = (
        pa.array(one, pa.time64("ns")) for one in ([10**9 + 1, 10**9 + 7], [10**9 + 4, 10**9 + 8])
    )
    assert lengths(read(tmp_path, parquet(start=start, end=end), unit="ns")) == ([3, 1], [3])


def test_parquet_of_a_frame_with_arrow_types(tmp_path):
    labels = pa.array(["a", "b", "a"]).dictionary_encode()
    table = pa.table({"busy": BUSY, "idle": IDLE, "tags": [[1], [], [2, 3]], "site": labels})
    content = table.to_pandas(types_mapper=pd.ArrowDtype).to_parquet()
    assert lengths(read(tmp_path, content)) == (BUSY, IDLE)


def test_a_folder_of_parquet_parts(tmp_path):
    (parts := tmp_path / "parts").mkdir()
    for number in range(12):
        pq.write_table(pa.table({"busy": [number + 0.5]}), parts / f"part.{number}.parquet")
    (parts / "_SUCCESS").touch()
    assert read_periods(parts).busy.tolist() == [number + 0.5 for number in range(12)]
    frame = pd.DataFrame({"busy": BUSY, "idle": IDLE, "day": [1, 1, 2]})
    frame.to_parquet(tmp_path / "days", partition_cols=["day"])
    days = read_periods(tmp_path / "days", group="day").split()
    assert {day: one.idle.tolist() for day, one in days.items()} == {"1": [4, 5.5], "2": [7]}


@pytest.mark.parametrize("name", ["license_checkouts.csv", "licence.csv", "readme_times.txt"])
def test_an_archive_hides_only_its_documents(tmp_path, name):
    documents = {"LICENSE": "MIT", "README.txt": "Simulated.", "notes.md": "Simulated."}
    assert read(tmp_path, zip_of({name: CLEAN, **documents})).busy.tolist() == [1.5, 2.125]
    content = zip_of({name: CLEAN, "calibration.csv": "gain\n2\n", "license.txt": "blob\n9\n"})
    with pytest.raises(InputError, match=f"--sheet: 1 '{name}', 2 'calibration.csv'"):
        read(tmp_path, content)
    assert read(tmp_path, content, sheet="license.txt").busy.tolist() == [9]
