"""Reads a Parquet file, or a folder of parts, into a table."""

import re
from pathlib import Path
from typing import Any

from ..limits import check_bytes, check_columns, check_rows
from ..options import Options
from ..table import Table
from .arrays import read_arrays, skipped
from .libraries import damage, require

# Matches the names of pyarrow types in pandas' metadata, which pandas cannot always parse again.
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
        # Texts are read as dictionaries, or a long label would be copied into every row.
        texts = [leaf.path for leaf in files[0].schema if leaf.physical_type == "BYTE_ARRAY"]
        whole = parquet.ParquetDataset(
            parts, read_dictionary=texts, page_checksum_verification=True
        )
        nested = [field.name for field in whole.schema if arrow.types.is_nested(field.type)]
        columns = whole.read([name for name in whole.schema.names if name not in nested], False)
        for index, field in enumerate(columns.schema):
            if arrow.types.is_time64(field.type):  # as Python's times they would lose nanoseconds
                ticks = columns[index].cast("int64").cast(arrow.duration(field.type.unit))
                columns = columns.set_column(index, field.name, ticks)
        # pandas restores what it wrote, such as an index of times or of bins.
        saved = {
            k: ARROW_TYPE.sub(b"object", value)
            for k, value in (whole.schema.metadata or {}).items()
        }
        frame = columns.replace_schema_metadata(saved).to_pandas(
            date_as_object=False, integer_object_nulls=True, use_threads=False
        )
        del columns
    return read_arrays(frame, options, [skipped(name, options) for name in nested])


def _check_size(files: list[Any]) -> None:
    """Refuse data that is too large in bytes or in cells, as constant columns pack very small."""
    groups = [file.row_group(k) for file in files for k in range(file.num_row_groups)]
    rows = max(sum(part.num_rows for part in parts) for parts in (files, groups))
    check_rows(rows)
    check_columns(files[0].num_columns)
    check_bytes(rows * sum(max(column.length, 8) for column in files[0].schema))
    check_bytes(sum(group.total_byte_size for group in groups))
