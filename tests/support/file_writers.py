"""A mapping of columns as the bytes of each format, written by that format's own library."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import xlwt
from astropy.io import fits


def written(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def csv(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, **options).encode()


def rows_of(columns):
    return [
        list(columns),
        *zip(*(np.asarray(one).tolist() for one in columns.values()), strict=True),
    ]


def xlsx_of(rows, formats=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for index, style in (formats or {}).items():
        for (cell,) in book.active.iter_rows(min_row=2, min_col=index + 1, max_col=index + 1):
            cell.number_format = style
    return written(book.save)


def xls_of(rows, formats=None):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    styles = {k: xlwt.easyxf(num_format_str=one) for k, one in (formats or {}).items()}
    for number, row in enumerate(rows):
        for index, cell in enumerate(row):
            sheet.write(number, index, cell, styles.get(index, xlwt.Style.default_style))
    return written(book.save)


def ods_of(rows):
    frame = pd.DataFrame([dict(enumerate(row)) for row in rows], dtype=object)
    return written(lambda file: frame.to_excel(file, engine="odf", header=False, index=False))


def as_arrays(columns):
    arrays = {name: np.asarray(one) for name, one in columns.items()}
    return {name: one.astype("S") if one.dtype.kind == "U" else one for name, one in arrays.items()}


def as_records(columns):
    return np.rec.fromarrays(list(as_arrays(columns).values()), names=list(columns))


def hdf5(datasets, attributes=None):
    def save(file):
        with h5py.File(file, "w") as root:
            for name, values in datasets.items():
                root[name] = values
            for name, named in (attributes or {}).items():
                root[name].attrs.update(named)

    return written(save)


def netcdf(dataset, **options):
    return written(lambda file: dataset.to_netcdf(file, engine="h5netcdf", **options))


def pandas_table(blocks, index, index_name=None, categories=None):
    """A frame as `to_hdf(format="table")` lays it out. `blocks` maps fields to their columns."""

    def pickled(value):
        return np.bytes_(pickle.dumps(value, 0))

    fields, attributes = {"index": index}, {"index_kind": np.bytes_(str(index.dtype))}
    for field, columns in blocks.items():
        values = np.column_stack(list(columns.values()))
        fields[field] = values if field.startswith("values_block") else values[:, 0]
        attributes[f"{field}_kind"] = pickled(list(columns))
        attributes[f"{field}_dtype"] = np.bytes_(str(values.dtype))
    fields = {k: one.view("i8") if one.dtype.kind in "Mm" else one for k, one in fields.items()}
    dtype = [(field, one.dtype, one.shape[1:]) for field, one in fields.items()]
    datasets = {"df/table": np.rec.fromarrays(list(fields.values()), dtype)}
    for field, labels in (categories or {}).items():
        datasets[f"df/meta/{field}/meta/table"] = as_records({"values": labels})
    names = [name for columns in blocks.values() for name in columns]
    group = {
        "pandas_type": np.bytes_("frame_table"),
        "non_index_axes": pickled([(1, names)]),
        "info": pickled({"index": {"index_name": index_name} if index_name else {}}),
    }
    kinds = {f"df/meta/{field}/meta": {"pandas_type": "series_table"} for field in categories or {}}
    return hdf5(datasets, {"df": group, "df/table": attributes, **kinds})


def fits_table(name, columns, **cards):
    table = fits.BinTableHDU(as_records(columns), name=name)
    table.header.update(cards)
    return table


def fits_of(*tables):
    return written(fits.HDUList([fits.PrimaryHDU(), *tables]).writeto)


def zip_of(members):
    def save(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(save)


FORMATS = {
    "csv": csv,
    "semicolons": lambda columns: csv(columns, sep=";", decimal=",", float_format="%.4f"),
    "xlsx": lambda columns: xlsx_of(rows_of(columns)),
    "xls": lambda columns: xls_of(rows_of(columns)),
    "ods": lambda columns: ods_of(rows_of(columns)),
    "parquet": lambda columns: pd.DataFrame(columns).to_parquet(),
    "hdf5": lambda columns: hdf5({f"run/{k}": one for k, one in as_arrays(columns).items()}),
    "hdf5 records": lambda columns: hdf5({"table": as_records(columns)}),
    "fits": lambda columns: fits_of(fits_table("DATA", columns)),
    "npy": lambda columns: written(lambda file: np.save(file, as_records(columns))),
    "npz": lambda columns: written(lambda file: np.savez_compressed(file, **columns)),
}
PACKINGS = {
    "plain": bytes,
    "gzip": lambda raw: gzip.compress(raw, mtime=0),
    "zip": lambda raw: zip_of({"folder/data": raw, "README.txt": "Simulated."}),
    "bzip2": bz2.compress,
    "xz": lambda raw: lzma.compress(raw, preset=0),
}
