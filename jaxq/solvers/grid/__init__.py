"""The solver of fixed shapes (see docs/background/grid-solver.md)."""
