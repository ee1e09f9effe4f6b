"""Turn measured periods into a likelihood's cells, and list how they may have been measured."""
