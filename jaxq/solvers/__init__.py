"""The two numerical solvers, adaptive and grid, for laws that have no closed form."""
