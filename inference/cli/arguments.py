"""Define and parse the command line. JAX is imported only once there is something to compute."""

import argparse
import atexit
import gc
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from ..common.errors import InputError
from ..common.garbage import collecting_seldom
from ..common.wording import printable
from ..reading.flags import add_reading_flags, number_or_word

BAD_INPUT, INTERRUPTED = 2, 130
NOISE_ON = ("edges", "lengths", "diameters")
MODEL = "in Kendall's notation (default: M/D/inf, or M/D/1/1 with a counter's fault)"
LAWS = ("busy", "idle", "cycle", "customers", "wait", "queue")
QUANTITY = "mean (default), variance, quantile:LEVEL or tail:LENGTH"
FILE = "a table of lengths, intervals, events or samples; - reads standard input"


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` for bad arguments, and does not exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `jaxq` command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a header's µ on an ASCII terminal
    # This spares the collection of all of JAX's objects when Python exits.
    atexit.register(gc.freeze)
    try:
        arguments = sys.argv[1:] if arguments is None else list(arguments)
        options = _parser().parse_args(_with_windows_attached(arguments))
        options.arguments = arguments
        with collecting_seldom():
            from . import commands

            return getattr(commands, options.command)(options)
    except InputError as error:
        print("jaxq:", printable(str(error)), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jaxq: interrupted", file=sys.stderr)
        return INTERRUPTED


def _with_windows_attached(arguments: list[str]) -> list[str]:
    """Join `--window` to a negative value such as -20:80, which argparse would take for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] == ["--window"] and re.match(r"-[\d.]", argument):
            argument = f"{joined.pop()}={argument}"
        joined.append(argument)
    return joined


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxq", description="Queue parameters from busy and idle periods.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxq {version('jaxq')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add_command in (
        _add_fit,
        _add_compare,
        _add_predict,
        _add_profile,
        _add_simulate,
        _add_sensitivity,
    ):
        add_command(commands)
    return parser


def _add_fit(commands: Any) -> None:
    command = _add_command(commands, "fit", "estimate a model's parameters from measured periods")
    command.epilog = "Exit status: 0 with a result, 1 if the fit did not converge, 2 for bad input."
    add = command.add_argument
    add("file", nargs="?", metavar="FILE", help=FILE)
    add("--model", help=MODEL)
    add("--each", action="store_true", help="fit each --group by itself, and write a row for each")
    add("--share", metavar="NAME,NAME", help="with --each: parameters common to all records")
    add("--cluster", type=_cluster, metavar="HOST:PORT,N,K", help="with --each: be process K of N")
    for kind in ("busy", "idle"):
        add(
            f"--{kind}-summary",
            type=_summary,
            metavar="MEAN,VARIANCE,COUNT",
            help="in place of FILE",
        )
    _add_fit_options(command, "write the result, the posterior and an HTML report there")


def _add_compare(commands: Any) -> None:
    command = _add_command(commands, "compare", "rank models by how well they predict the periods")
    add = command.add_argument
    add("file", metavar="FILE", help=FILE)
    add(
        "--model",
        action="append",
        help="once for each, such as 'M/M/1, batch 2' (default for a counter: its kinds)",
    )
    _add_fit_options(command, "write comparison.json there")


def _add_fit_options(command: argparse.ArgumentParser, out: str) -> None:
    """Add the flags that `fit` and `compare` share. `out` is the help text of `--out`."""
    add = command.add_argument
    add("--method", help="nuts, map, svi, moments or simulation (default: one that applies)")
    add("--fix", action="append", default=[], metavar="NAME=VALUE", help="hold a parameter fixed")
    add("--prior", action="append", default=[], metavar="NAME=LAW", help="as in 'rate=Gamma(2, 4)'")
    add("--vary", metavar="NAME", help="let one parameter differ between the --group records")
    add("--populations", type=int, metavar="K", help="with --vary: the number of species")
    add(
        "--trend",
        action="append",
        metavar="SHAPE",
        help="of the rate: linear, smooth or periodic:PERIOD, as in periodic:24h; may be repeated",
    )
    _add_shape(command)
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--out", type=Path, metavar="DIR", help=out)
    add = command.add_argument_group("how the periods were measured").add_argument
    add("--noise", type=number_or_word, metavar="SD", help="Gaussian noise: its sd, 0 or 'fit'")
    add(
        "--noise-on",
        choices=NOISE_ON,
        help="default: as the short gaps show, or else edges if the file has starts and ends",
    )
    add("--step", type=float, metavar="H", help="the rounding step, or 0 (default: detect)")
    add(
        "--sampled",
        type=float,
        metavar="DT",
        help="lengths are runs of samples or pixels DT apart (default: as a trace shows)",
    )
    add("--window", metavar="LOW:HIGH", help="the stretch in which each record was observed")
    add(
        "--min-idle",
        type=number_or_word,
        metavar="X",
        help="shorter gaps go unseen, and join two blobs (default: auto, from the short gaps)",
    )
    add("--min-busy", type=float, metavar="X", help="shorter busy periods go unrecorded")
    add(
        "--short-busy",
        choices=("merge", "drop"),
        help="whether those join the idle periods beside them (default: detect)",
    )
    add("--min-cycle", type=float, metavar="X", help="use only a counter's longer cycles")
    add("--max-cycle", type=float, metavar="X", help="longer cycles hold blind spells")
    add("--keep-outliers", action="store_true", help="keep rows that lie far from all the others")
    add_reading_flags(command)


def _add_command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    command.set_defaults(command=name)
    return command


def _add_predict(commands: Any) -> None:
    purpose = "predict a mean, quantile or tail from a saved fit, at its own or changed values"
    add = _add_command(commands, "predict", purpose).add_argument
    add("result", type=Path, metavar="RESULT", help="the folder of jaxq fit --out")
    add("--law", choices=LAWS, help="default: wait, or busy where nobody waits")
    add("--quantity", default="mean", help=QUANTITY)
    add("--scale", action="append", default=[], metavar="NAME=FACTOR", help="as in rate=1.2")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter, servers or a covariate",
    )
    add("--seed", type=_seed, default=0, help="default: %(default)s")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--out", type=Path, metavar="DIR", help="write prediction.json and prediction.png there")


def _add_profile(commands: Any) -> None:
    command = _add_command(commands, "profile", "write the grey levels along tracks in a picture")
    add = command.add_argument
    add("picture", type=Path, metavar="PICTURE", help="a PNG, TIFF or JPEG file")
    add(
        "--track",
        action="append",
        required=True,
        metavar="X,Y,X,Y[,X,Y]",
        help="rough points of a line or an arc, in pixels from the top left; may be repeated",
    )
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="a CSV file, beside which a figure is written (default: standard output)",
    )


def _add_simulate(commands: Any) -> None:
    command = _add_command(commands, "simulate", "write a CSV file of simulated periods")
    add = _add_model(command)
    add("--periods", type=int, default=1000, metavar="N", help="default: %(default)s")
    add("--noise", type=float, default=0, metavar="SD", help="add Gaussian noise to each length")
    add("--step", type=float, default=0, metavar="H", help="round each length to this step")
    add("--out", type=Path, metavar="FILE", help="default: standard output")
    add("--noise-on", choices=NOISE_ON, help="edges: write noisy starts and ends")
    add("--sampled", type=float, default=0, metavar="DT", help="see the state only every DT")
    add("--min-idle", type=float, default=0, metavar="X", help="close the gaps below X")
    add("--recorded", action="store_true", help="write the times at which busy periods start")
    add("--cycle", action="store_true", help="write the times between those starts")
    add(
        "--binned",
        type=float,
        nargs="?",
        const=0.0,
        metavar="WIDTH",
        help="write their number in --periods bins (default width: 10 / rate)",
    )
    add("--live", action="store_true", help="with --binned: also write each bin's live time")
    add("--window", metavar="LOW:HIGH", help="write many records, each seen in this stretch")
    add(
        "--cut",
        choices=("keep", "drop"),
        default="drop",
        help="a blob that a window cuts (default: %(default)s)",
    )
    add(
        "--trend",
        action="append",
        metavar="SHAPE",
        help="linear, periodic:PERIOD or smooth; --set rate_slope, _amplitude or _roughness",
    )
    add(
        "--covariate",
        metavar="NAME",
        help="write records that differ in it; --set rate_effect_NAME",
    )


def _add_sensitivity(commands: Any) -> None:
    purpose = "show how a mean, quantile or tail probability moves with each parameter"
    command = _add_command(commands, "sensitivity", purpose)
    add = _add_model(command)
    add("--law", choices=LAWS, default="busy", help="default: %(default)s")
    add("--quantity", default="mean", help=QUANTITY)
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
    """Add the flags that give a model and its values, and return the command's `add_argument`."""
    add = command.add_argument
    add("--model", help=MODEL)
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="once for each parameter")
    _add_shape(command)
    return add


def _add_shape(command: argparse.ArgumentParser) -> None:
    """Add the flags that change a model's structure, and `--seed`."""
    add = command.add_argument
    add("--order", type=int, default=1, metavar="N", help="count only periods that serve N or more")
    add("--batch", metavar="R|geometric", help="batches of up to R, with chances phi_1 ... phi_R")
    add("--warmup", metavar="M|D|Gamma", help="the law of a warm-up")
    add("--afterpulses", action="store_true", help="a counter's pulse may cause another")
    add("--recovery", action="store_true", help="a counter regains its efficiency slowly")
    add("--extending", action="store_true", help="a lost event sometimes restarts the dead time")
    add("--seed", type=_seed, default=0, help="default: %(default)s")


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 to 2^32 - 1, got {text!r}")
    return int(text)


def _summary(text: str) -> tuple[float, ...]:
    try:
        mean, variance, count = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"takes MEAN,VARIANCE,COUNT, got {text!r}") from None
    return mean, variance, count


def _cluster(text: str) -> tuple[str, int, int]:
    match = re.fullmatch(r"(.+:\d+),(\d+),(\d+)", text)
    if not match or int(match[3]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"takes HOST:PORT,PROCESSES,INDEX from 0, got {text!r}")
    return match[1], int(match[2]), int(match[3])
