"""Measured periods, as every fit takes them."""

from .periods import KINDS, LENGTHS, Periods, Series

__all__ = ["KINDS", "LENGTHS", "Periods", "Series"]
