"""Extracts the grey levels along the tracks in a photograph, to be read as a trace."""
