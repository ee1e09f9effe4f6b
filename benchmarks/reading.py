"""Processor time and peak memory of `read_periods`, and how soon it refuses oversized files.

    python benchmarks/reading.py [ROWS]

Each file is read in a process of its own. It needs Linux and the `test` extra.
"""

import gzip
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from file_writers import FORMATS, zip_of

CAP = 600 * 2**20
READ = """
import re, resource, sys, time
import pandas
from jaxq.inference import InputError, read_periods
def memory(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
if cap := int(sys.argv[2]):
    resource.setrlimit(resource.RLIMIT_AS, (memory("VmSize") + cap,) * 2)
start = time.process_time()
try:
    outcome = f"{read_periods(sys.argv[1]).busy.size:,} periods"
except InputError as error:
    outcome = str(error).partition(": ")[2]
print(f"{time.process_time() - start:5.1f} s {memory('VmHWM') / 2**30:5.2f} GiB  {outcome}")
"""


def measure(name: str, content: bytes, cap: int = 0) -> None:
    with tempfile.NamedTemporaryFile() as file:
        file.write(content)
        file.flush()
        print(f"{name:24} {len(content) / 2**20:6.1f} MiB ", end="", flush=True)
        subprocess.run([sys.executable, "-c", READ, file.name, str(cap)], check=True)


def intervals(rows: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    start = np.cumsum(rng.exponential(1, rows)).round(4)
    return {"start": start, "end": (start + rng.exponential(0.5, rows)).round(4)}


def as_text(columns: dict[str, np.ndarray]) -> bytes:
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(columns), sink)
    return sink.getvalue().to_pybytes()


def as_ods(columns: dict[str, np.ndarray]) -> bytes:
    """odfpy would take minutes, so it writes only the header."""
    with zipfile.ZipFile(pa.BufferReader(FORMATS["ods"](dict.fromkeys(columns, ())))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    row = f"<table:table-row>{cell * len(columns)}</table:table-row>"
    body = "".join(map(row.format, *columns.values())) + "</table:table>"
    members["content.xml"] = members["content.xml"].replace(b"</table:table>", body.encode())
    return zip_of(members)


def oversized() -> None:
    measure("gzip, 8 GiB", gzip.compress(b"1.5," * 2**22) * 512, CAP)
    measure("gzip, 2^31 rows", gzip.compress(b"1.5\n" * 2**22) * 512, CAP)
    sink = pa.BufferOutputStream()
    with (
        zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("data.csv", "w") as member,
    ):
        for _ in range(70):
            member.write(b"1.5," * 2**22)
    measure("zip, 1.1 GiB", sink.getvalue().to_pybytes(), CAP)
    sink, ones = pa.BufferOutputStream(), pa.array(np.ones(10**7))
    pyarrow.parquet.write_table(pa.table({f"c{k}": ones for k in range(15)}), sink)
    measure("parquet, 1.1 GiB", sink.getvalue().to_pybytes(), CAP)


if __name__ == "__main__":
    most = int(sys.argv[1]) if sys.argv[1:] else 10**7
    for rows in (most // 10, most):
        columns = intervals(rows)
        measure(f"csv, {rows:,}", text := as_text(columns))
        measure(f"csv.gz, {rows:,}", gzip.compress(text, 1))
        for form in ("parquet", "hdf5", "fits"):
            measure(f"{form}, {rows:,}", FORMATS[form](columns))
    # Sheets cannot be so long.
    for form, write, limit in (
        ("xlsx", FORMATS["xlsx"], 250_000),
        ("ods", as_ods, 10**6),
        ("xls", FORMATS["xls"], 65_000),
    ):
        for rows in (min(limit, most) // 10, min(limit, most)):
            measure(f"{form}, {rows:,}", write(intervals(rows)))
    oversized()
