"""The `jaxq` command. JAX is imported only once there is something to compute."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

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
    for add_command in (_add_fit, _add_simulate, _add_sensitivity):
        add_command(commands)
    return parser


def _add_fit(commands: Any) -> None:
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


def _add_simulate(commands: Any) -> None:
    purpose = "write a CSV file of simulated periods"
    command = commands.add_parser("simulate", help=purpose, description=purpose, allow_abbrev=False)
    command.set_defaults(run=_simulate)
    add = _add_model(command)
    add("--periods", type=int, default=1000, metavar="N", help="default: %(default)s")
    add("--noise", type=float, default=0, metavar="SD", help="add Gaussian noise to each length")
    add("--step", type=float, default=0, metavar="H", help="round each length to this step")
    add("--out", type=Path, metavar="FILE", help="default: standard output")


def _add_sensitivity(commands: Any) -> None:
    purpose = "show how a mean, quantile or tail probability moves with each parameter"
    command = commands.add_parser(
        "sensitivity", help=purpose, description=purpose, allow_abbrev=False
    )
    command.set_defaults(run=_sensitivity)
    add = _add_model(command)
    laws = ("busy", "idle", "cycle", "customers", "wait", "queue")
    add("--law", choices=laws, default="busy", help="default: %(default)s")
    add(
        "--quantity", default="mean", help="mean (default), variance, quantile:LEVEL or tail:LENGTH"
    )
    add("--grid", metavar="NAME=LOW:HIGH[:POINTS]", help="vary one parameter")
    add(
        "--periods",
        type=int,
        default=200_000,
        metavar="N",
        help="to simulate if there is no formula",
    )
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--out", type=Path, metavar="DIR", help="write sensitivity.json and sensitivity.png there")


def _add_model(command: argparse.ArgumentParser) -> Any:
    add = command.add_argument
    add("--model", default="M/D/inf", help="in Kendall's notation (default: %(default)s)")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="once for each parameter")
    add("--order", type=int, default=1, metavar="N", help="count only periods that serve N or more")
    add("--batch", metavar="R|geometric", help="batches of up to R, with chances phi_1 ... phi_R")
    add("--warmup", metavar="M|D|Gamma", help="the law of a warm-up")
    add("--seed", type=_seed, default=0, help="default: %(default)s")
    return add


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 to 2^32 - 1, got {text!r}")
    return int(text)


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


def _simulate(options: argparse.Namespace) -> int:
    from .kendall import Kendall
    from .report.files import check_writable, write_files
    from .simulating import simulate_file

    model = Kendall.parse(options.model, options.order, options.batch, options.warmup)
    values, path = model.values(_assignments("--set", options.set)), options.out
    if path:
        path = path / "simulated.csv" if path.is_dir() else path
        check_writable(path.parent)
    made = simulate_file(model, values, options.periods, options.seed, options.noise, options.step)
    for warning in made.warnings:
        print("jaxq: warning:", warning, file=sys.stderr)
    if path:
        write_files(path.parent, {path.name: made.text.encode()})
    _show(f"Wrote {options.periods:,} simulated periods to {path}" if path else made.text[:-1])
    return RESULT


def _sensitivity(options: argparse.Namespace) -> int:
    from .kendall import Kendall
    from .report.files import check_writable, png, to_json, write_files
    from .report.study import draw_study, render_study
    from .studying import study

    model = Kendall.parse(options.model, options.order, options.batch, options.warmup)
    texts = _assignments("--set", options.set)
    if options.out:
        check_writable(options.out)
    found = study(
        model, texts, options.grid, options.law, options.quantity, options.periods, options.seed
    )
    _show(to_json(found) if options.json else render_study(found))
    if options.out:
        text, picture = (to_json(found) + "\n").encode(), png(draw_study(found))
        written = write_files(options.out, {"sensitivity.json": text, "sensitivity.png": picture})
        if not options.json:
            _show(f"Wrote {' and '.join(map(str, written))}")
    return UNTRUSTED if found.warnings else RESULT


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # such as `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
