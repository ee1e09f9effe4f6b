"""`jaxq profile`: write the grey levels along tracks in a picture, as a table and a figure."""

import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.errors import InputError
from ..common.files import png
from ..pictures.figure import draw_tracks
from ..pictures.following import Track, follow, parse_points
from ..pictures.opening import open_picture


class Profile(NamedTuple):
    """The output of `jaxq profile`: the CSV text, the files to write, and notes for the user."""

    table: str
    files: dict[str, bytes]  # Contents by file name; empty without `--out`.
    notes: list[str]


def profile_of(picture: Path, texts: list[str], out: Path | None) -> Profile:
    """Follow each track through the picture. `texts` holds each track's `--track` value."""
    levels, notes = open_picture(picture)
    tracks = [follow(levels, parse_points(text, levels.shape)) for text in texts]
    if len({track.is_dark for track in tracks}) > 1:
        raise InputError(
            "some tracks are darker than their ground and some brighter; check the points"
        )
    lines = ["track,position,grey"]
    for number, track in enumerate(tracks, 1):
        lines += (f"{number},{at},{track.grey[at]:.5g}" for at in np.flatnonzero(~track.is_marked))
        notes.append(_described(number, track))
    table = "\n".join(lines) + "\n"
    if out is None:
        return Profile(table, {}, notes)
    figure = out.with_name(f"{out.stem}_followed.png")
    if picture.resolve() in (out.resolve(), figure.resolve()):
        raise InputError(f"--out {out} would overwrite the picture; name a CSV file")
    command = f"jaxq fit {shlex.quote(str(out))} --group track --threshold auto"
    command += "" if tracks[0].is_dark else " --busy-state high"
    notes.append(f"Check {figure}, and go on with: {command}")
    files = {out.name: table.encode(), figure.name: png(draw_tracks(levels, tracks))}
    return Profile(table, files, notes)


def _described(number: int, track: Track) -> str:
    (x, y), (last_x, last_y) = track.path[[0, -1]]
    marked = int(track.is_marked.sum())
    left_out = f" Left out {marked:,} pixels where marks cross it." if marked else ""
    return (
        f"Track {number} is {'dark' if track.is_dark else 'bright'}, {track.width:.1f} pixels wide "
        f"and {track.grey.size:,} long, from ({x:.0f}, {y:.0f}) to ({last_x:.0f}, {last_y:.0f})."
        f"{left_out}"
    )
