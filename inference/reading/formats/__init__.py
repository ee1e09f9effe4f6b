"""Reads each file format into a `Table`. `sources.py` chooses the format."""
