"""Tell a parameter's kind from its name. This is the only place that knows the naming scheme.

Users fix parameters and give priors by name, and stored results hold only names. So the last word
of a name is its kind, as in `service_cv`, `rate_spread` or `trend_roughness`.
"""

EFFECT = "rate_effect_"  # a covariate's name follows, and may end in anything


def is_cv(name: str) -> bool:
    """Tell whether a parameter is a coefficient of variation."""
    return _kind(name) == "cv"


def is_roughness(name: str) -> bool:
    """Tell whether a parameter is the prior sd of a flexible term's coefficients."""
    return _kind(name) == "roughness"


def is_spread(name: str) -> bool:
    """Tell whether a parameter is the sd, between records, of another one's logarithm."""
    return _kind(name) == "spread"


def is_vector(name: str) -> bool:
    """Tell whether a parameter is a vector, and not a single number."""
    return _kind(name) in ("coefficients", "vector")


def _kind(name: str) -> str | None:
    stem, _, last_word = name.rpartition("_")
    return last_word if stem and not name.startswith(EFFECT) else None
