"""From a Parquet file, or a folder of parts, to a table."""

import re
from pathlib import Path
from typing import Any

from ..limits import check_bytes, check_columns, check_rows
from ..options import Options
from ..table import Table
from .arrays import read_arrays, skipped
from .libraries import damage, require

# pandas records these types under names that it cannot always read again.
ARROW_TYPE = re.compile(rb'(?<="numpy_type": ")[^"]*\[pyarrow\]')


def read_parquet(data: bytes | Path, options: Options) -> Table:
    arrow, parquet = (require(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    with damage("Parquet file"):
        parts = arrow.BufferReader(data) if isinstance(data, bytes) else data
        files = [part.metadata for part in parquet.ParquetDataset(parts).fragments]
        _check_size(files)
        if isinstance(data, Path):  # part 2 comes before part 10
            parts = parquet.ParquetDataset(data).files
            parts.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path))
        # As dictionaries, or one long label in every row would be laid out millions of times.
        texts = [one.path for one in files[0].schema if one.physical_type == "BYTE_ARRAY"]
        whole = parquet.ParquetDataset(
            parts, read_dictionary=texts, page_checksum_verification=True
        )
        nested = [one.name for one in whole.schema if arrow.types.is_nested(one.type)]
        columns = whole.read([one for one in whole.schema.names if one not in nested], False)
        for index, field in enumerate(columns.schema):
            if arrow.types.is_time64(field.type):  # as Python's times they would lose nanoseconds
                ticks = columns[index].cast("int64").cast(arrow.duration(field.type.unit))
                columns = columns.set_column(index, field.name, ticks)
        # pandas restores what it wrote, such as an index of times or of bins.
        saved = {
            k: ARROW_TYPE.sub(b"object", one) for k, one in (whole.schema.metadata or {}).items()
        }
        frame = columns.replace_schema_metadata(saved).to_pandas(
            date_as_object=False, integer_object_nulls=True, use_threads=False
        )
        del columns
    return read_arrays(frame, options, [skipped(name, options) for name in nested])


def _check_size(files: list[Any]) -> None:
    """Constant columns pack into next to nothing, so the size is counted in cells as well."""
    groups = [file.row_group(k) for file in files for k in range(file.num_row_groups)]
    rows = max(sum(part.num_rows for part in parts) for parts in (files, groups))
    check_rows(rows)
    check_columns(files[0].num_columns)
    check_bytes(rows * sum(max(column.length, 8) for column in files[0].schema))
    check_bytes(sum(group.total_byte_size for group in groups))
