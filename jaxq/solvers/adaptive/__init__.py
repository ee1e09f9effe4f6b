"""The solver that fits the widths of its panels to a tolerance."""
