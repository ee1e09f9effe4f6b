"""Make the few predictions that the HTML report shows for a queue with a waiting line."""

import contextlib

from ...common.errors import InputError
from ..findings import Findings
from ..predictive import model_of
from ..report.text import digits, with_unit
from .predict import predict
from .scenario import scenario_of

MORE_LOAD = 1.2  # the factor on the rate in the case "a fifth more arrivals"


def what_if(result: Findings) -> list[list[str]]:
    """Return a table of loads and mean waits, or no rows if nobody waits or prediction fails."""
    family, rows = getattr(result, "_family", None), []
    with contextlib.suppress(InputError):
        if not (servers := model_of(result, family).line_servers) or result.unidentified:
            return []
        more, added = {"rate": MORE_LOAD}, {"servers": servers + 1}
        cases = {
            "as fitted": (None, None),
            "a fifth more arrivals": (more, None),
            "the same, with one more server": (more, added),
        }
        for name, changes in cases.items():
            loads = scenario_of(result, family, *changes).loads
            wait = predict(
                result, family, lambda queue: queue.waiting_time().mean, *changes, 0, is_brief=True
            )
            value, low, high = (
                digits(number, wait) for number in (wait.estimate, wait.low, wait.high)
            )
            load = sorted(loads.tolist())[loads.size // 2]
            rows.append([name, f"{load:.2f}", value, f"{low} to {high}", f"{wait.unstable:.0%}"])
    heading = ["case", "load", with_unit("mean wait", result.unit), "95% interval", "unstable"]
    return [heading, *rows] if rows else []
