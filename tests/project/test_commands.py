"""Every `jaxq` command in the manual runs, on a simulated file of the kind that it names.

The walk-throughs have a test of their own. A cluster's commands name other machines, and so are
only parsed, in test_manual.py.
"""

import gzip
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import photographs
import physical
import pytest
from file_writers import fits_of, fits_table
from PIL import Image
from places import ROOT

from jaxq.inference.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def commands():
    for page in PAGES:
        text = page.read_text(encoding="utf-8").replace("\\\n", "")
        for block in re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S):
            for line in re.findall(r"^jaxq .*", block, re.M):
                if page.parent.name != "walk-throughs" and "--cluster" not in line:
                    yield shlex.join(shlex.split(line, comments=True)[1:])


def blobs(rng, model="M/D/inf", span=1000.0, **truth):
    starts, ends = physical.blobs(*physical.jobs(rng, model, truth, 0, span))
    return pd.DataFrame({"start": starts, "end": ends})


def lengths(rng, rate=1.0):
    table = blobs(rng, rate=rate, duration=0.7)
    return pd.DataFrame(
        {"busy": table.end - table.start, "idle": table.start.shift(-1) - table.end}
    )


def tracks(rng):
    tables = [lengths(rng, 0.5 + number % 2).assign(track=number) for number in range(8)]
    table = pd.concat(tables)
    return table.assign(busy=rng.normal(table.busy, 0.03))


def server_periods(rng):
    table = blobs(rng, "M/Gamma/1", 3000, rate=0.3, service_mean=1.5, service_cv=0.7)
    return pd.DataFrame({"busy": table.end - table.start})


def tags(rng, rate=1e5):
    return blobs(rng, "M/D/1/1", 0.03, rate=rate, duration=2e-6).start.to_numpy()


def counts(rng, rate=1e5):
    return pd.DataFrame(physical.counts_per_bin(tags(rng, rate), 1e-4, 290))


def calls(rng):
    table = pd.DataFrame(physical.log(rng, 0.004, 3e5, 240, 0.8, 3, "LogNormal"))
    return table.assign(day=table.arrival // 86_400, type="PS")


def trips(rng):
    table = blobs(rng, "M/LogNormal/inf", 6e5, rate=0.002, service_mean=400, service_cv=0.8)
    return table.assign(weekend=1 * (table.start > 5 * 86_400)).rename(
        columns={"start": "start [s]", "end": "end [s]"}
    )


def samples(rng):
    table = blobs(rng, "M/M/inf", rate=0.8, service_mean=1.0)
    return pd.DataFrame(physical.trace(table.start, table.end, 0.25, 1000))


def frames(rng):
    table = blobs(rng, rate=1.0, duration=0.7)
    return pd.DataFrame(
        physical.frames(table.start.to_numpy(), table.end.to_numpy(), 12, 80, False)
    )


TABLES = {
    "blobs.csv": frames,
    "calls.csv": calls,
    "counts.csv": counts,
    "lengths.csv": server_periods,
    "many.csv": tracks,
    "profile.csv": lambda rng: pd.DataFrame(
        {"position": np.arange(6000), "grey": photographs.grey_levels(rng, 0.7, 600, 0.05, 0, 10)}
    ),
    "runs.csv": lambda rng: np.ceil(8 * lengths(rng)),
    "scan.csv": lambda rng: pd.concat(counts(rng, r).assign(source=r) for r in (5e4, 1e5, 3e5)),
    "tags.csv": lambda rng: pd.DataFrame({"time": tags(rng)}),
    "trace.csv": samples,
    "track.csv": lengths,
    "tracks.csv": tracks,
    "trips.csv": trips,
    "yours.csv": lengths,
}


def provide(name, request):
    """Write what a command reads into the current folder."""
    rng = np.random.default_rng(0)
    if name in TABLES:
        TABLES[name](rng).to_csv(name, index=False)
    elif name == "results":
        provide("calls.csv", request)
        assert (
            main(shlex.split("fit calls.csv --rows --model M/M/3 --method map --out results")) == 0
        )
    elif name == "detector.dat":
        np.savetxt(name, np.column_stack([np.arange(900), rng.exponential(2, 900).cumsum()]))
    elif name == "events.fits.gz":
        times = rng.exponential(0.004, 900).cumsum()
        Path(name).write_bytes(gzip.compress(fits_of(fits_table("EVENTS", {"TIME": times}))))
    elif name == "picture.tif":
        paths = (lambda x: 40 + x / 75, lambda x: 260 + 45 * ((x - 450) / 445) ** 2)
        levels = photographs.picture(rng, (360, 950), [(0.1, path) for path in paths])
        Image.fromarray(levels).save(name)
    elif name == "beam.csv":
        provide("bubble_chamber.png", request)
        assert main(shlex.split(next(line for line in commands() if f"--out {name}" in line))) == 0
    else:
        shutil.copy(request.getfixturevalue("real_data") / name, name)


@pytest.mark.slow
@pytest.mark.parametrize("command", sorted(set(commands())))
def test_a_command_runs(command, request, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxq.inference.cli.commands._keep_compilations", lambda: None)
    words = shlex.split(command)
    if not words[1].startswith("--"):
        provide(words[1], request)
        words += ["--method", "map"] if words[0] == "fit" else []  # sampling would take minutes
    capsys.readouterr()
    assert main(words) == 0
    if "--out" in words:
        assert Path(words[words.index("--out") + 1]).exists()
    else:
        assert capsys.readouterr().out
