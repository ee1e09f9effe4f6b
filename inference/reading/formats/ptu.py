"""Reads PicoQuant's PTU file into a table of time tags and their channels."""

import io
import logging

import numpy as np

from ...common.errors import InputError
from ..limits import check_rows
from ..options import Options
from ..table import Table
from .arrays import read_arrays
from .libraries import damage, require

PTU_SIGNATURE = b"PQTTTR"
PICOSECONDS = 10**12


def read_ptu(raw: bytes, options: Options) -> Table:
    ptufile, notes = require("ptufile", "PTU"), []
    logging.getLogger("ptufile").addHandler(logging.NullHandler())  # silence remarks on odd headers
    with damage("PTU file"), ptufile.PtuFile(io.BytesIO(raw)) as file:
        if 4 * file.number_records > len(raw):
            raise InputError("the PTU file is cut short")
        records = file.decode_records()
        if records.size < file.number_records:
            raise InputError("the PTU file is cut short")
        records = records[records["channel"] >= 0]  # the others are overflows and markers
        check_rows(records.size)
        tick = file.global_resolution * PICOSECONDS
        times = records["time"].astype(np.int64)
        if file.is_t3:
            delays = records["dtime"] * (file.tcspc_resolution * PICOSECONDS)
            times = np.round(times * tick + delays).astype(np.int64)
            notes.append("Added each photon's delay to the time of its sync pulse.")
        else:
            times *= round(tick)
    if not records.size:
        raise InputError("the PTU file holds no photons")
    columns = {"time": times, "channel": records["channel"].copy()}
    table = read_arrays(columns, options, notes, {"time": {"units": "s"}})
    table.ticks_per_unit = PICOSECONDS
    options.recorded = options.recorded or not options.event_duration or None
    return table
