"""The containers for measured periods, which the readers produce and every fit takes."""

from .periods import KINDS, LENGTHS, Periods, Series

__all__ = ["KINDS", "LENGTHS", "Periods", "Series"]
