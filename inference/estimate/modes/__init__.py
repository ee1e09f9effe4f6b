"""The search for a posterior's mode."""
