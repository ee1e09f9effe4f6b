"""Carry out each command from its parsed arguments, and return its exit status."""

import contextlib
import ipaddress
import os
import shlex
import socket
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..common.files import check_writable, png, to_json, write_files
from ..common.wording import counted, printable
from ..periods import KINDS, Periods
from ..periods.summaries import Summary
from ..reading.flags import reading_keywords
from ..reading.read import read_periods

RESULT, UNTRUSTED = 0, 1  # exit statuses
# Any of these options implies that the file holds a counter's recorded events.
OF_COUNTERS = ("afterpulses", "recovery", "extending", "min_cycle", "max_cycle")
FIT_KEYWORDS = (
    "method", "seed", "order", "batch", "warmup", "noise", "step", "min_idle", "min_busy",
    "short_busy", "vary", "noise_on", "sampled", "window", "trend", "keep_outliers",
    "populations", "afterpulses", "recovery", "extending", "min_cycle", "max_cycle",
)  # fmt: skip


def fit(options: Namespace) -> int:
    keywords, periods = _prepare(options)
    if options.each:
        return _fit_each(options, periods, keywords)
    if options.cluster:
        raise InputError("--cluster shares out the records of --each")
    if options.share:
        raise InputError("--share needs --each; without it, the records share all parameters")
    from .. import fitting
    from ..results.report.store import save_result

    result = fitting.fit(periods, _family(options), **keywords)
    # The result is shown first, so that a failure to save it does not lose it.
    _show(to_json(result) if options.json else str(result))
    if options.out:
        origin = replace(result.provenance, command=shlex.join(["jaxq", *options.arguments]))
        _tell(options, save_result(replace(result, provenance=origin), options.out))
    return RESULT if result.converged else UNTRUSTED


def compare(options: Namespace) -> int:
    keywords, periods = _prepare(options)
    from .. import comparing

    comparison = comparing.compare(periods, options.model, **keywords)
    _show(to_json(comparison) if options.json else str(comparison))
    if options.out:
        _tell(options, write_files(options.out, {"comparison.json": _json_file(comparison)}))
    return RESULT if comparison.ranking[0].converged else UNTRUSTED


def predict(options: Namespace) -> int:
    from .predicting import predict_saved

    scale, given = _assignments("--scale", options.scale), _assignments("--set", options.set)
    if options.out:
        check_writable(options.out)
    _keep_compilations()
    prediction = predict_saved(
        options.result, options.law, options.quantity, scale, given, options.seed
    )
    _show(to_json(prediction) if options.json else str(prediction))
    if options.out:
        files = {"prediction.json": _json_file(prediction)}
        if prediction.curve or prediction.elasticities:
            files["prediction.png"] = png(prediction.plot())
        _tell(options, write_files(options.out, files))
    return RESULT


def profile(options: Namespace) -> int:
    from .profiling import profile_of

    path = options.out and (options.out / "profile.csv" if options.out.is_dir() else options.out)
    if path:
        check_writable(path.parent)
    profiled = profile_of(options.picture, options.track, path)
    if path:
        write_files(path.parent, profiled.files)
    for note in profiled.notes:
        print(printable(note), file=sys.stdout if path else sys.stderr)
    if not path:
        _show(profiled.table[:-1])
    return RESULT


def simulate(options: Namespace) -> int:
    from .simulating import simulate_file

    model, path = _kendall(options), options.out
    texts = _assignments("--set", options.set)
    if path:
        path = path / "simulated.csv" if path.is_dir() else path
        check_writable(path.parent)
    made = simulate_file(model, texts, options)
    for warning in made.warnings:
        print("jaxq: warning:", warning, file=sys.stderr)
    if path:
        write_files(path.parent, {path.name: made.text.encode()})
    _show(
        f"Wrote {counted(made.rows, f'simulated {made.noun}')} to {path}"
        if path
        else made.text[:-1]
    )
    return RESULT


def sensitivity(options: Namespace) -> int:
    from .study_report import draw_study, render_study
    from .studying import study

    model, texts = _kendall(options), _assignments("--set", options.set)
    if options.out:
        check_writable(options.out)
    studied = study(
        model, texts, options.grid, options.law, options.quantity, options.periods, options.seed
    )
    _show(to_json(studied) if options.json else render_study(studied))
    if options.out:
        files = {
            "sensitivity.json": _json_file(studied),
            "sensitivity.png": png(draw_study(studied)),
        }
        _tell(options, write_files(options.out, files))
    return UNTRUSTED if studied.warnings else RESULT


def _fit_each(options: Namespace, periods: Periods, keywords: dict[str, Any]) -> int:
    """Run `jaxq fit --each`. In a cluster, only the first process prints and writes."""
    import jax

    from ..fitting_many import fit_many
    from ..results.report.records import json_lines

    unfinished = options.out and options.out / "unfinished"
    with _in_cluster(*options.cluster) if options.cluster else contextlib.nullcontext():
        results = fit_many(
            periods, _family(options), checkpoint=unfinished, share=options.share, **keywords
        )
    if jax.process_index() == 0:
        lines = json_lines(results._own_labels(), results)
        as_json = "\n".join(lines) if options.out or options.json else ""
        table = results._table(" ".join(options.group))
        as_csv = table.to_csv() if options.out or not options.json else ""
        for note in periods.notes:
            print("jaxq:", printable(note), file=sys.stderr)
        figures = _check_threshold(options, periods, keywords)
        _show(as_json if options.json else as_csv[:-1])
        if options.out:
            files = {"results.csv": as_csv.encode(), "results.json": f"{as_json}\n".encode()}
            write_files(options.out, files | figures | {"records.png": png(table.plot())})
            # Delete only this run's checkpoints, since another run may use the same folder.
            for path in results._checkpoints:
                path.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                unfinished.rmdir()
    return RESULT if any(result.converged for result in results) else UNTRUSTED


def _check_threshold(options: Namespace, periods: Periods, keywords: dict[str, Any]) -> dict:
    """Fit all records together, and print how that rate depends on the trace's threshold.

    Return the figure as {file name: PNG bytes}, or {} if no other thresholds were fitted.
    """
    if not (periods.cut and periods.cut.others):
        return {}
    from ..fitting import fit
    from ..results.report.bands import draw_thresholds
    from ..results.report.figure import draw_alone

    keywords = keywords | {"method": "map", "trend": None}
    try:
        pooled = fit(periods, _family(options), **keywords)
    except InputError:
        return {}
    if not pooled.threshold_curve:
        return {}
    remarks = pooled.assumptions if pooled.measurement["has_plateau"] else pooled.warnings
    print("jaxq:", remarks[-1], file=sys.stderr)
    return {"plateau.png": png(draw_alone(draw_thresholds, pooled))}


@contextlib.contextmanager
def _in_cluster(address: str, count: int, index: int) -> Iterator[None]:
    """Join a JAX cluster as process `index` of `count`.

    Within the context, standard output goes to standard error, since JAX's communication between
    processes logs there.
    """
    import jax

    output = os.dup(1)
    os.dup2(2, 1)
    try:
        jax.distributed.initialize(
            address,
            count,
            index,
            coordinator_bind_address=_bind_address(address),
            cluster_detection_method="deactivate",
        )
        yield
    finally:
        os.dup2(output, 1)
        os.close(output)


def _bind_address(address: str) -> str:
    """Return where the coordinator listens.

    Debian maps a machine's own name to a loopback address, which no other machine can reach. The
    coordinator then listens on all interfaces, unless the user has asked for the loopback.
    """
    host, _, port = address.rpartition(":")
    with contextlib.suppress(OSError):
        is_named = host != "localhost" and (resolved := socket.gethostbyname(host)) != host
        if is_named and ipaddress.ip_address(resolved).is_loopback:
            return f"[::]:{port}"
    return address


def _prepare(options: Namespace) -> tuple[dict[str, Any], Periods]:
    """Return the fit's keywords and data. All quick checks happen here, before anything slow."""
    keywords = {name: getattr(options, name) for name in FIT_KEYWORDS}
    keywords["fixed"] = _assignments("--fix", options.fix)
    keywords["priors"] = _assignments("--prior", options.prior)
    keywords["progress"] = sys.stderr.isatty()
    given = {kind: getattr(options, f"{kind}_summary", None) for kind in KINDS}
    summaries: dict[str, Any] = {
        kind: Summary(*numbers) for kind, numbers in given.items() if numbers
    }
    if bool(summaries) == bool(options.file):
        raise InputError("one FILE is required, or else --busy-summary or --idle-summary")
    if summaries:
        periods = Periods(**summaries, unit=options.unit)
    else:
        if any(getattr(options, name) for name in OF_COUNTERS):
            options.recorded = True
        periods = read_periods(options.file, **reading_keywords(options))
    if options.out:
        check_writable(options.out)
    # Draw the thresholded trace before fitting, since a bad threshold may make the fit fail.
    if options.out and periods.cut:
        write_files(options.out, {"threshold.png": png(periods.cut.plot())})
        print(f"jaxq: {options.out / 'threshold.png'} shows the cut", file=sys.stderr)
    _keep_compilations()
    return keywords, periods


def _family(options: Namespace) -> str:
    from ..data.options import DEFAULT_MODEL

    return options.model or DEFAULT_MODEL


def _kendall(options: Namespace) -> Any:
    """Return the model that the flags of `simulate` or `sensitivity` describe."""
    from ..data.options import kendall_model

    _keep_compilations()
    given = vars(options)
    if any(text.startswith("slow_afterpulse") for text in options.set):
        given = given | {"afterpulses": 2}
    return kendall_model(_family(options), given)


def _keep_compilations() -> None:
    from ..runtime.cache import keep_compilations

    keep_compilations()


def _assignments(flag: str, texts: list[str]) -> dict:
    """Parse the NAME=VALUE texts of a repeated flag into a dictionary of texts."""
    pairs = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{flag} takes a name, '=' and a value, got {text!r}")
        if name in pairs:
            raise InputError(f"{flag} names {name} twice")
        pairs[name] = value
    return pairs


def _json_file(result: Any) -> bytes:
    return (to_json(result) + "\n").encode()


def _tell(options: Namespace, written: list[Path]) -> None:
    """Say which files were written, unless the output must be JSON alone."""
    if not options.json:
        _show(f"Wrote {', '.join(path.name for path in written)} in {options.out}")


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
