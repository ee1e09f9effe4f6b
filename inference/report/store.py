"""Saving and loading a result. docs/reference/results.md describes the files."""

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

from ..errors import InputError
from ..result import FORMAT, FitResult, Provenance, from_dict
from .files import check_writable, png, to_json, unwritable, write_files
from .page import report_html

if TYPE_CHECKING:
    import xarray

RESULT, POSTERIOR = "result.json", "posterior.nc"
CURVES = "curves_"


def save_result(result: FitResult, folder: str | os.PathLike[str]) -> list[Path]:
    check_writable(folder := Path(folder))
    if not result.provenance.versions:
        versions = {name: version(name) for name in ("jaxq", "jax", "numpyro", "numpy")}
        versions["Python"] = platform.python_version()
        result = replace(result, provenance=replace(result.provenance, versions=versions))
    files = {
        POSTERIOR: _netcdf(result, folder),
        "report.html": report_html(result).encode(errors="replace"),
        "fit.png": png(result.plot()),
        RESULT: (to_json(result) + "\n").encode(),
    }
    return write_files(folder, files)


def load_result(path: str | os.PathLike[str]) -> FitResult:
    """A saved result, from its folder or from one of its files. A lone JSON file has no draws."""
    path = Path(path)
    if path.is_dir():
        path = path / (POSTERIOR if (path / POSTERIOR).exists() else RESULT)
    try:
        if path.suffix == ".nc":
            return _from_netcdf(path)
        stored = _known_format(json.loads(path.read_bytes()), path)
        if path.name == RESULT and (beside := path.with_name(POSTERIOR)).exists():
            whole = _from_netcdf(beside)
            if whole.to_dict() == from_dict(stored).to_dict():
                return whole
        return from_dict(stored)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: not a saved fit, or damaged ({error!r})") from None


def to_arviz(result: FitResult) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # it announces its next version
        import arviz
    import xarray

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=_posterior(result))
    return xarray.DataTree.from_dict({"posterior": _posterior(result)})


def _posterior(result: FitResult) -> "xarray.Dataset":
    import xarray

    shape = next(iter(result.draws.values())).shape if result.draws else (0, 0)
    return xarray.Dataset(
        {name: (("chain", "draw"), draws) for name, draws in result.draws.items()},
        {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])},
        {"inference_library": "jaxq"},
    )


def _netcdf(result: FitResult, folder: Path) -> bytes:
    """It holds the whole result, so that no mix of old and new files can mislead."""
    import xarray

    groups = {"posterior": _posterior(result)}
    for kind, curves in result._curves().items():
        arrays = {name: (f"{name}_index", array) for name, array in curves._asdict().items()}
        groups[CURVES + kind] = xarray.Dataset(arrays)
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


def _from_netcdf(path: Path) -> FitResult:
    import xarray

    from .curves import Curves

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
        for kind in ("busy", "idle", "customers")
        if CURVES + kind in groups
    }
    return from_dict(
        stored, draws=groups["posterior"], provenance=Provenance(**provenance), _curves=curves.copy
    )


def _known_format(stored: dict, path: Path) -> dict:
    if stored["format"] != FORMAT:
        raise InputError(f"{path}: format {stored['format']!r} needs a later version of jaxq")
    return stored
