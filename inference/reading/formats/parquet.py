"""From a Parquet file to a table."""

from typing import Any

from ..limits import check_bytes, check_columns, check_rows
from ..options import Options
from ..table import Table
from .arrays import read_arrays
from .libraries import damage, require


def read_parquet(raw: bytes, options: Options) -> Table:
    arrow, parquet = (require(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    with damage("Parquet file"):
        file = parquet.ParquetFile(arrow.BufferReader(raw))
        fields = [one for one in file.schema_arrow if not arrow.types.is_nested(one.type)]
        nested = [one.name for one in file.schema_arrow if arrow.types.is_nested(one.type)]
        _check_size(file)
        # As dictionaries, or one long label in every row would be laid out millions of times.
        texts = [one.path for one in file.schema if one.physical_type == "BYTE_ARRAY"]
        file = parquet.ParquetFile(
            arrow.BufferReader(raw), read_dictionary=texts, page_checksum_verification=True
        )
        columns = file.read([field.name for field in fields], use_threads=False)
        # pandas restores what it wrote, such as an index of times or of bins.
        frame = columns.to_pandas(
            date_as_object=False, integer_object_nulls=True, use_threads=False
        )
        del columns
    table = read_arrays(frame, options)
    table.notes += [f"Skipped {name!r}, which holds lists or records." for name in nested[:12]]
    return table


def _check_size(file: Any) -> None:
    """Constant columns pack into next to nothing, so the size is counted in cells as well."""
    groups = [file.metadata.row_group(k) for k in range(file.metadata.num_row_groups)]
    rows = max(file.metadata.num_rows, sum(group.num_rows for group in groups))
    check_rows(rows)
    check_columns(file.metadata.num_columns)
    check_bytes(rows * sum(max(column.length, 8) for column in file.schema))
    check_bytes(sum(group.total_byte_size for group in groups))
