"""Probability laws: their interface, the closed forms, and the definitions that solvers use."""
