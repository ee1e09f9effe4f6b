"""The density and diameter of bubbles, from the blobs and gaps of a simulated track."""

import argparse
from pathlib import Path

import numpy as np

from jaxq.inference import FitResult, fit, load_result, read_periods

# Bubbles per µm, their diameter in µm, and the sd of the measuring error in µm.
TRUTH = {"rate": 0.04, "duration": 30.0, "noise": 2.0}
STEP = 0.5
BUBBLES = 5000


def write_sample(path: Path) -> None:
    # NumPy promises that this generator's stream never changes.
    rng = np.random.RandomState(1)
    centres = np.cumsum(rng.exponential(1 / TRUTH["rate"], BUBBLES))
    last = np.flatnonzero(np.diff(centres) > TRUTH["duration"])
    blobs = centres[last[1:]] - centres[last[:-1] + 1] + TRUTH["duration"]
    gaps = centres[last[1:] + 1] - centres[last[1:]] - TRUTH["duration"]
    lengths = np.column_stack([blobs, gaps]) + rng.normal(0, TRUTH["noise"], (blobs.size, 2))
    rows = [f"{blob:.1f},{gap:.1f}" for blob, gap in STEP * np.round(lengths.clip(0) / STEP)]
    head = ["# Simulated by track_chamber.py; not a measurement", "blob (µm),gap (µm)"]
    path.write_text("\n".join(head + rows) + "\n", encoding="utf-8", newline="\n")


def compare(result: FitResult) -> None:
    print("\nThe sample is simulated, so the truth is known:")
    for name, one in result.parameters.items():
        print(f"{name:9} true {TRUTH[name]:<5g} fitted {one.estimate:.4g} ± {one.sd:.2g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", nargs="?", default="track_chamber.png")
    parser.add_argument("--write", type=Path, metavar="CSV", help="only make the sample")
    parser.add_argument("--compare", metavar="DIR", help="only set a saved fit beside the truth")
    options = parser.parse_args()
    if options.write:
        write_sample(options.write)
    elif options.compare:
        compare(load_result(options.compare))
    else:
        print(result := fit(read_periods(Path(__file__).with_suffix(".csv"))))
        compare(result)
        result.plot().savefig(options.figure)
