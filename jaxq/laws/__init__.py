"""Probability laws: the interface that they share, and the formulas behind each."""
