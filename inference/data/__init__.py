"""From measured periods to the cells of a likelihood, and the ways they may have been measured."""
