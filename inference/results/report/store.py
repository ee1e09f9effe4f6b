"""Save and load a result. docs/reference/results.md describes the files."""

import importlib
import json
import os
import platform
import tempfile
import warnings
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...common.errors import InputError
from ...common.files import check_writable, png, to_json, unwritable, write_files
from ...estimate.outputs import Curves
from ..findings import FORMAT, Findings, Provenance, stored_fields
from .page import report_html
from .records import RecordTable
from .text import what_ran

if TYPE_CHECKING:
    import xarray

RESULT, POSTERIOR = "result.json", "posterior.nc"
CURVES, CURVE_DRAWS = "curves_", "curve_draws"


def save_result(result: Findings, folder: str | os.PathLike[str]) -> list[Path]:
    """Write all files of a result into a folder, and return their paths."""
    from . import bands, species  # Matplotlib is slow to import
    from .figure import draw_alone, draw_fit

    check_writable(folder := Path(folder))
    if not result.provenance.versions:
        versions = {name: version(name) for name in ("jaxq", "jax", "numpyro", "numpy")}
        versions["Python"] = platform.python_version()
        result = replace(result, provenance=replace(result.provenance, versions=versions))
    files = {
        POSTERIOR: _netcdf(result, folder),
        "report.html": report_html(result).encode(errors="replace"),
        "fit.png": png(draw_fit(result)),
        RESULT: (to_json(result) + "\n").encode(),
    }
    if result.groups:
        table = RecordTable.of_groups(result)
        files |= {"results.csv": table.to_csv().encode(), "records.png": png(table.plot())}
    if "bins" in result._curve_draws:
        files["bins.csv"] = RecordTable.of_bins(result).to_csv().encode()
    if "free_logs" in result._curve_draws:
        files["populations.png"] = png(draw_alone(species.draw_populations, result))
    if result.threshold_curve:
        files["plateau.png"] = png(draw_alone(bands.draw_thresholds, result))
    return write_files(folder, files)


def read_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the fields of a saved result, from its folder or from one of its files."""
    path = Path(path)
    if path.is_dir():
        path = path / (POSTERIOR if (path / POSTERIOR).exists() else RESULT)
    try:
        if path.suffix == ".nc":
            return _from_netcdf(path)
        stored = _known_format(json.loads(path.read_bytes()), path)
        if path.name == RESULT and (beside := path.with_name(POSTERIOR)).exists():
            whole = read_result(beside)  # so that any damage is blamed on that file
            if stored_fields(stored).items() <= whole.items():
                return whole
        return stored_fields(stored)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: not a saved fit, or damaged ({error!r})") from None


def to_arviz(result: Findings) -> Any:
    import xarray

    arviz = _import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=_posterior(result))
    return xarray.DataTree.from_dict({"posterior": _posterior(result)})


def _import_arviz() -> Any:
    """Import ArviZ, with a temporary cache folder if the user's cannot be written.

    On import, ArviZ writes a date stamp to its cache folder, and fails if it cannot.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # it announces its next version
        try:
            return importlib.import_module("arviz")
        except OSError:
            from unittest.mock import patch

            with (
                tempfile.TemporaryDirectory() as cache,
                patch("platformdirs.user_cache_dir", lambda *_, **__: cache),
            ):
                return importlib.import_module("arviz")


def _posterior(result: Findings) -> "xarray.Dataset":
    """Return the draws as a dataset with ArviZ's dimensions, chain and draw."""
    import xarray

    attributes = {"inference_library": "jaxq", "method": what_ran(result)}
    if "sampler" not in result.diagnostics:
        attributes["approximation"] = (
            f"These are independent draws from an approximation ({what_ran(result)}), not from a "
            "chain. Their ESS and R-hat say nothing of the fit."
        )
    shape = next(iter(result.draws.values())).shape if result.draws else (0, 0)
    return xarray.Dataset(
        {name: (("chain", "draw"), draws) for name, draws in result.draws.items()},
        {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])},
        attributes,
    )


def _netcdf(result: Findings, folder: Path) -> bytes:
    """Return the bytes of posterior.nc.

    The file holds the whole result, JSON included, so that loading never combines files from
    different fits. `folder` is only named in an error message.
    """
    import xarray

    groups = {"posterior": _posterior(result)}
    for kind, curves in result._curves().items():
        arrays = {name: (f"{name}_index", array) for name, array in curves._asdict().items()}
        groups[CURVES + kind] = xarray.Dataset(arrays)
    if result._curve_draws:
        groups[CURVE_DRAWS] = xarray.Dataset(
            {
                name: ([f"{name}_{axis}" for axis in range(array.ndim)], array)
                for name, array in result._curve_draws.items()
            }
        )
    texts = {"result": to_json(result), "provenance": json.dumps(asdict(result.provenance))}
    # As bytes in a variable, because an attribute's size is limited.
    groups["jaxq"] = xarray.Dataset(
        {
            name: (f"{name}_byte", np.frombuffer(text.encode(), np.uint8))
            for name, text in texts.items()
        }
    )
    try:
        with tempfile.TemporaryDirectory() as scratch:
            draft = Path(scratch) / POSTERIOR
            xarray.DataTree.from_dict(groups).to_netcdf(draft, engine="h5netcdf")
            return draft.read_bytes()
    except OSError as error:
        raise unwritable(folder, error) from None


def _from_netcdf(path: Path) -> dict[str, Any]:
    import xarray

    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        groups = {
            group: {str(name): array.to_numpy() for name, array in node.data_vars.items()}
            for group, node in tree.children.items()
        }
    stored, provenance = (
        json.loads(groups["jaxq"][name].tobytes()) for name in ("result", "provenance")
    )
    _known_format(stored, path)
    curves = {
        kind: Curves(**groups[CURVES + kind])
        for kind in ("busy", "idle", "cycle", "customers", "count")
        if CURVES + kind in groups
    }
    rest = {"draws": groups["posterior"], "provenance": Provenance(**provenance)}
    return (
        stored_fields(stored)
        | rest
        | {"_curves": curves.copy, "_curve_draws": groups.get(CURVE_DRAWS, {})}
    )


def _known_format(stored: dict, path: Path) -> dict:
    """Return the stored data, or raise `InputError` if this version cannot read its format."""
    if stored["format"] != FORMAT:
        raise InputError(f"{path}: format {stored['format']!r} needs a later version of jaxq")
    return stored
