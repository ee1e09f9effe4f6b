"""The `jaxq` command. JAX is imported only once there is something to compute."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from .errors import InputError

RESULT, UNTRUSTED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a header's µ on an ASCII terminal
    try:
        options = _parser().parse_args(arguments)
        return options.run(options)
    except InputError as error:
        print("jaxq:", " ".join(str(error).splitlines()), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jaxq: interrupted", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxq", description="Queue parameters from busy and idle periods.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxq {version('jaxq')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    fit = commands.add_parser(
        "fit",
        help="estimate a model's parameters from a file of lengths",
        description="Estimate a model's parameters from measured lengths.",
        epilog="Exit status: 0 with a result, 1 if the fit did not converge, 2 for bad input.",
        allow_abbrev=False,
    )
    fit.set_defaults(run=_fit)
    add = fit.add_argument
    add(
        "file",
        metavar="FILE",
        help="CSV with a busy or blob column, an idle or gap column, or both",
    )
    add("--model", default="M/D/inf", help="in Kendall's notation (default: %(default)s)")
    add("--method", default="nuts", help="nuts (default), or map for a quick answer")
    add("--fix", action="append", default=[], metavar="NAME=VALUE", help="hold a parameter fixed")
    add(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=LAW",
        help="such as 'rate=Gamma(2, 4)'",
    )
    add(
        "--noise",
        type=_noise,
        metavar="SD",
        help="Gaussian noise: its sd, 0 or 'fit' (default: detect)",
    )
    add("--step", type=float, metavar="H", help="the rounding step, or 0 (default: detect)")
    add("--seed", type=int, default=0, help="of the sampler (default: %(default)s)")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--out", type=Path, metavar="DIR", help="write result.json and fit.png there")
    return parser


def _noise(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _assignments(flag: str, texts: list[str]) -> dict:
    pairs = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise InputError(f"{flag} takes a name, '=' and a value, got {text!r}")
        if name in pairs:
            raise InputError(f"{flag} names {name} twice")
        pairs[name] = value
    return pairs


def _fit(options: argparse.Namespace) -> int:
    from .reading.lengths import read_periods
    from .report.files import check_writable, to_json, write_result

    fixed, priors = _assignments("--fix", options.fix), _assignments("--prior", options.prior)
    periods = read_periods(options.file)
    if options.out:
        check_writable(options.out)

    from .fitting import fit

    result = fit(
        periods,
        options.model,
        method=options.method,
        fixed=fixed,
        priors=priors,
        noise=options.noise,
        step=options.step,
        seed=options.seed,
        progress=sys.stderr.isatty(),
    )
    # The result is shown first, so that a failure to save it does not lose it.
    _show(to_json(result) if options.json else str(result))
    if options.out:
        written = write_result(result, options.out)
        if not options.json:
            _show(f"Wrote {' and '.join(map(str, written))}")
    return RESULT if result.converged else UNTRUSTED


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
