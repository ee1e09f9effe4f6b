"""Reads files, arrays and data frames as `Periods`. `read.py` is the entry point."""
