"""From a file to periods."""
