"""Fit situations that are drawn at random, as a user would meet them, and score the results.

    python benchmarks/trials.py FIRST_SEED COUNT [WORKERS]

Each trial runs `jaxq fit --method map` on a file from `situations.py`. Where a warning names a flag
or a method, the trial follows that advice and scores the second fit too. A trial that is not
plainly right is printed with its seed, and `trials.py SEED 1` shows it whole.
"""

import contextlib
import io
import json
import multiprocessing
import re
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from situations import draw

MAX_SDS = 4  # an estimate that is further from the truth is wrong
STALLED = 300  # seconds, for a fit and any second one
TRIALS_PER_PROCESS = 12  # since compiled programs pile up in its memory
RIGHT, WARNED, REFUSED = "right", "wrong, with a warning", "refused with a cause"
FAILURES = SILENT, TRACEBACK, STALL = "silently wrong", "traceback", "stalled"
# `--keep-outliers` is no remedy, and only undoes one.
ADVICE = re.compile(
    r"--(?:min-idle|min-busy|max-cycle|sampled) [\d.e+-]*\d|--trend smooth"
    r"|--window LOW:HIGH|--clock \w+|(?<=give )--recorded|--noise\b(?!-)|method (?:nuts|simulation)"
    r"|--afterpulses|--recovery|--extending|--vary rate|--noise-on edges"
)
# This advice has a condition, and no situation with a recovery has jitter too.
IF_JITTER = "If the tags may jitter so much, give --noise fit in place of --recovery."
STANDING = ("A paralysable counter records", "If the rate itself varies")
# The data may be right and yet too few to fix a parameter. These warnings are counted apart.
UNFIXED = ("The data cannot fix", "Another mode fits")


class Score(NamedTuple):
    outcome: str
    sds: float = 0.0  # of the estimate that is furthest from its truth
    messages: tuple = ()

    @property
    def doubts(self):
        """The messages, but for those that every such counter rightly gets."""
        return [one for one in self.messages if not one.startswith(STANDING)]


class Trial(NamedTuple):
    seed: int
    traits: str
    is_blemished: bool
    first: Score
    advice: str = ""
    second: Score | None = None
    seconds: float = 0.0

    @property
    def has_failed(self):
        """Whether it was silently wrong, crashed or stalled, or its advice was refused."""
        is_refused = (
            self.second and self.second.outcome == REFUSED and self.first.outcome != REFUSED
        )
        return is_refused or any(
            own and own.outcome in FAILURES for own in (self.first, self.second)
        )

    def __str__(self):
        lines = [f"{self.seed}: {self.traits} ({self.seconds:.0f} s)"]
        for heading, own in (("", self.first), (f"with {self.advice}: ", self.second)):
            if own:
                lines.append(f"  {heading}{own.outcome} ({own.sds:.1f} sd)")
                lines += [f"    {message}" for message in own.messages]
        return "\n".join(lines)


def run_trial(seed, shows=False):
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        case, path = draw(seed, folder)
        command = ["fit", str(path), "--method", "map", *case.flags]
        first, second = _score(case, command, shows), None
        if advice := _advice(case, first.messages):
            second = _score(case, [*command, *advice.split()], shows)
    seconds = time.perf_counter() - start
    return Trial(seed, ", ".join(case.traits), case.is_blemished, first, advice, second, seconds)


def _score(case, command, shows):
    from jaxq.inference.cli import main

    if shows:
        print("jaxq", *command, f"\nTruth: {case.truth}")
        main(command)
    output, errors = io.StringIO(), io.StringIO()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            status = main([*command, "--json"])
    except Exception:
        return Score(TRACEBACK, messages=(traceback.format_exc(-3),))
    if status == 2:
        return Score(REFUSED, messages=(errors.getvalue().strip(),))
    result = json.loads(output.getvalue())
    # An exact value is known only to the digits of the file. Noise too small to see may be absent.
    sds = max(
        abs(found["estimate"] - truth) / (found["sd"] + 1e-7 * abs(truth))
        for name, truth in case.truth.items()
        if (found := result["parameters"].get(name))
    )
    score = Score(RIGHT, sds, tuple(result["warnings"]))
    return score if sds <= MAX_SDS else score._replace(outcome=WARNED if score.doubts else SILENT)


def _advice(case, messages):
    """Return the flags that the first advice asks for."""
    if not (found := ADVICE.search(" ".join(messages).replace(IF_JITTER, ""))):
        return ""
    window = case.window or f"0:{case.span / len(case.records):.9g}"
    flags = found[0].replace("LOW:HIGH", window).replace("method", "--method")
    return "--noise fit" if flags == "--noise" else flags


def in_processes(seeds):
    """Yield the trials of these seeds, from processes that can be stopped if one stalls."""
    seeds, context = iter(seeds), multiprocessing.get_context("spawn")
    while True:
        with context.Pool(1) as pool:
            for _ in range(TRIALS_PER_PROCESS):
                if (seed := next(seeds, None)) is None:
                    return
                try:
                    yield pool.apply_async(run_trial, [seed]).get(STALLED)
                except multiprocessing.TimeoutError:
                    with tempfile.TemporaryDirectory() as folder:
                        case = draw(seed, folder)[0]
                    traits = ", ".join(case.traits)
                    yield Trial(seed, traits, case.is_blemished, Score(STALL), seconds=STALLED)
                    break


def summary(trials):
    clean = [one for one in trials if not one.is_blemished]
    columns = {
        "No blemish": [one.first for one in clean],
        "Blemished": [one.first for one in trials if one.is_blemished],
        "After advice": [one.second for one in trials if one.second],
    }
    counts = [Counter(one.outcome for one in own) for own in columns.values()]
    lines = [f"| Outcome | {' | '.join(columns)} |", "|---|---|---|---|"]
    for outcome in (RIGHT, WARNED, REFUSED, *FAILURES):
        lines.append(f"| {outcome.capitalize()} | {' | '.join(str(n[outcome]) for n in counts)} |")
    warned = [one.first.doubts for one in clean if one.first.outcome == RIGHT and one.first.doubts]
    unfixed = sum(all(doubt.startswith(UNFIXED) for doubt in doubts) for doubts in warned)
    lines.append(
        f"\nOf {len(clean)} with no blemish, {len(warned) - unfixed} were right but got a needless "
        f"warning, and {unfixed} were right but told that the data cannot fix a parameter."
    )
    lines.append(f"The slowest trial took {max(one.seconds for one in trials):.0f} s.")
    return "\n".join(lines)


def main(first, count, workers=2):
    if count == 1:
        return print(run_trial(first, shows=True))
    seeds, trials = iter(range(first, first + count)), []

    def work(_):
        for trial in in_processes(seeds):
            trials.append(trial)
            if trial.has_failed or trial.first.outcome != RIGHT or trial.first.doubts:
                print(trial, flush=True)

    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(work, range(workers)))
    print(summary(trials))
    return any(trial.has_failed for trial in trials)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
