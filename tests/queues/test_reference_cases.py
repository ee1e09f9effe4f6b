"""Values from 40-digit series, transform inversion and extrapolated quadrature."""

import json
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import jaxq

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())


def argument(value):
    if isinstance(value, list) and isinstance(value[0], str):
        return getattr(dist, value[0])(*value[1:])
    return value


def evaluate(subject, quantity, arguments):
    if quantity == "moment":
        return [subject.moment(order) for order in arguments]
    if quantity in ("pdf", "pmf"):
        return np.exp(subject.log_prob(np.array(arguments)))
    return getattr(subject, {"atom": "mass"}.get(quantity, quantity))(np.array(arguments))


def marked(case):
    """Each numerical law takes seconds to compile, so only the first of each queue is quick."""
    first = case is next(one for one in CASES if one["queue"] == case["queue"])
    closed = case["queue"] in ("MDInf", "Ferreira") and case["args"].get("order", 1) == 1
    slow = not (closed or first) or case["queue"] == "GIG1"
    return pytest.param(
        case, marks=pytest.mark.slow if slow else (), id=f"{case['queue']}-{case['law']}"
    )


@pytest.mark.parametrize("case", list(map(marked, CASES)))
def test_reference_case(case):
    queue = getattr(jaxq, case["queue"])(**{k: argument(v) for k, v in case["args"].items()})
    subject = getattr(queue, case["law"])(**case["law_args"]) if case["law"] else queue
    for quantity, pairs in case["values"].items():
        arguments, expected = zip(*pairs, strict=True)
        found = evaluate(subject, quantity, arguments)
        assert_allclose(found, expected, rtol=case["rtol"], err_msg=quantity)
